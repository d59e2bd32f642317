"""Real images of many instruments, with no options: improved, left alone, flagged or harmed."""

import csv
import itertools
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

import torchmonte as tm

from .measure import report

#: Each image's source, its crop, and what there is to measure it by.
SOURCES = Path(__file__).with_suffix(".csv")
#: A change in error below this many decibels is none.
NEGLIGIBLE = 0.1


def with_warnings(image: NDArray, **options: object) -> tuple[NDArray, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tm.denoise(image, **options)
    return result, [str(w.message) for w in caught if w.category is tm.ResultWarning]


def _against(partner: NDArray, before: NDArray, after: NDArray) -> float:
    """The gain in dB. The partner's own noise makes it smaller, but leaves its sign."""
    return 10 * np.log10(np.nanvar(before - partner) / np.nanvar(after - partner))


def by_partner(partner: NDArray, before: NDArray, after: NDArray) -> tuple[float, str]:
    """The gain with the partner moved to the nearest pixel, and in words what that changed.

    A scene can drift between exposures, while the detector's fixed pattern stays. Unmoved, the
    partner would then count that pattern as signal. The result has no part in finding the drift.
    """

    def moved(x: NDArray, shift: tuple[int, ...] = (0, 0)) -> NDArray:
        return np.roll(x, shift, (0, 1))[1:-1, 1:-1]

    # Blurred, the two show the scene and little of any pattern.
    scene, other = (ndimage.gaussian_filter(x, 2, axes=(0, 1)) for x in (before, partner))
    shifts = itertools.product((0, -1, 1), repeat=2)
    drift = min(shifts, key=lambda shift: np.nanvar(moved(scene) - moved(other, shift)))
    unmoved = _against(partner, before, after)
    if not any(drift):
        return unmoved, ""
    gain = _against(moved(partner, drift), moved(before), moved(after))
    return gain, f" moved by {drift}, and {unmoved:+.1f} dB unmoved"


def _by_flat_box(box: str, before: NDArray, after: NDArray) -> float:
    """The gain in the box, or the loss if more than noise was removed at its brightness."""
    rows, columns = (slice(*map(int, span.split(":"))) for span in box.split())
    if before.ndim == 3:  # the green channel, or the middle slice
        before, after = (x[..., 1] if x.shape[2] == 3 else x[len(x) // 2] for x in (before, after))
    flat = before[rows, columns]
    is_alike = abs(ndimage.median_filter(before, 9) - flat.mean()) < 3 * flat.std()
    # What is removed beyond the noise is signal, which then is the result's error.
    excess = np.mean((before - after)[is_alike] ** 2) / flat.var() - 1
    return -10 * np.log10(excess if excess > 1 else after[rows, columns].var() / flat.var())


def run(data: Path) -> None:
    counts: Counter[str] = Counter()
    with SOURCES.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        name, measure = data / "untuned" / row["name"], row["measure"]
        image = np.load(f"{name}.npy")
        result, doubts = with_warnings(image)
        before, after, gain, remark = image.astype(float), result.astype(float), np.nan, ""
        if measure == "flat":
            gain = _by_flat_box(row["flat"], before, after)
        elif measure != "none":
            gain, remark = by_partner(np.load(f"{name}.{measure}.npy").astype(float), before, after)
        if doubts:
            is_same = np.array_equal(before, after, equal_nan=True)
            fate = "flagged, and left as it was" if is_same else "flagged"
        elif np.isnan(gain):
            fate = "changed, with nothing to measure it by"
        else:
            fate = "improved" if gain > 0 else "harmed silently"
            fate = "left alone" if abs(gain) < NEGLIGIBLE else fate
        counts[fate] += 1
        figure = "" if np.isnan(gain) else f", {gain:+.1f} dB by its {measure}{remark}"
        print(f"  {row['name']}: {fate}{figure}", *(f"({doubt[:36]}...)" for doubt in doubts))
    print(f"{len(rows)} images of {len({row['kind'] for row in rows})} kinds: {dict(counts)}")
    report("harmed silently", counts["harmed silently"], "", most=0)
