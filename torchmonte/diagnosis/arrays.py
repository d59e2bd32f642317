"""`diagnose`: `denoise`, with all that it takes to judge the result."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmonte.core import holes
from torchmonte.data import complex_data
from torchmonte.data.arrays import as_given, denoise_batch_of
from torchmonte.data.check import notes_of
from torchmonte.data.choices import Choices, Destripe
from torchmonte.data.chunked.kinds import is_dask, is_of, is_stored
from torchmonte.data.containers import denoise_container
from torchmonte.data.layouts import Axes
from torchmonte.data.methods import Method, resolve
from torchmonte.data.units import to_float
from torchmonte.diagnosis import recipe, sheet
from torchmonte.diagnosis.views import Comparison
from torchmonte.noise.words import NoiseChoice
from torchmonte.storage.atomic import atomic_write


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `diagnose` found. A notebook shows it as its sheet.

    Attributes:
        image: The result, exactly as `denoise` gives it.
        sigma: The noise's standard deviation at each pixel, before `strength` multiplies it. Like
            `removed`, it is floats in the data's kind, layout and units, and has no gradient.
        removed: The data minus `image`. In a hole it is 0, or NaN if the data is not finite there.
        noise: The kind of noise, in words.
        warnings: What `denoise` would have warned of.
        recipe: The version, the method, the options and the noise found, in one sentence.
    """

    image: Any = field(repr=False)
    sigma: Any = field(repr=False)
    removed: Any = field(repr=False)
    noise: str
    warnings: tuple[str, ...]
    recipe: str
    _png: bytes = field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sheet.

        Args:
            path: a name that ends in .png. A file of that name is replaced.
        """
        if Path(path).suffix.lower() != ".png":
            raise ValueError(f"the sheet is a PNG file; end its name in .png, unlike {str(path)!r}")
        with atomic_write(path) as temporary:
            temporary.write_bytes(self._png)

    def _repr_png_(self) -> bytes:
        return self._png


def _floats(batch: Any) -> Tensor:
    if complex_data.is_complex(batch):
        return torch.complex(_floats(batch.real), _floats(batch.imag))
    return to_float(batch).detach()


def diagnose(
    image: Any,
    sigma: Any = None,
    method: Method = "auto",
    channel_axis: int | None = None,
    *,
    noise: NoiseChoice | None = None,
    strength: float = 1.0,
    rgb: bool | None = None,
    mask: Any = None,
    despike: bool = False,
    spacing: Sequence[float] | None = None,
    dtype: Any = None,
    axes: str | None = None,
    joint: bool | None = None,
    destripe: Destripe = False,
    fill: bool = False,
    psf: Any = None,
    guide: Any = None,
    out: Any = None,
) -> Diagnosis:
    """Denoise, and show what was found and removed. Warnings are collected instead of raised.

    Args:
        image, sigma, method, channel_axis: As for `denoise`.
        noise, strength, rgb, mask, despike, spacing, dtype, axes, joint: As for `denoise`.
        destripe, fill, psf, guide, out: As for `denoise`, but any input is read whole.

    >>> import numpy as np
    >>> found = diagnose(np.full((8, 8), 7, np.uint8), sigma=25)
    >>> found.sigma.max().item(), found.removed.max().item(), found.warnings
    (25.0, 0.0, ())
    """
    choices = Choices(
        sigma,
        noise,
        strength,
        rgb,
        mask,
        despike,
        spacing,
        dtype,
        axes,
        joint,
        destripe,
        fill,
        psf,
        guide,
    )
    diagnoses: list[Diagnosis] = []

    def in_memory(layout: Axes, data: Any, method: Method, choices: Choices) -> Any:
        diagnoses.append(_diagnosed(layout, data, method, choices, caught))
        return diagnoses[0].image

    with warnings.catch_warnings(record=True) as caught:  # the layout and the layer have their own
        warnings.simplefilter("always", UserWarning)
        result = denoise_container(_loaded(image), channel_axis, method, choices, out, in_memory)
    return replace(diagnoses[0], image=result)


def _loaded(image: Any) -> Any:
    if is_dask(image) or is_of(image, "xarray"):
        return image.compute()
    return np.array(image) if is_stored(image) and hasattr(image, "shape") else image


def _diagnosed(
    layout: Axes, data: Any, method: Method, choices: Choices, caught: list[Any]
) -> Diagnosis:
    batch, mask, result = denoise_batch_of(layout, data, method, choices, keep_sigma=True)
    found = notes_of(result.reports)
    notes = tuple(dict.fromkeys([*found, *(str(warning.message) for warning in caught)]))

    before, after = _floats(batch), _floats(result.image)
    removed = before - after
    before, after = (t.real if t.is_complex() else t for t in (before, after))
    level = before.new_zeros(()) if result.sigma is None else result.sigma.detach()
    level, valid = level.expand_as(before).contiguous(), holes.check_mask(mask, before)
    parts = [part.numpy(force=True) for part in (before, after, level)]
    known = None if valid is None else np.broadcast_to(valid.numpy(force=True), before.shape)
    is_colour = before.shape[1] == 3 and choices.rgb is not False
    images, sizes = [], layout.ordered(choices.spacing)
    for k, report in enumerate(result.reports):
        name = f"image {k}" if len(before) > 1 else ""
        old, new, levels = (part[k] for part in parts)
        own = old, new, levels, None if known is None else known[k]
        images.append(Comparison(*own, is_colour, sizes, report, name, is_filled=choices.fill))
    words = recipe.in_words(recipe.settings(method, resolve(method), choices), result.reports)
    title = f"{' x '.join(map(str, data.shape))}, {str(data.dtype).removeprefix('torch.')}"
    title += ", the real part" * removed.is_complex()

    def laid_out(values: Tensor) -> Any:
        return as_given(layout, data, values if isinstance(data, Tensor) else values.numpy())

    return Diagnosis(
        as_given(layout, data, result.image, choices.fill),
        laid_out(level),
        laid_out(removed),
        recipe.noise_in(result.reports),
        tuple(map(str, notes)),
        words,
        sheet.draw(images, title, notes, words, choices.strength),
    )
