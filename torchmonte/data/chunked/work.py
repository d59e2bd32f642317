"""From an array to the parts of its result: groups of whole images, or pieces of large ones."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ...core.part import is_stock
from ...core.stored import NeedsWhole
from ...layer.weights import on_device
from ...learned import LearnedMONTE
from ...noise import NoiseModel
from .. import units
from ..arrays import denoise_batch_of, is_depth_unsaid
from ..check import ImageReport
from ..choices import Choices
from ..doubts import NO_VOLUME
from ..images import Assignment
from ..layouts import Axes
from ..restoration.inputs import laid_out
from ..series import likeness
from ..series.stages import is_series, notes_if_apart
from . import boxes, tiles
from .boxes import Box
from .engine import Graph, device_for, task, turn
from .images import Resources, parts_of_image
from .regions import Done, Portion, Readers, Region
from .series import parts_of_series, series_fits

# What a value of an image that is denoised whole takes, as a multiple of its size as a float.
_COPIES = 8
# Small images share a piece up to this size, unless their chunks are larger.
_GROUP = 2**22
_RESTORING = {
    "destripe": "measures each line from end to end, in all frames",
    "fill": "takes the values for a hole from however far away",
    "psf": "solves for the whole image at once",
    "guide": "is scaled by the whole image",
}


class Division(NamedTuple):
    graph: Graph
    parts: list[Portion]
    reports: list[ImageReport]  #: of the large images, which are checked before they are run
    notes: tuple[str, ...]
    dtype: np.dtype

    def run(self, take: Callable[[int, Box, Done], None], skip: Collection[int] = ()) -> None:
        """Hand `take` each part with its number, in no certain order."""
        left = [k for k in range(len(self.parts)) if k not in skip]

        def deliver(place: int, done: Done) -> None:
            take(left[place], self.parts[left[place]].box, done)

        self.graph.deliver([self.parts[k].call for k in left], deliver)


def _whole_images(job: Assignment, letters: str, device: Any, *arrays: Any) -> Done:
    (values, sigma, mask), choices = arrays, job.choices
    choices = replace(choices, sigma=choices.sigma if sigma is None else sigma, mask=mask)
    axes, device = Axes(values.shape, letters), device_for(device)
    with turn():
        layer = on_device(job.layer, device)
        *_, result = denoise_batch_of(
            axes, values, layer, choices, device=device, report=job.report
        )
    return Done(axes.from_batch(result.image), result.reports)


def _why_not_in_pieces(job: Assignment) -> str | None:
    layer, model = job.layer, job.choices.model
    for name, reason in _RESTORING.items():
        if getattr(job.choices, name) is not None and getattr(job.choices, name) is not False:
            return f"{name} {reason}; leave it out"
    if not is_stock(layer):
        return "a layer with a part or a hook of your own may read any pixel; choose a shipped one"
    if not isinstance(layer, LearnedMONTE):
        return (
            f"{type(layer).__name__} takes its steps from the whole image, so pieces would show "
            "seams; choose a learned method, such as the default"
        )
    if job.dtypes[0].kind == "c":
        return "complex data is judged by its whole result; denoise its magnitude"
    if model is not None and getattr(model.sigma_for, "__func__", None) is not NoiseModel.sigma_for:
        return "a noise model with its own sigma_for reads the whole image; give its map as sigma"
    return None


def _has_one_for_each(choices: Choices, axes: Axes) -> bool:
    return any(len(own) > 1 for own in laid_out(axes, choices.psf, choices.guide).values())


class _Divider:
    def __init__(self, given: Readers, resources: Resources) -> None:
        self.given, self.resources = given, resources
        self.parts: list[Portion] = []
        self.reports: list[ImageReport] = []
        self.notes: list[str] = []

    def add(self, box: Box, job: Assignment) -> None:
        """All the images and series within a box."""
        letters, shape = self.given.axes.letters, boxes.shape_of(box)
        frames, channels = (shape[letters.find(a)] if a in letters else 1 for a in "TC")
        joint = job._replace(choices=replace(job.choices, frames=frames))
        is_joint = is_series(torch.Size((frames, channels)), joint)
        # Frames share their stripes, and a guide or a psf may have an entry for each image.
        kinds = "N" if is_joint or job.choices.restores else "NT"
        kinds = "" if _has_one_for_each(job.choices, self.given.axes) else kinds
        apart = [k for k, a in enumerate(letters) if a in kinds]
        sides = [1 if k in apart else size for k, size in enumerate(shape)]
        dtype = self.given.array.dtype
        as_float = units.to_float(np.zeros(1, dtype).real).element_size() * (
            1 + (dtype.kind == "c")
        )
        most = self.resources.memory // (_COPIES * as_float)
        fits = math.prod(sides) <= most
        if fits and "Z" in letters and not (is_joint or _why_not_in_pieces(job)):
            depth, *plane = Region(self.given, box).shape[2:]
            needed = tiles.held_for_volume(plane, depth) + _COPIES // 2 * as_float * math.prod(
                sides
            )
            fits = needed <= tiles.room_in(self.resources.memory)
        if fits and is_joint and not _why_not_in_pieces(job):
            fits = series_fits(math.prod(sides), as_float, self.resources.memory)
        for axis in reversed(apart) if fits else ():
            chunk, size = self.given.array.chunks[axis], math.prod(sides)
            count = max(chunk, _GROUP // size // chunk * chunk)
            sides[axis] = min(shape[axis], count, most // size)
        edges = [
            [span.start + k for k in along]
            for span, along in zip(box, boxes.edges_of(shape, sides), strict=True)
        ]
        for own in (own for _, own in boxes.cells(edges, box)):
            if fits:
                self._add_whole(own, job)
            else:
                self._add_large(Region(self.given, own), joint if is_joint else job, is_joint)

    def _add_whole(self, box: Box, job: Assignment) -> None:
        given = self.given
        arrays = (source and source.fetch(box) for source in (given.array, given.sigma, given.mask))
        call = task(_whole_images, job, given.axes.letters, self.resources.device, *arrays)
        self.parts.append(Portion(box, call))

    def _add_large(self, region: Region, job: Assignment, is_joint: bool) -> None:
        if reason := _why_not_in_pieces(job):
            raise NeedsWhole(reason)
        axes, choices = self.given.axes, job.choices
        choices = replace(choices, spacing=axes.ordered(choices.spacing))
        batch = region.load(choices, getattr(job.layer, "backend", "auto"))
        if self.given.sigma is not None:
            choices = replace(choices, sigma=batch.sigma)
        own = job._replace(choices=choices)
        if is_joint:
            found = parts_of_series(region, batch, own, self.resources)
        else:
            found = parts_of_image(region, batch, own, self.resources)
        if found is None:
            self.notes += notes_if_apart(choices)
            return self.add(
                region.box, job._replace(choices=replace(job.choices, joint=False, frames=1))
            )
        parts, report = found
        if is_depth_unsaid(axes, choices) and likeness.is_no_volume(
            batch.u.select(0, 0).select(0, 0)
        ):
            report = report._replace(notes=(*report.notes, NO_VOLUME))
        self.parts += parts
        self.reports.append(report)


def divide(
    axes: Axes, array: Any, layer: nn.Module, choices: Choices, resources: Resources, report: bool
) -> Division:
    """Images that fit the budget are not read yet. Each larger one is planned and checked now."""
    given, choices = Readers.of(axes, array, choices)
    own = given.array.dtype
    if own.kind not in "biufc":
        raise TypeError(f"images must hold real numbers, not {own}")
    dtype = units.result_dtype(np.zeros(0, own), choices.dtype)
    divider = _Divider(given, resources)
    if math.prod(axes.shape):
        with torch.no_grad():
            divider.add(
                boxes.whole(axes.shape), Assignment(layer, choices, (own, dtype), report, False)
            )
    return Division(given.graph, divider.parts, divider.reports, tuple(divider.notes), dtype)
