"""The sheet: the findings, the pictures, the noise, and enlarged crops."""

import math
from collections.abc import Sequence

import numpy as np

from torchmonte.data.check import Doubt
from torchmonte.diagnosis import recipe, scales, views
from torchmonte.diagnosis.canvas import ALARM, BLUE, FAINT, INK, SIDE, Canvas
from torchmonte.diagnosis.scales import ColourScale
from torchmonte.diagnosis.views import Comparison, Values

_ROWS, _BINS, _FEWEST_IN_A_BIN, _MOST_NOTES = 3, 24, 20, 12
_CROP_HEIGHT, _THINNEST, _LEAST_CHART, _BLOCK = 192, 16, 256, 6
_LEGEND = (
    "Removed is before minus after. It should look like grain, which may be fainter along edges. "
    "Shapes of one sign in it, or in its mean, are signal that was lost. Each crop has its own "
    "scales, and values beyond a scale take the colour of its end. Holes are hatched in magenta. "
    "Row 0 is at the top, and all counting is from 0."
)
_REDUCED = (
    " A reduced picture shows single pixels, not means, and prefers those that lost far more than "
    "sigma."
)


def draw(
    images: Sequence[Comparison], title: str, notes: Sequence[str], words: str, strength: float
) -> bytes:
    """A PNG file for the images of one call or one file, whose recipe is `words`."""
    canvas = Canvas()
    canvas.paragraph(title, 24)
    canvas.paragraph(f"Noise: {recipe.noise_in([image.report for image in images]) or 'none'}.")
    for note in sorted(notes, key=lambda note: not isinstance(note, Doubt))[:_MOST_NOTES]:
        kind, ink = ("Warning", ALARM) if isinstance(note, Doubt) else ("Note", INK)
        count = sum(note in image.report.notes for image in images)
        share = f" (for {count} of {len(images)} images)" * (0 < count < len(images))
        canvas.paragraph(f"{kind}{share}: {note}.", ink=ink)
    if len(notes) > _MOST_NOTES:
        canvas.paragraph(f"There are {len(notes) - _MOST_NOTES} more notes.")
    if images := [image for image in images if image.before.size]:
        with np.errstate(all="ignore"):  # holes are NaN, and σ may be 0
            _pictures(canvas, images, strength)
    canvas.paragraph(words, 14, FAINT)
    return canvas.png()


def _pictures(canvas: Canvas, images: Sequence[Comparison], strength: float) -> None:
    # The frames of a series are much alike, so one stands for all.
    first, *others = views.choose(
        images, _ROWS if len(images) <= _ROWS or len(images[0].before) > 3 else 1
    )
    sample, is_volume = first.sample(2**18), first.before.ndim == 4
    canvas.paragraph(_figures(first.name, sample))
    canvas.y += 12
    frames, over = views.frames_of(first, images)
    planes = views.sections(first) if is_volume else [first, *others]
    sizes = [_size(plane) for plane in planes]
    overviews = [views.reduced(plane, size) for plane, size in zip(planes, sizes, strict=True)]
    brightness = scales.for_brightness(sample.before)
    for plane, values, size in zip(planes, overviews, sizes, strict=True):
        own = sample if is_volume or plane is first else plane.sample(2**18)
        ratio = max(np.divide(plane.before.shape[1:], size))
        label = [plane.name, f"reduced {ratio:.3g} times" if ratio > 1 else ""]
        _row(canvas, ", ".join(filter(None, label)), values, own, size)

    plane, size = planes[0], sizes[0]
    sigma, height = overviews[0].sigma.mean(0, keepdims=True), max(size[0], _LEAST_CHART)
    canvas.panel(
        0,
        _titled("Sigma", plane.name),
        sigma,
        ColourScale(0, scales.reach_of(sigma), scales.HEAT),
        size,
    )
    canvas.panel(1, *_mean(frames, over, size), size)
    _chart(canvas, sample, brightness, strength, height)
    canvas.end_row(height)

    _crops(canvas, plane, overviews[0], size)
    canvas.paragraph(_LEGEND + _REDUCED * (overviews[0].before.size < plane.before.size), 14, FAINT)


def _figures(name: str, sample: Values) -> str:
    is_valid = ~np.isnan(sample.before)
    if not is_valid.any():
        return _titled("No valid pixel was found", name) + "."
    removed, holes = sample.removed[is_valid], 1 - is_valid.mean()
    return (
        f"{_titled('Sigma', name)} has an rms of {scales.rms(sample.sigma):.4g}. What was "
        f"removed has an rms of {scales.rms(removed):.4g} and a mean of {removed.mean():.3g}."
    ) + f" Holes make up {100 * holes:.3g}%." * bool(holes)


def _titled(title: str, name: str) -> str:
    return f"{title} ({name})" if name else title


def _size(plane: Comparison) -> tuple[int, int]:
    """On the sheet, in true proportions. The finer axis is enlarged by a whole number."""
    spacing = np.array(plane.spacing or (1, 1))
    lengths = plane.before.shape[1:] * (spacing / spacing.min())
    zoom = SIDE / lengths.max()
    height, width = lengths * (math.floor(zoom) or zoom)
    return max(_THINNEST, round(height)), max(_THINNEST, round(width))


def _row(canvas: Canvas, name: str, values: Values, sample: Values, size: tuple[int, int]) -> None:
    """Before, after and what was removed, on scales that suit `sample`."""
    grey = scales.for_brightness(sample.before, may_bend=len(sample.before) == 1)
    canvas.panel(0, _titled("Before", name), values.before, grey, size)
    canvas.panel(
        1, f"After, on the same {'asinh ' * bool(grey.soft)}scale", values.after, grey, size
    )
    removed = (
        "Removed"
        if scales.rms(values.removed) or scales.rms(sample.removed)
        else "Removed: nothing"
    )
    canvas.panel(2, removed, values.removed, scales.for_differences(sample.removed), size)
    canvas.end_row(size[0])


def _mean(
    frames: list[Comparison], over: str, size: tuple[int, int]
) -> tuple[str, np.ndarray, ColourScale]:
    """Noise averages out, so that faint signal shows."""
    height, width = frames[0].before.shape[1:]
    if not frames[1:]:
        side = max(_BLOCK, math.ceil(_BLOCK * max(height, width) / SIDE))
        size = math.ceil(height / side), math.ceil(width / side)
        over = f"blocks of about {min(side, height)} x {min(side, width)} pixels"
    mean = views.mean_removed(frames, size)
    return f"Mean of what was removed, over {over}", mean, scales.for_differences(mean)


def _chart(
    canvas: Canvas, sample: Values, brightness: ColourScale, strength: float, height: int
) -> None:
    bins = np.floor(brightness.position(sample.after) * (_BINS - 1e-9))
    members = [bins == k for k in range(_BINS)]
    fewest = min(_FEWEST_IN_A_BIN, max(1, bins.size // 200))
    sigma, removed = (
        np.array([scales.rms(values[own]) if own.sum() >= fewest else np.nan for own in members])
        for values in (sample.sigma, sample.removed)
    )
    curves = [("sigma", BLUE, sigma), ("rms of what was removed", ALARM, removed)]
    curves += [(f"sigma used (x {strength:g})", FAINT, strength * sigma)] * (strength != 1)
    levels = ColourScale(0, scales.reach_of(1.05 * np.array([values for *_, values in curves])))
    canvas.chart(2, "Noise against the result's brightness", curves, (brightness, levels), height)


def _crops(canvas: Canvas, plane: Comparison, overview: Values, size: tuple[int, int]) -> None:
    shape = plane.before.shape[1:]
    zoom = max(4, 2 * min(size[0] // shape[0], size[1] // shape[1]))
    height, width = min(shape[0], _CROP_HEIGHT // zoom), min(shape[1], SIDE // zoom)
    if zoom > _CROP_HEIGHT // 6:  # each pixel is plain to see already
        return
    for name, (rows, columns) in views.crops(plane, overview, (height, width)).items():
        values = plane.at(rows, columns)
        place = f"y {rows.start}-{rows.stop - 1}, x {columns.start}-{columns.stop - 1}"
        label = f"{name.lower()}: {place}, enlarged {zoom} times"
        _row(canvas, label, values, values, (height * zoom, width * zoom))
