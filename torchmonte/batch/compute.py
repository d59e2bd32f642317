"""Denoise the pages and volumes of several pictures, like ones together."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from torchmonte import files
from torchmonte.batch.lanes import Lanes
from torchmonte.data.choices import Choices
from torchmonte.data.problem import Account, Denoised
from torchmonte.data.units import dtype_name
from torchmonte.files import Picture, Stack, Volume

#: `denoise_batch`, given all but the images and the choices.
BatchDenoiser = Callable[..., Denoised]

# What a batch may need for each of its values. The learned methods need the most.
_WORKING_BYTES = 512
_LIKELY_LABELS = (
    "this looks like a label map or a flat drawing, and denoising may blend its values into new "
    "ones; if they are labels, keep the original"
)


@dataclass
class _Piece:
    """A page or a volume of `source`, on its way to the same place in `target`."""

    source: np.ndarray
    target: np.ndarray
    valid: np.ndarray | None
    pages: Any  # an index: an int for a page, a slice or a list for a volume
    shape: tuple[int, ...]
    spacing: tuple[float, ...] | None
    rgb: bool | None
    account: Account = field(default_factory=Account)
    error: Exception | None = None

    def take(self, planes: np.ndarray) -> np.ndarray:
        image = planes[self.pages]
        return image.swapaxes(0, 1) if image.ndim == 4 else image

    def put(self, image: np.ndarray) -> None:
        self.target[self.pages] = image.swapaxes(0, 1) if image.ndim == 4 else image


class Task:
    """A picture to denoise, page by page or as volumes. A mask is (pages, C, H, W) here.

    Where `volume` is None, the picture decides.
    """

    def __init__(self, picture: Picture, volume: bool | None, choices: Choices) -> None:
        self._dtype = None if choices.dtype is None else np.dtype(dtype_name(choices.dtype))
        if self._dtype is not None and self._dtype.kind == "f":
            picture, self._dtype = files.as_dtype(picture, self._dtype), None
        self._picture = picture
        # A page that is only a mask has no colour, and the mean of two labels means nothing.
        self._colours = [
            np.empty_like(stack.colour) if stack.colour.size and not stack.labels else None
            for stack in picture.stacks
        ]
        wanted = [
            (s, c) for s, c in zip(picture.stacks, self._colours, strict=True) if c is not None
        ]
        self.pieces = [piece for pair in wanted for piece in _pieces(*pair, volume, choices)]
        self._has_labels = choices.sigma != 0 and any(files.looks_like_labels(s) for s, _ in wanted)

    def denoised(self) -> Picture:
        """The picture once `denoise_tasks` has run, or the error that it met."""
        for piece in self.pieces:
            if piece.error:
                raise piece.error
        pairs = zip(self._picture.stacks, self._colours, strict=True)
        stacks = tuple(s if colour is None else s.with_colour(colour) for s, colour in pairs)
        picture = replace(self._picture, stacks=stacks)
        return picture if self._dtype is None else files.as_dtype(picture, self._dtype)

    def notes(self) -> tuple[str, ...]:
        found = (note for piece in self.pieces for note in piece.account.notes)
        return (*dict.fromkeys(found), *[_LIKELY_LABELS] * self._has_labels)


def denoise_tasks(
    tasks: list[Task], denoise: BatchDenoiser, choices: Choices, memory: int, lanes: Lanes
) -> None:
    alike = defaultdict(list)
    for task in tasks:
        for piece in task.pieces:
            # Holes change which code runs, so that an image without any must not share their batch.
            whole = piece.valid is None
            alike[piece.shape, piece.spacing, piece.rgb, piece.source.dtype, whole].append(piece)
    batches = []
    for (shape, spacing, rgb, *_), pieces in alike.items():
        size = max(1, memory // lanes.count // (_WORKING_BYTES * math.prod(shape)))
        size = min(size, math.ceil(len(pieces) / lanes.count))
        own = replace(choices, spacing=spacing, rgb=rgb, dtype=None)
        groups = (pieces[start : start + size] for start in range(0, len(pieces), size))
        batches += [partial(_denoise_pieces, group, denoise, own) for group in groups]
    largest = max((_WORKING_BYTES * math.prod(key[0]) for key in alike), default=0)
    (lanes if largest * lanes.count <= memory else Lanes()).run(batches)


def _batch_of(arrays: list[np.ndarray]) -> np.ndarray:
    return np.stack(arrays) if arrays[1:] else arrays[0][None]


def _denoise_pieces(pieces: list[_Piece], denoise: BatchDenoiser, choices: Choices) -> None:
    try:
        images = _batch_of([piece.take(piece.source) for piece in pieces])
        masks = [piece.take(piece.valid) for piece in pieces if piece.valid is not None]
        result = denoise(images, choices=replace(choices, mask=_batch_of(masks) if masks else None))
    except Exception as error:
        if len(pieces) == 1:
            pieces[0].error = error.with_traceback(None)  # its frames hold on to the batch
            return
    else:
        for piece, image, account in zip(pieces, *result, strict=True):
            piece.put(image)
            piece.account = account
        return
    for piece in pieces:  # one bad image, or too little memory for all, must not fail the others
        _denoise_pieces([piece], denoise, choices)


def _valid(stack: Stack, mask: np.ndarray | None) -> np.ndarray | None:
    """The file's own holes, its NaN and the user's mask together; None if there is no hole."""
    shape, valid = stack.colour.shape, stack.valid()
    if mask is not None and any(a not in (1, b) for a, b in zip(mask.shape, shape, strict=True)):
        raise ValueError(
            f"the mask has {mask.shape} pages, channels, rows and columns, and the image {shape}; "
            "give a mask of its size"
        )
    for more in (mask, np.isfinite(stack.colour) if stack.colour.dtype.kind == "f" else None):
        if more is not None:
            valid = np.broadcast_to(more, shape) if valid is None else valid & more
    return None if valid is None or valid.all() else valid


def _is_a_volume(stack: Stack, spacing: tuple[float, ...] | None) -> bool:
    """Whether the slices have a known thickness, and their stored values one meaning."""
    if spacing is not None:
        return len(spacing) == 3
    is_uniform = all(np.ptp(part) == 0 for part in stack.scaling or ())
    return is_uniform and stack.declares_volumes and any(own.spacing for own in stack.volumes)


def _pieces(
    stack: Stack, target: np.ndarray, volume: bool | None, choices: Choices
) -> Iterator[_Piece]:
    count, channels, *plane = stack.colour.shape
    rgb = stack.space == "rgb" if choices.rgb is None and stack.declares_space else choices.rgb
    arrays = stack.colour, target, _valid(stack, choices.mask)
    given = None if choices.spacing is None else tuple(choices.spacing)
    volume = _is_a_volume(stack, given) if volume is None else volume
    if volume:
        groups = stack.volumes or (Volume(tuple(range(count))),)
    else:
        groups = tuple(Volume((page,)) for page in range(count))
    for pages, spacing in groups:
        if len(pages) == 1:
            in_plane = given[1:] if volume and given and len(given) == 3 else given
            yield _Piece(*arrays, pages[0], (channels, *plane), in_plane, rgb)
        else:
            span = range(pages[0], pages[-1] + 1)
            index = slice(span.start, span.stop) if pages == tuple(span) else list(pages)  # no copy
            yield _Piece(*arrays, index, (channels, len(pages), *plane), given or spacing, rgb)
