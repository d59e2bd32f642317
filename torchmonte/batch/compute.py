"""Denoise the pages, volumes and series of several pictures, like ones together."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmonte import files
from torchmonte.batch.lanes import Lanes
from torchmonte.batch.parts import PageGroup, arrays_of, as_declared, as_named
from torchmonte.core import memory
from torchmonte.core.checks import SPACING_HINT
from torchmonte.core.pieces import Piece, in_pieces
from torchmonte.data.check import ImageReport, notes_of
from torchmonte.data.choices import Choices
from torchmonte.data.restoration.inputs import laid_out
from torchmonte.data.series.likeness import are_one_scene
from torchmonte.data.stages import Denoised
from torchmonte.data.units import dtype_name
from torchmonte.diagnosis import recipe
from torchmonte.files import Instrument, Picture, Stack
from torchmonte.files.filling import filled_stack, with_filled

_TWO_AXES = (
    f"the spacing has two numbers, so slices go one by one; a volume has three{SPACING_HINT}"
)
DENOISED_BEFORE = (
    "it was already denoised with torchmonte, as its recipe says, and a second pass takes detail "
    "for noise; to smooth more, denoise the original with a greater --strength"
)
LIKELY_LABELS = (
    "this looks like a label map or a flat drawing, and denoising may blend its values into new "
    "ones; if they are labels, keep the original"
)
_ONE_SCENE = (
    "its pages go one by one, although they seem to show one scene; they inform each other with "
    "{}, or --volume if they are slices"
)
_NO_VOLUME = (
    "it is a single picture, not a volume; --volume joins the DICOM, TIFF or PNG files of a folder "
    "that are one series, or whose names differ only in a number"
)
_OTHER_AXES = "the axes do not fit all images of the file, so the others are read as without them"
_IN_RUNS = "the series is denoised in {} runs, to stay within --memory; with more, it is one"
NEEDS_ALL = (
    "it would be cut into {} pieces to stay within --memory, and destripe, fill, psf and guide "
    "need all of a volume or a series at once; raise --memory to {} or more"
)
#: What a value of a series or a pile takes while it is denoised, and the least worth a run.
BYTES_A_VALUE, SHORTEST_RUN = 16, 32


@dataclass
class Image:
    """A page, a volume or a series, as rows of a batch: (frames, C, [D,] H, W)."""

    source: np.ndarray
    target: np.ndarray
    valid: np.ndarray | None
    index: tuple[slice, slice]  #: of these, in the batch of its part
    spacing: tuple[float, ...] | None
    rgb: bool | None
    header: Instrument
    extras: dict[str, np.ndarray]  #: the psf and the guide, if there are any, with its rows
    reports: list[ImageReport] = field(default_factory=list)
    error: Exception | None = None
    sigma: np.ndarray | None = None  # if it was to be kept


class Batch(NamedTuple):
    """The images of a part, whose results make up `target`."""

    part: PageGroup
    target: np.ndarray
    images: list[Image]


def floated(picture: Picture, dtype: Any) -> tuple[Picture, np.dtype | None]:
    """The picture in `dtype` if that keeps fractions, and otherwise the dtype for its result."""
    wanted = None if dtype is None else np.dtype(dtype_name(dtype))
    if wanted is None or wanted.kind not in "fc":
        return picture, wanted
    return files.as_dtype(picture, wanted), None


class Task:
    """A picture to denoise, as pages, volumes or series. A mask is (pages, C, H, W) here.

    Where `volume` is None, the picture decides.
    """

    def __init__(self, picture: Picture, volume: bool | None, choices: Choices, memory: int):
        self.picture, self._dtype = floated(picture, choices.dtype)
        self._choices, self._memory = choices, memory
        self.notes: list[str] = []
        self.recipe = ""
        self.error: Exception | None = None
        # A page that is only a mask has no colour, and the mean of two labels means nothing.
        stacks = {k: s for k, s in enumerate(self.picture.stacks) if s.colour.size and not s.labels}
        self._colours = {k: np.empty_like(stack.colour) for k, stack in stacks.items()}
        #: By the number of their stack.
        self.batches = {
            k: self._batches(stacks[k], parts, self._colours[k])
            for k, parts in self._parts(stacks, volume).items()
        }
        self.images = [i for own in self.batches.values() for batch in own for i in batch.images]
        has_labels = choices.sigma != 0 and any(map(files.looks_like_labels, stacks.values()))
        self.notes += [LIKELY_LABELS] * has_labels
        self.notes += [DENOISED_BEFORE] * bool(picture.old_recipes and self.images)

    def _parts(self, stacks: dict[int, Stack], volume: bool | None) -> dict[int, list[PageGroup]]:
        choices, parts, misfits = self._choices, {}, []
        for k, stack in stacks.items() if choices.axes is not None else ():
            try:
                parts[k] = as_named(stack, choices)
            except ValueError as misfit:
                misfits.append(misfit)
        if misfits and not parts:
            raise misfits[0]
        self.notes += [_OTHER_AXES] * bool(misfits)
        sizes = 0 if choices.spacing is None else len(choices.spacing)
        is_single = self.picture.source and all(len(s.colour) == 1 for s in stacks.values())
        for k in stacks.keys() - parts.keys():
            if (stack := stacks[k]).is_signal:
                raise ValueError(
                    "an array of one axis is not an image; for a signal, give --axes X"
                )
            parts[k] = as_declared(stack, volume, choices)
            axes, pages = parts[k][0].axes, len(stack.colour)
            pairs = zip(axes.letters, axes.shape, strict=True)
            if sizes == 2 and any(letter == "N" and size > 1 for letter, size in pairs):
                self.notes.append(_TWO_AXES)
            elif is_single and (volume or sizes == 3):
                self.notes.append(_NO_VOLUME)
            elif axes.letters == "NCYX" and axes.shape[0] == pages and choices.joint is not False:
                self.notes += hints(stack)
        return dict(sorted(parts.items()))

    def _batches(self, stack: Stack, parts: list[PageGroup], colour: np.ndarray) -> list[Batch]:
        batches, rgb = [], self._choices.rgb
        for part, valid in zip(parts, _valid(stack, parts, self._choices.mask), strict=True):
            source, target = part.take(stack.colour), part.take(colour)
            channels, own = source.shape[1], stack.colour.shape[1]
            # A grey file may hold a colour mosaic, which rgb=False would deny.
            is_declared = rgb is None and stack.declares_space and channels > 1
            is_rgb = stack.space == "rgb" and channels == own if is_declared else rgb
            spacing = None if part.spacing is None else tuple(part.spacing)
            extras, images = laid_out(part.axes, self._choices.psf, self._choices.guide), []
            for k in self._runs(source.shape, part.axes.frames, channels != own):
                rows = {
                    n: np.broadcast_to(a, (len(source), *a.shape[1:]))[k[0]]
                    for n, a in extras.items()
                }
                arrays = source[k], target[k], _at(valid, k)
                images.append(Image(*arrays, k, spacing, is_rgb, stack.header, rows))
            batches.append(Batch(part, target, images))
        return batches

    def _runs(
        self, shape: tuple[int, ...], frames: int, has_bands: bool
    ) -> list[tuple[slice, slice]]:
        """The rows and channels of each image. A series beyond the budget is cut into several."""
        by_time = frames >= shape[1] or not has_bands
        members = frames if by_time else shape[1]
        needed = math.ceil(BYTES_A_VALUE * frames * math.prod(shape[1:]) / self._memory)
        count = max(1, min(needed, members // SHORTEST_RUN))
        # Frames that go one by one come out the same in any runs, unless they share stripes.
        is_apart = by_time and self._choices.joint is False and not self._choices.destripe
        if count > 1 and self._choices.restores and not is_apart:
            whole = BYTES_A_VALUE * frames * math.prod(shape[1:])
            raise ValueError(NEEDS_ALL.format(count, math.ceil(whole / 2**20)))
        self.notes += [_IN_RUNS.format(count)] * (count > 1 and self._choices.joint is not False)
        ends = [*pairwise(members * k // count for k in range(count + 1))]
        return [
            np.s_[row + a : row + b, :] if by_time else np.s_[row : row + frames, a:b]
            for row in range(0, shape[0], frames)
            for a, b in ends
        ]

    def finish(self, settings: str) -> None:
        """Once its images are done, put them into their pages, and sum up what was found."""
        #: For each page or volume, by its stack and its first page.
        self._reports: dict[tuple[int, int], ImageReport] = {}
        for k, batches in self.batches.items():
            for part, target, images in batches:
                if not np.may_share_memory(target, self._colours[k]):
                    part.put(target, self._colours[k])
                pages = part.first_pages()
                for image in images:
                    for row, report in enumerate(image.reports):
                        own = [len(self._reports)] if pages is None else pages[image.index][row]
                        self._reports |= {(k, int(page)): report for page in own}
        holed = [
            k
            for k, own in self.batches.items()
            if any(i.valid is not None for b in own for i in b.images)
        ]
        self._left = {k: self._unfilled(k) for k in holed if self._choices.fill}
        self.error = next((image.error for image in self.images if image.error), None)
        found = [report for image in self.images for report in image.reports]
        self.notes = list(dict.fromkeys([*notes_of(found), *self.notes]))
        self.recipe = recipe.in_words(settings, found) if found else ""

    def whole(self) -> Picture:
        """The picture once `denoise_tasks` has run, or the error that it met."""
        if self.error:
            raise self.error
        stacks = list(self.picture.stacks)
        for k, colour in self._colours.items():
            left = self._left.get(k)
            own = stacks[k]
            stacks[k] = own.with_colour(colour) if left is None else filled_stack(own, colour, left)
        return self._with(self.picture, tuple(stacks), self._dtype)

    def _with(self, picture: Picture, stacks: tuple[Stack, ...], dtype: Any) -> Picture:
        picture = with_filled(picture, stacks) if self._left else replace(picture, stacks=stacks)
        return picture if dtype is None else files.as_dtype(picture, dtype)

    def _unfilled(self, k: int) -> np.ndarray:
        """The pixels of stack `k` in channels that have no valid pixel to be filled from."""
        left = np.zeros(self._colours[k].shape, bool)
        for part, target, images in self.batches[k]:
            own = np.zeros(target.shape, bool)
            for image in images:
                if image.valid is not None:
                    own[image.index] = ~image.valid.any(tuple(range(2, own.ndim)), keepdims=True)
            part.put(own, left)
        return left

    def result_for(self, source: Path | int) -> tuple[Picture, list[ImageReport]]:
        """The picture of a job, and a report for each of its pages or volumes."""
        return self.whole(), [report for _, report in sorted(self._reports.items())]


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
            groups[image.source.shape, options, image.source.dtype, whole].append(image)
    batches: list[Callable[[], None]] = []

    def add_batch(images: list[Image], piece: Piece) -> tuple[()]:
        first = images[0]
        own = {name: getattr(first, name) for name in ("spacing", "rgb", "header")}
        choices = replace(work.choices, **own, frames=len(first.source), dtype=None)
        batches.append(partial(_denoise_together, [images[k] for k in piece.images], work, choices))
        return ()

    lanes, fit_side_by_side = work.lanes.count, True
    for ((frames, channels, *sizes), *_), images in groups.items():
        sizes[0] *= frames
        pixels = math.ceil(channels / 3) * math.prod(sizes)
        if work.device.type == "cpu":
            count = work.memory // (memory.BYTES_A_PIXEL * channels * math.prod(sizes)) // lanes
        else:
            count = memory.pixels_at_once(work.device) // pixels // lanes
        fit_side_by_side &= count > 0
        budget = pixels * min(count, math.ceil(len(images) / lanes))
        in_pieces(partial(add_batch, images), (len(images), channels, *sizes), budget)
    work.lanes.run(batches, fit_side_by_side)
    for task in tasks:
        try:
            task.finish(work.settings)
        except MemoryError as error:
            task.error = error.with_traceback(None)


def _batch_of(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(arrays) if arrays[1:] else arrays[0]


def _denoise_together(images: list[Image], work: Work, choices: Choices) -> None:
    try:
        batch = _batch_of([image.source for image in images])
        masks = [image.valid for image in images if image.valid is not None]
        mask = _batch_of(masks) if masks else None
        extras: Any = {n: _batch_of([i.extras[n] for i in images]) for n in images[0].extras}
        own = replace(choices, mask=mask, **extras)
        result = work.denoise(batch, choices=own, keep_sigma=work.keeps_sigma)
    except Exception as error:
        if len(images) == 1:
            images[0].error = error.with_traceback(None)  # its frames hold on to the batch
            return
    else:
        sigma = None if result.sigma is None else result.sigma.numpy(force=True)
        for k, image in enumerate(images):
            rows = slice(k * choices.frames, (k + 1) * choices.frames)
            image.target[...], image.reports = result.image[rows], result.reports[rows]
            image.sigma = None if sigma is None else np.broadcast_to(sigma, batch.shape)[rows]
        return
    for image in images:  # one bad image, or too little memory for all, must not fail the others
        _denoise_together([image], work, choices)


def _at(valid: np.ndarray | None, index: tuple[slice, slice]) -> np.ndarray | None:
    return None if valid is None else valid[index]


def _valid(
    stack: Stack, parts: list[PageGroup], mask: np.ndarray | None
) -> list[np.ndarray | None]:
    """The file's own holes, its NaN and the user's mask together; None if there is no hole."""
    valid = stack.valid()
    if stack.colour.dtype.kind in "fc":
        valid = np.isfinite(stack.colour) if valid is None else valid & np.isfinite(stack.colour)
    each: list[Any] = [None if valid is None else part.take(valid) for part in parts]
    if mask is not None:
        masks = (part.masked(mask, stack.colour.shape) for part in parts)
        each = [new if own is None else own & new for own, new in zip(each, masks, strict=True)]
    return [None] * len(parts) if all(own is None or own.all() for own in each) else each


def hints(stack: Stack) -> list[str]:
    """For pages that go one by one, unless the file gives them a depth."""
    is_known = stack.declares_volumes and any(volume.spacing for volume in stack.volumes)
    if is_known or not are_one_scene(stack.colour[:, 0]):
        return []
    (array, *_), by_letter = arrays_of(stack), {"S": "C", "Y": "Y", "X": "X"}
    letters = "".join(by_letter.get(letter, "N") for letter in array.letters)
    at = max((k for k, a in enumerate(letters) if a == "N"), key=array.shape.__getitem__, default=0)
    turn, kinds = -1 if array.is_reversed else 1, {"T": "frames", "C": "bands"}
    options = [
        f"--axes {(letters[:at] + letter + letters[at + 1 :])[::turn]} if they are {kind}"
        for letter, kind in kinds.items()
        if letter not in letters
    ]
    options += ["--axes YXC if the last axis holds bands"] * (
        letters == "NYX" and not stack.declares_space
    )
    return [_ONE_SCENE.format(", ".join(options))]
