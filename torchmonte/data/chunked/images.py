"""One large image or volume: a plan from samples, a check of some windows, and then its tiles."""

import copy
import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core import ranges
from ...core.pieces import Piece, Tiling
from ...core.state import State
from ...core.transfer import CPU, to_device
from ...layer.weights import on_device
from ...learned.automatic import AutoMONTE, shared_model
from ...noise.jets import MIDDLE, WindowGrid
from .. import residual, units
from ..check import ImageReport, check, taken_back
from ..images import Assignment, planned
from ..layouts import Axes
from ..phases import STRIP
from ..plan import Plan
from ..run import Output, is_rounded, run_piece
from . import boxes, tiles
from .batches import fetch, piece_of
from .boxes import Box
from .engine import device_for, task, turn
from .regions import Done, Portion, Region, finished

# The check's windows are denoised ahead of the rest, with at most this halo for each stride,
# across slices and within them. What lies farther away moves the check's sums by next to nothing.
_NEAR_SLICES, _NEAR_PIXELS = 8, 24


class Resources(NamedTuple):
    """What a job may use."""

    memory: int  #: in bytes, in each process
    device: torch.device | None = None  #: None is the CPU, or a GPU on a cluster's worker


class _TileRunner(NamedTuple):
    """All that a tile needs but its values."""

    plan: Plan
    layer: Any
    like: State
    extremes: Sequence[Tensor]
    device: torch.device | None

    @classmethod
    def of(cls, plan: Plan, batch: State, layer: Any, device: torch.device | None) -> "_TileRunner":
        x: Any = batch.u
        if isinstance(layer, AutoMONTE) and x.ndim == 5 and x.shape[2] > 1:
            layer = shared_model("volume", CPU)
        return cls(plan, layer, without_values(batch), x.survey(batch.mask)[:2], device)

    def tilings(self, image: int, has_holes: bool) -> list[Tiling]:
        stride, dimensions = self.plan.images[image].missed.stride, self.like.u.ndim - 2
        *others, last = tiles.reaches(self.layer, self.like.spacing, dimensions, stride, has_holes)
        fold = STRIP if self.plan.in_strips else 1
        return [*others, last._replace(reach=fold * last.reach, period=fold * last.period)]

    def output(self, piece: Piece, raw: Any, sigma: Any, mask: Any) -> Output:
        x = units.to_float(raw, device_for(self.device)).to(self.like.u.dtype)
        mask = None if mask is None or mask.all() else mask
        sigma, mask = (None if t is None else to_device(t, x.device) for t in (sigma, mask))
        layer, unit = (
            copy.copy(on_device(self.layer, x.device)),
            self.plan.images[piece.images[0]].unit,
        )
        layer._range = tuple(to_device(piece.rows_of(t), x.device) / unit for t in self.extremes)
        # Coarse noise goes through the layer twice, and spikes are filled from around them.
        if self.plan.images[piece.images[0]].missed.stride == 1 and not self.plan.choices.despike:
            layer._wanted = boxes.within(piece.write, piece.read)
        state = self.like.replaced(u=x, u0=x, sigma=sigma, mask=mask)
        return run_piece(self.plan, layer, state, piece, is_own=True)


def without_values(batch: State) -> State:
    nothing = torch.empty((0,) * batch.u.ndim, dtype=batch.u.dtype, device="cpu")
    return State(nothing, nothing, nothing, batch.spacing, batch.backend)


def _inner(piece: Piece) -> Box:
    return slice(None), slice(None), *boxes.within(piece.write, piece.read)


def _windows(runner: _TileRunner, wanted: Sequence[Box], piece: Piece, *values: Any) -> Output:
    with turn():
        reporting = runner._replace(plan=runner.plan._replace(report=True))
        image, steps, level = reporting.output(piece, *values)
    assert steps is not None and level is not None
    return Output(torch.stack([image[box] for box in wanted], 2).cpu(), steps.cpu(), level.cpu())


def _tile(
    runner: _TileRunner, kept: Sequence[bool], layout: Axes, piece: Piece, *values: Any
) -> Done:
    (raw, sigma, mask, valid), inner, plan = values, _inner(piece), runner.plan
    with turn():
        result = runner.output(piece, raw, sigma, mask).image[inner]
        ranges.require_finite(float(torch.maximum(-result.amin(), result.amax())), plan.dtypes[1])
        raw = np.zeros(0) if isinstance(raw, Tensor) else raw[inner]
        result = with_kept(result, raw, kept, mask if mask is None else mask[inner])
        return finished(result, raw, valid, plan.dtypes[1], layout)


def with_kept(result: Tensor, raw: np.ndarray, kept: Sequence[bool], mask: Any) -> Tensor:
    if not any(kept):
        return result
    return taken_back(result.cpu(), units.to_float(raw).to(result.dtype), [kept], mask)


def window_boxes(grid: WindowGrid | None, sizes: Sequence[int]) -> list[Box]:
    """In space. Planes too thin for windows give one box in their middle."""
    if grid is None:
        return [tuple(slice(max(0, n // 2 - MIDDLE), min(n, n // 2 + MIDDLE)) for n in sizes)]
    return [
        (slice(z, z + 1), slice(y, y + MIDDLE), slice(x, x + MIDDLE))[-len(sizes) :]
        for z, y, x in itertools.product(*grid)
    ]


def side_by_side(windows: Tensor, plan: Plan) -> tuple[Tensor, Plan]:
    """(B, C, n, ...) windows as one small volume, and the plan whose grid finds them in it."""
    if plan.grid is None:
        return windows[:, :, 0], plan
    depth, down, across = counts = tuple(map(len, plan.grid))
    volume = windows.reshape(*windows.shape[:2], *counts, MIDDLE, MIDDLE).transpose(4, 5)
    starts = range(depth), *(range(0, n * MIDDLE, MIDDLE) for n in (down, across))
    return volume.flatten(5).flatten(3, 4), plan._replace(grid=WindowGrid(*map(tuple, starts)))


def windows_of(value: Any, grid: WindowGrid | None) -> Tensor:
    """(B, C, n, ...) of a stored batch."""
    if grid is None:
        return value[(..., *window_boxes(grid, value.shape[2:])[0])][:, :, None]
    return residual.sample(value, grid).unflatten(0, value.shape[:2])


def given_sigma(batch: State, job: Assignment, grid: WindowGrid | None) -> Any:
    """As the check wants it. Of a map, it gets a sample."""
    is_map = job.choices.sigma is not None and not isinstance(job.choices.sigma, float)
    return windows_of(batch.sigma, grid) if is_map else job.choices.sigma


def _probes(runner: _TileRunner, batch: State, image: int) -> list[Any]:
    """The tasks for one image's windows."""
    plan, shape, calls = runner.plan, batch.u.shape, []
    within = _NEAR_PIXELS * plan.images[image].missed.stride
    near = [
        t._replace(reach=min(t.reach, _NEAR_SLICES if t.period == 1 else within))
        for t in runner.tilings(image, batch.mask is not None)
    ]
    rows = slice(image, image + 1), slice(0, shape[1])
    windows = [(*rows, *own) for own in window_boxes(plan.grid, shape[2:])]
    groups = [[window] for window in windows]
    area = sum(math.prod(boxes.shape_of(boxes.grown(w, shape, near))[-2:]) for w in windows)
    if plan.grid and area > len(plan.grid.slices) * math.prod(shape[-2:]):
        # They overlap, so those of a slice are cheaper together.
        groups = [list(own) for _, own in itertools.groupby(windows, lambda box: box[2:-2])]
    for group in groups:
        box = tuple(slice(a.start, b.stop) for a, b in zip(group[0], group[-1], strict=True))
        read = boxes.grown(box, shape, near)
        values = (fetch(value, read) for value in (batch.u, batch.sigma, batch.mask))
        wanted = [boxes.within(window, read) for window in group]
        calls.append(task(_windows, runner, wanted, piece_of(shape, read, box), *values))
    return calls


def reports_of(
    device: torch.device | None, plan: Plan, batch: State, job: Assignment
) -> list[ImageReport]:
    """What the check finds in each image of a stored batch, of which it denoises the windows."""
    runner, outputs = _TileRunner.of(plan, batch, job.layer, device), []
    x: Any = batch.u
    for image in range(len(x)):
        windows, steps, levels = zip(*x.graph.compute(_probes(runner, batch, image)), strict=True)
        outputs.append(
            (torch.cat(windows, 2), torch.stack(steps).amax(0), torch.stack(levels).mean(0))
        )
    found, counts, means = map(torch.cat, zip(*outputs, strict=True))
    result, small = side_by_side(found, plan)
    before = plan.grid and residual.sample(x, plan.grid)
    valid = None if batch.mask is None else side_by_side(windows_of(batch.mask, plan.grid), plan)[0]
    given = given_sigma(batch, job, plan.grid)
    return check(small, Output(result, counts, means), valid, job.layer, given, before)


def _bytes_a_value(plan: Plan, batch: State) -> int:
    """From the copies that a run makes in each case."""
    floats = 3 if is_rounded(plan) else 5
    floats += 8 * (batch.mask is not None) + 4 * (plan.images[0].missed.stride > 1)
    floats += 2 * (batch.u.shape[1] > 1) + 2 * (batch.sigma is not None and not plan.law)
    return floats * batch.u.dtype.itemsize + int(plan.dtypes[0].itemsize) * (batch.mask is not None)


def parts_of_image(
    region: Region, given: State, job: Assignment, resources: Resources
) -> tuple[list[Portion], ImageReport]:
    plan, batch = planned(given, job)
    runner, shape = _TileRunner.of(plan, batch, job.layer, resources.device), region.shape
    layer, tilings = runner.layer, runner.tilings(0, batch.mask is not None)
    (report,) = reports_of(resources.device, plan, batch, job)

    cuts, needed = tiles.best_cuts(
        layer, shape, tilings, region.chunks, _bytes_a_value(plan, batch), resources.memory
    )
    if job.report:
        notes = tiles.notes_on(needed, resources.memory, math.prod(cut.computed for cut in cuts))
        report = report._replace(notes=report.notes + notes)
    parts = []
    for _, box in boxes.cells(boxes.edges_of(shape, [*shape[:2], *(cut.side for cut in cuts)])):
        read = boxes.grown(box, shape, tilings)
        # Only holes and what is taken back need the stored values beside the floats.
        is_plain = given.mask is None and not report.kept
        data = fetch(batch.u, read) if is_plain else region.raw(read)
        values = data, fetch(batch.sigma, read), fetch(batch.mask, read)
        work = partial(_tile, runner, report.kept, region.layout(box), piece_of(shape, read, box))
        parts.append(Portion(region.in_array(box), task(work, *values, fetch(given.mask, box))))
    return parts, report
