"""Denoise the pages and volumes of several pictures, like ones together."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmonte import files
from torchmonte.batch.lanes import Lanes
from torchmonte.core import memory
from torchmonte.core.checks import SPACING_HINT
from torchmonte.core.pieces import Piece, in_pieces
from torchmonte.data.check import ImageReport, notes_of
from torchmonte.data.choices import Choices
from torchmonte.data.stages import Denoised
from torchmonte.data.units import dtype_name
from torchmonte.files import Instrument, Picture, Stack, Volume

_TWO_AXES = (
    f"the spacing has two numbers, so slices go one by one; a volume has three{SPACING_HINT}"
)
_DENOISED_BEFORE = (
    "it was already denoised with torchmonte, as its recipe says, and a second pass takes detail "
    "for noise; to smooth more, denoise the original with a greater --strength"
)
_LIKELY_LABELS = (
    "this looks like a label map or a flat drawing, and denoising may blend its values into new "
    "ones; if they are labels, keep the original"
)


@dataclass
class _Image:
    """A page or a volume of `source`, on its way to the same place in `target`."""

    source: np.ndarray
    target: np.ndarray
    valid: np.ndarray | None
    pages: Any  # an index: an int for a page, a slice or a list for a volume
    shape: tuple[int, ...]
    spacing: tuple[float, ...] | None
    rgb: bool | None
    header: Instrument
    report: ImageReport = field(default_factory=ImageReport)
    error: Exception | None = None
    sigma: np.ndarray | None = None  # if it was to be kept

    def take(self, planes: np.ndarray) -> np.ndarray:
        image = planes[self.pages]
        return image.swapaxes(0, 1) if image.ndim == 4 else image

    def put(self, image: np.ndarray, planes: np.ndarray) -> None:
        planes[self.pages] = image.swapaxes(0, 1) if image.ndim == 4 else image


class Task:
    """A picture to denoise, page by page or as volumes. A mask is (pages, C, H, W) here.

    Where `volume` is None, the picture decides.
    """

    def __init__(self, picture: Picture, volume: bool | None, choices: Choices) -> None:
        self._dtype = None if choices.dtype is None else np.dtype(dtype_name(choices.dtype))
        if self._dtype is not None and self._dtype.kind == "f":
            picture, self._dtype = files.as_dtype(picture, self._dtype), None
        self.picture = picture
        # A page that is only a mask has no colour, and the mean of two labels means nothing.
        self._colours = [
            np.empty_like(stack.colour) if stack.colour.size and not stack.labels else None
            for stack in picture.stacks
        ]
        wanted = [
            (s, c) for s, c in zip(picture.stacks, self._colours, strict=True) if c is not None
        ]
        self.images = [image for pair in wanted for image in _images(*pair, volume, choices)]
        has_labels = choices.sigma != 0 and any(files.looks_like_labels(s) for s, _ in wanted)
        has_two_axes = choices.spacing is not None and len(choices.spacing) == 2
        is_flattened = has_two_axes and any(len(s.colour) > 1 for s, _ in wanted)
        self._notes = [_LIKELY_LABELS] * has_labels + [_TWO_AXES] * is_flattened
        self._notes += [_DENOISED_BEFORE] * bool(picture.old_recipes and self.images)

    def denoised(self) -> Picture:
        """The picture once `denoise_tasks` has run, or the error that it met."""
        for image in self.images:
            if image.error:
                raise image.error
        pairs = zip(self.picture.stacks, self._colours, strict=True)
        stacks = tuple(s if colour is None else s.with_colour(colour) for s, colour in pairs)
        picture = replace(self.picture, stacks=stacks)
        return picture if self._dtype is None else files.as_dtype(picture, self._dtype)

    def notes(self) -> tuple[str, ...]:
        return (*notes_of(image.report for image in self.images), *self._notes)


class Work(NamedTuple):
    """What is to be done to every picture, and with what."""

    denoise: Callable[..., Denoised]  #: `denoise_batch`, given all but the images and the choices
    choices: Choices
    device: torch.device
    memory: int  #: of the host, in bytes
    lanes: Lanes
    finds_volumes: bool  #: whether a file that says it is a volume is taken as one unasked
    settings: str  #: the part of the recipe that all files share
    keeps_sigma: bool


def denoise_tasks(tasks: list[Task], work: Work) -> None:
    groups = defaultdict(list)
    for task in tasks:
        for image in task.images:
            # Holes change which code runs, so that an image without any must not share their batch.
            whole = image.valid is None
            options = image.spacing, image.rgb, image.header
            groups[image.shape, options, image.source.dtype, whole].append(image)
    batches: list[Callable[[], None]] = []

    def add_batch(images: list[_Image], piece: Piece) -> tuple[()]:
        first = images[0]
        choices = replace(
            work.choices, spacing=first.spacing, rgb=first.rgb, header=first.header, dtype=None
        )
        batches.append(partial(_denoise_together, [images[k] for k in piece.images], work, choices))
        return ()

    lanes, fit_side_by_side = work.lanes.count, True
    for ((channels, *sizes), *_), images in groups.items():
        pixels = math.ceil(channels / 3) * math.prod(sizes)
        if work.device.type == "cpu":
            count = work.memory // (memory.BYTES_A_PIXEL * channels * math.prod(sizes)) // lanes
        else:
            count = memory.pixels_at_once(work.device) // pixels // lanes
        fit_side_by_side &= count > 0
        budget = pixels * min(count, math.ceil(len(images) / lanes))
        in_pieces(partial(add_batch, images), (len(images), channels, *sizes), budget)
    work.lanes.run(batches, fit_side_by_side)


def _batch_of(arrays: list[np.ndarray]) -> np.ndarray:
    return np.stack(arrays) if arrays[1:] else arrays[0][None]


def _denoise_together(images: list[_Image], work: Work, choices: Choices) -> None:
    try:
        batch = _batch_of([image.take(image.source) for image in images])
        masks = [image.take(image.valid) for image in images if image.valid is not None]
        mask = _batch_of(masks) if masks else None
        result = work.denoise(
            batch, choices=replace(choices, mask=mask), keep_sigma=work.keeps_sigma
        )
    except Exception as error:
        if len(images) == 1:
            images[0].error = error.with_traceback(None)  # its frames hold on to the batch
            return
    else:
        for image, pixels, report in zip(images, result.image, result.reports, strict=True):
            image.put(pixels, image.target)
            image.report = report
        if result.sigma is not None:
            levels = np.broadcast_to(result.sigma.numpy(force=True), batch.shape)
            for image, sigma in zip(images, levels, strict=True):
                image.sigma = sigma
        return
    for image in images:  # one bad image, or too little memory for all, must not fail the others
        _denoise_together([image], work, choices)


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


def _images(
    stack: Stack, target: np.ndarray, volume: bool | None, choices: Choices
) -> Iterator[_Image]:
    count, channels, *plane = stack.colour.shape
    # A grey file may hold a colour mosaic, which rgb=False would deny.
    is_declared = choices.rgb is None and stack.declares_space and channels > 1
    rgb = stack.space == "rgb" if is_declared else choices.rgb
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
            yield _Image(*arrays, pages[0], (channels, *plane), in_plane, rgb, stack.header)
        else:
            span = range(pages[0], pages[-1] + 1)
            index = slice(span.start, span.stop) if pages == tuple(span) else list(pages)  # no copy
            shape = (channels, len(pages), *plane)
            yield _Image(*arrays, index, shape, given or spacing, rgb, stack.header)
