"""The arrays of a store, or of a file beyond the budget, as `denoise` is to take them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchmonte import files
from torchmonte.batch.compute import DENOISED_BEFORE, LIKELY_LABELS, Work, hints
from torchmonte.batch.parts import PageGroup, as_declared, as_named
from torchmonte.data.choices import Choices
from torchmonte.data.labelled import letters_of
from torchmonte.data.layouts import Axes, read_axes
from torchmonte.files import Picture, Stack
from torchmonte.files.mapped import Mapped
from torchmonte.files.nodata import Nodata
from torchmonte.files.stores.images import StoredImage

_ONE_BY_ONE = (
    "its axes are not all named, so its pictures go one by one; say what they are with --axes, "
    "as in ZYX for a volume or TYX for frames"
)


class LargeInput(NamedTuple):
    array: Any
    axes: Axes
    choices: Choices
    #: From the result's values and the input's to those that the file can hold.
    settle: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    notes: Sequence[str] = ()


class _Valid:
    """An array's own holes and the user's mask together, read box by box."""

    dtype = np.dtype(bool)

    def __init__(self, array: Any, nodata: Nodata | None, mask: np.ndarray | None) -> None:
        """Without `nodata`, the array is True at the holes."""
        from torchmonte.data.chunked.sources import portable

        self.shape, self.chunks = array.shape, getattr(array, "chunks", None)
        self._array, self._nodata, self._mask = portable(array), nodata, mask

    def __getitem__(self, box: Any) -> np.ndarray:
        values = np.asarray(self._array[box])
        valid = ~(values if self._nodata is None else self._nodata.marks(values))
        return valid if self._mask is None else valid & np.broadcast_to(self._mask, self.shape)[box]


def _mask_for(array: Any, letters: str, pages: Any, nodata: Nodata | None) -> Any:
    """`pages` is the user's mask, of a picture's shape or a volume's."""
    mask = None
    if pages is not None:
        own = np.moveaxis(pages, 1, -1).squeeze()
        for kinds in "YX", "ZYX", "NYX", "TYX", "NTCZYX":
            sizes = [n if a in kinds else 1 for a, n in zip(letters, array.shape, strict=True)]
            if mask is None and own.shape == tuple(size for size in sizes if size > 1):
                mask = own.reshape(sizes)
        if mask is None:
            raise ValueError(
                f"the mask has the shape {own.shape}, and the image {array.shape}; give a mask "
                "of one picture or of one volume"
            )
    return mask if nodata is None else _Valid(array, nodata, mask)


def of_image(image: StoredImage, volume: bool | None, choices: Choices) -> LargeInput:
    """A store's array. Where `volume` is None, it is one if an axis is named as depth."""
    array, notes, given = image.array, [], choices.spacing
    named = letters_of(image.names, array.shape) if image.names else None
    is_asked = bool(volume) or (volume is None and given is not None and len(given) == 3)
    if choices.axes is not None:
        letters = read_axes(array, axes=choices.axes).letters
    elif array.ndim == 1:
        raise ValueError("an array of one axis is not an image; for a signal, give --axes X")
    else:
        letters = named or read_axes(array, "pages").letters
        long = [k for k, size in enumerate(array.shape) if size > 1]
        spare = [k for kind in "TN" for k in long if letters[k] == kind]
        if is_asked and spare and "Z" not in letters:
            letters = f"{letters[: spare[-1]]}Z{letters[spare[-1] + 1 :]}"
        elif volume is False or (given is not None and len(given) == 2):
            letters = letters.replace("Z", "N")
        elif "Z" not in letters and any(letters[k] == "N" for k in long):
            notes.append(_ONE_BY_ONE)
    space = [k for k, letter in enumerate(letters) if letter in "ZYX"]
    spacing: Any = None
    if given is not None:  # as z, y, x, whatever the order of the axes
        by_letter = dict(zip("XYZ", reversed(given), strict=False))
        spacing = [by_letter[letters[k]] for k in space] if len(given) >= len(space) else given
    elif image.sizes and len(space) == 3 and named and all(named[k] in "ZYX" for k in space):
        spacing = [image.sizes[k] for k in space]
        spacing = spacing if all(size and 0 < size < np.inf for size in spacing) else None
    # A microscope's three channels are stains.
    has_stains = image.sizes and "C" in letters and array.shape[letters.index("C")] == 3
    rgb = False if choices.rgb is None and has_stains else choices.rgb
    nodata = None if image.nodata is None else Nodata.of(image.nodata, array.dtype)
    mask = _mask_for(array, letters, choices.mask, nodata)
    choices = replace(choices, axes=letters, spacing=spacing, rgb=rgb, mask=mask)
    marked = Stack(np.zeros(0, array.dtype), nodata=nodata)
    settle = partial(_settled, marked) if nodata and not choices.fill else None
    return LargeInput(array, Axes(tuple(array.shape), letters), choices, settle, notes)


def _settled(stack: Stack, values: np.ndarray, given: np.ndarray) -> np.ndarray:
    return replace(stack, colour=given.astype(values.dtype)).with_colour(values).colour


def why_whole(picture: Picture, choices: Choices) -> str | None:
    """Why a file's pixels cannot be taken straight from the disk."""
    stack, *others = picture.stacks
    if others:
        return "its pages differ in size or type"
    if stack.alpha is not None or stack.holes is not None or stack.labels or stack.is_signal:
        return "it has alpha, a mask of its own, labels or a single axis"
    if choices.dtype is not None and (stack.nodata or np.dtype(choices.dtype).kind != "f"):
        return "its values have to be fitted to --dtype"
    return None


def parts_of(stack: Stack, volume: bool | None, choices: Choices) -> list[PageGroup]:
    return as_declared(stack, volume, choices) if choices.axes is None else as_named(stack, choices)


def of_part(part: PageGroup, stack: Stack, result: Stack, work: Work) -> LargeInput:
    """Pages of a file, with the choices that `Task` would make for them."""
    array, axes, choices = part.view(stack.colour), part.axes, work.choices
    space = [axis for group in axes.groups()[2:] for axis in group]
    spacing = part.spacing
    if spacing is not None and len(spacing) == len(space):  # from the batch's order to the array's
        spacing = [spacing[space.index(axis)] for axis in sorted(space)]
    channels = axes.shape[axes.letters.index("C")] if "C" in axes.letters else 1
    is_declared = choices.rgb is None and stack.declares_space and channels > 1
    rgb = stack.space == "rgb" and channels == stack.colour.shape[1] if is_declared else choices.rgb
    mask = _mask_for(array, axes.letters, choices.mask, stack.nodata)
    mask = mask if stack.holes is None else _Valid(part.view(stack.holes), None, mask)
    own = replace(
        choices, axes=axes.letters, spacing=spacing, rgb=rgb, mask=mask, header=stack.header
    )
    is_limited = (stack.nodata and not choices.fill) or stack.white or stack.limits
    settle = partial(_settled, result) if is_limited else None
    return LargeInput(array, axes, own, settle)


def notes_on(picture: Picture, parts: list[PageGroup], choices: Choices) -> list[str]:
    """Those that `Task` would make."""
    notes, stack = [DENOISED_BEFORE] * bool(picture.old_recipes), picture.stacks[0]
    notes += [LIKELY_LABELS] * (choices.sigma != 0 and files.looks_like_labels(stack))
    if parts[0].axes.letters == "NCYX" and choices.joint is not False and choices.axes is None:
        notes += hints(stack)
    return notes


def retyped(picture: Picture, dtype: Any) -> Picture:
    """All that a picture says of itself in a new dtype, with a single pixel."""
    (stack,) = picture.stacks
    tiny = replace(picture, stacks=(replace(stack, colour=np.array(stack.colour[:1, :, :1, :1])),))
    return tiny if dtype is None else files.as_dtype(tiny, dtype)


def is_on_disk(array: Any) -> bool:
    return Mapped.of(array) is not None
