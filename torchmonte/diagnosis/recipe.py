"""What made a result, in words. It holds no path or date, so that equal runs give equal files."""

import re
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmonte.data.check import Doubt, ImageReport
from torchmonte.data.choices import Choices
from torchmonte.data.methods import NAMES, Method, resolve
from torchmonte.data.units import dtype_name
from torchmonte.files import recipes
from torchmonte.layer.saving import outline
from torchmonte.learned.automatic import AutoMONTE
from torchmonte.noise.weights import weights_of
from torchmonte.storage.archive import checksum


def settings(method: Method, layer: nn.Module, choices: Choices, volume: bool = False) -> str:
    """The part that all files of a run share, on which DICOM's UIDs and the ledger rest."""
    is_named = isinstance(method, str) and method.lower() in NAMES
    layer = resolve(method) if is_named else layer  # whose weights are on the CPU
    state = {key: value for key, value in layer.state_dict().items() if isinstance(value, Tensor)}
    if isinstance(layer, AutoMONTE):
        state |= resolve("volume").state_dict(prefix="volume.")
    if choices.sigma is None:
        for network in "estimator", "bounds":
            state |= {f"{network}.{k}": v for k, v in weights_of(network).items()}
    name = str(method).lower() if is_named else type(layer).__name__
    options = {**vars(choices), "noise": choices.model, "volume": volume or None}
    del options["header"], options["frames"], options["is_complex"]
    options["axes"] = choices.axes and choices.axes.upper()
    options["sigma"] = "estimated" if choices.sigma is None else _numbers(choices.sigma)
    for name_of_array in "mask", "psf", "guide":
        if options.get(name_of_array) is not None:
            options[name_of_array] = _numbers(options[name_of_array])
    if choices.spacing is not None:
        options["spacing"] = tuple(map(float, choices.spacing))
    if choices.dtype is not None:
        options["dtype"] = dtype_name(choices.dtype)
    changed = (f"{k} {value}" for k, value in options.items() if value != getattr(Choices, k, None))
    weights = checksum(outline(layer), state)[:12]
    return ", ".join([f"the method {name}, weights {weights}", *changed])


def _numbers(given: Any) -> float | str:
    """A number as itself, and an array as a digest."""
    if not isinstance(given, Tensor):
        array = np.asarray(given)
        given = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    given = given.detach().contiguous()
    return float(given) if given.ndim == 0 else checksum("", {"mask": given})[:12]


def noise_in(reports: Sequence[ImageReport]) -> str:
    """The noise that most of the images have, in words."""
    return next((kind for kind, _ in Counter(r.noise for r in reports).most_common(1)), "")


def version() -> str:
    return str(sys.modules["torchmonte"].__version__)  # the package itself lies above every layer


def in_words(settings: str, reports: Sequence[ImageReport]) -> str:
    """The recipe of one file or array. Its warnings come first, since some formats cut it short."""
    remarks = []
    if any(any(report.kept) for report in reports):
        is_whole = all(report.kept and all(report.kept) for report in reports)
        remarks.append("left unchanged" if is_whole else "partly left unchanged")
    if any(isinstance(note, Doubt) for report in reports for note in report.notes):
        remarks.append("with a warning")
    opening = f"{recipes.OPENING} {version()}" + f" ({', '.join(remarks)})" * bool(remarks)
    # The last digits depend on which images share a batch.
    sigma = float(f"{sum(report.sigma for report in reports) / max(1, len(reports)):.3g}")
    text = f"{opening}: {settings}; noise: {noise_in(reports) or 'none'}, mean sigma {sigma:g}"
    text = " ".join(text.encode("ascii", "replace").decode().split())
    return re.sub(r"\.+ ", " ", text) + "."  # a full stop marks its end
