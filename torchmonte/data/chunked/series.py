"""One large series: the very blocks that it has in memory, each worked out once, and their sums."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core import holes, ranges
from ...core.local import FILL_PERIOD, FILL_REACH
from ...core.pieces import Piece, Tiling
from ...core.state import State
from ...core.transfer import to_device
from ...noise import Rician, rician
from ...noise.resolve import resolve_noise
from .. import residual, units
from ..check import ImageReport, check
from ..images import Assignment
from ..layouts import Axes
from ..run import Output
from ..series import planes, run, stages
from ..series.members import sampled
from ..series.plan import SeriesPlan, plan_series
from . import boxes, images, tiles
from .batches import fetch
from .boxes import Box
from .engine import Graph, device_for, task, turn
from .regions import Done, Portion, Region, finished

# The check needs some blocks ahead of the rest: all if they are few, or so many for each member.
_FEW_BLOCKS, _BLOCKS_A_MEMBER = 8, 2
# A block is worked out in about so many copies of itself, and a series in memory has these more.
_COPIES, _COPIES_OF_ALL = 16, 6


def series_fits(values: int, itemsize: int, memory: int) -> bool:
    """Whether to denoise it in memory. A single block would take no less by itself."""
    needed = itemsize * (_COPIES * run.MOST_VALUES + _COPIES_OF_ALL * values)
    return values <= run.MOST_VALUES or needed <= tiles.room_in(memory)


class _Block(NamedTuple):
    box: Box  #: which holds its members, and those of other blocks between them
    strides: tuple[int, ...]
    fades: Sequence[Tensor | None]


def _blocks(plan: SeriesPlan, shape: Sequence[int]) -> list[_Block]:
    """In the order in which `denoise_jointly` adds them up."""
    axis, found = int(not plan.along_time), []
    strides = tuple(plan.step if k == axis else 1 for k in range(len(shape)))
    for first in range(plan.step):
        own = [len(range(first, n, plan.step)) if k == axis else n for k, n in enumerate(shape)]
        for window, fades in planes.faded_blocks(own, run.sides_of(plan, own)):
            start, stop = (
                first + plan.step * k for k in (window[axis].start, window[axis].stop - 1)
            )
            box = *window[:axis], slice(start, stop + 1), *window[axis + 1 :]
            found.append(_Block(box, strides, fades))
    return found


def _change(
    plan: SeriesPlan,
    job: Assignment,
    like: State,
    scale: float,
    device: Any,
    block: _Block,
    *values: Any,
) -> Tensor:
    own, device = tuple(slice(None, None, k) for k in block.strides), device_for(device)
    with turn():
        x, sigma, mask = (None if t is None else to_device(t[own], device) for t in values)
        assert x is not None and sigma is not None
        state = like.replaced(u=x, u0=x, sigma=job.choices.strength * sigma, mask=mask)
        change = run.change_of(plan, run.Layer(plan, job.layer, state, scale), state)
        return planes.faded(change, block.fades).cpu()


def _share(block: _Block, box: Box) -> tuple[Box, Box] | None:
    """Where a block's members lie in a box, and which of its own those are."""
    there, here = [], []
    for own, span, stride in zip(block.box, box, block.strides, strict=True):
        first = max(0, -((own.start - span.start) // stride))
        stop = -((own.start - min(own.stop, span.stop)) // stride)
        if first >= stop:
            return None
        start = own.start + first * stride - span.start
        there.append(slice(start, start + (stop - first - 1) * stride + 1, stride))
        here.append(slice(first, stop))
    return tuple(there), tuple(here)


def _cut(change: Tensor, box: Box) -> Tensor:
    return change[box].clone()


def _summed(shape: Sequence[int], dtype: Any, places: Sequence[Box], *parts: Tensor) -> Tensor:
    total = torch.zeros(tuple(shape), dtype=dtype, device="cpu")
    for place, part in zip(places, parts, strict=True):
        total[place] += part
    return total


class _Changes:
    """The tasks of the blocks. A block is freed once the boxes that need it have their shares."""

    def __init__(self, blocks: list[_Block], change: Any, series: State, graph: Graph) -> None:
        self.blocks, self.graph, self.dtype = blocks, graph, series.u.dtype
        self._change, self._values = change, (series.u, series.sigma, series.mask)
        self._calls: dict[int, Any] = {}
        starts = ({block.box[axis].start for block in blocks} for axis in range(series.u.ndim))
        stride = blocks[0].strides if blocks else (1,) * series.u.ndim
        self.edges = [
            sorted({0, size} | {start for start in own if start % step == 0})
            for own, size, step in zip(starts, series.u.shape, stride, strict=True)
        ]
        self._near = defaultdict(list)
        for number, block in enumerate(blocks):
            for index, _ in boxes.cells(self.edges, block.box):
                self._near[index].append(number)

    def held(self) -> int:
        """About the bytes for one block, and for the overlaps that wait in a sweep."""
        if not self.blocks:
            return 0
        axis, box = boxes.longest_axis(self.edges), self.blocks[0].box
        sides = [
            len(range(s.start, s.stop, k)) for s, k in zip(box, self.blocks[0].strides, strict=True)
        ]
        across = math.prod(along[-1] for k, along in enumerate(self.edges) if k != axis)
        overlap = box[axis].stop - self.edges[axis][1]
        return self.dtype.itemsize * (_COPIES * math.prod(sides) + 2 * max(0, overlap) * across)

    def touching(self, box: Box) -> tuple[int, ...]:
        near = {k for index, _ in boxes.cells(self.edges, box) for k in self._near[index]}
        return tuple(k for k in sorted(near) if _share(self.blocks[k], box))

    def total(self, box: Box) -> Any:
        places, parts = [], []
        for number in self.touching(box):
            block = self.blocks[number]
            if number not in self._calls:
                values = (task(_spread, fetch(v, block.box), block.box) for v in self._values)
                self._calls[number] = self.graph.add(task(self._change, block, *values), "block")
            there, here = _share(block, box) or ((), ())
            places.append(there)
            parts.append(self.graph.add(task(_cut, self._calls[number], here), "cut"))
        return task(_summed, boxes.shape_of(box), self.dtype, places, *parts)


def _spread(values: Tensor | None, box: Box) -> Tensor | None:
    return None if values is None else values.expand(boxes.shape_of(box))


def _settled(
    job: Assignment, x: Tensor, change: Tensor, low: Tensor, high: Tensor, sigma: Any
) -> Tensor:
    result = (x + change).clamp(low, high)
    return rician.without_bias(result, sigma) if isinstance(job.choices.model, Rician) else result


def _cell(job: Assignment, kept: Sequence[bool], inner: Box, layout: Axes, *values: Any) -> Done:
    raw, change, low, high, sigma, valid, known, given = values
    with turn():
        x = units.to_float(raw)
        result = _settled(job, holes.zeroed(x, valid), change, low, high, sigma)
        ranges.require_finite(float(torch.maximum(-result.amin(), result.amax())), job.dtypes[1])
        result = result if valid is None else result.where(valid, holes.zeroed(x, known))
        result = holes.fill(result, known) if job.choices.despike else result
        result = images.with_kept(result, raw, kept, known)[inner]
        return finished(result, raw[inner], given, job.dtypes[1], layout)


def _checked(plan: SeriesPlan, series: State, changes: _Changes, job: Assignment) -> ImageReport:
    shape, grid = series.u.shape, plan.sample.grid
    some = series.mapped(lambda x: sampled(x, plan.chosen, shape))
    rows, channels = torch.broadcast_tensors(*plan.chosen)
    windows, calls, places = images.window_boxes(grid, shape[2:]), [], []
    for k, (row, own) in enumerate(zip(rows[:, 0].tolist(), channels.tolist(), strict=True)):
        member, by_blocks = (slice(row, row + 1), slice(own[0], own[-1] + 1)), defaultdict(list)
        for n, window in enumerate(windows):
            by_blocks[changes.touching((*member, *window))].append(n)
        used: set[int] = set()
        for needed, group in sorted(
            by_blocks.items(), key=lambda item: -len(item[1]) / max(1, len(item[0]))
        ):
            is_cheap = len(used.union(needed)) <= max(_BLOCKS_A_MEMBER, len(used))
            if is_cheap or not used or len(changes.blocks) <= _FEW_BLOCKS:
                used.update(needed)
                calls += [changes.total((*member, *windows[n])) for n in group]
                places += [(k, n) for n in group]
    members: Any = some.u
    x = images.windows_of(members, grid)
    change = torch.full_like(x, torch.nan)
    for (k, n), values in zip(places, changes.graph.compute(calls), strict=True):
        change[k, :, n] = values.reshape(change[k, :, n].shape)
    valid = ~change.isnan()
    valid &= True if some.mask is None else images.windows_of(some.mask, grid)
    low, high = (
        t.reshape(*x.shape[:2], *(1,) * (x.ndim - 2)) for t in members.survey(some.mask)[:2]
    )
    sigma = some.sigma if isinstance(job.choices.model, Rician) else None
    if sigma is not None:
        sigma = (
            sigma.reshape(low.shape[:2] + (1,) * (x.ndim - 2))
            if isinstance(sigma, Tensor)
            else images.windows_of(sigma, grid)
        )
    result, small = images.side_by_side(
        _settled(job, x, change.nan_to_num(), low, high, sigma), plan.sample
    )
    x, valid = (images.side_by_side(t, plan.sample)[0] for t in (x, valid))
    before, given = (
        small.grid and residual.sample(x, small.grid),
        images.given_sigma(some, job, grid),
    )
    output = Output(result, None, None)
    reports = check(small, output, None if valid.all() else valid, job.layer, given, before)
    return stages.summed_up(plan, reports, shape[1])


def _zeroed(_: Piece, x: Tensor, mask: Tensor) -> Tensor:
    return x.where(mask, 0)


def _usual(middle: float, limit: float, _: Piece, x: Tensor, known: Tensor | None) -> Tensor:
    is_usual = (x - middle).abs() <= limit
    return is_usual if known is None else known & is_usual


def parts_of_series(
    region: Region, given: State, job: Assignment, resources: images.Resources
) -> tuple[list[Portion], ImageReport] | None:
    """As `series.stages` does it. None if the members are better denoised as separate images."""
    x: Any = given.u
    choices, known, shape = job.choices, given.mask, region.shape
    if choices.despike:
        known = resolve_noise(given, choices.model, despike=True)[1].mask
    (low, high), valid = x.survey(known)[:2], known
    least, most = float(low.min()), float(high.max())
    least, most = (least, most) if known is None else (min(least, 0), max(most, 0))
    values = units.sample_of(x.unsqueeze(0), known and known.unsqueeze(0))
    if usual := stages.usual_values(values, least, most):
        valid = x.derived(partial(_usual, *usual), [known], dtype=torch.bool)
        low, high = x.survey(valid)[:2]
    zeroed = x if valid is None else x.derived(_zeroed, [valid])
    series = given.replaced(u=zeroed, u0=zeroed, mask=valid)
    planning = job._replace(choices=replace(choices, despike=False))
    if (
        plan := plan_series(series, planning, partial(images.reports_of, resources.device))
    ) is None:
        return None
    series = series.replaced(sigma=plan.sigma(series))
    levels = units.sample_of(series.sigma.unsqueeze(0))
    scale = run.typical_of(choices.strength * levels.to(x.dtype))
    job = job._replace(choices=replace(choices, sigma=None))  # a map would not pickle
    change = partial(_change, plan, job, images.without_values(series), scale, resources.device)
    changes = _Changes(_blocks(plan, shape) if scale else [], change, series, region.given.graph)
    report = _checked(plan, series, changes, planning)
    report = report._replace(sigma=float(levels.mean()), steps=getattr(job.layer, "steps", 0))

    if job.report:
        report = report._replace(
            notes=report.notes + tiles.notes_on(changes.held(), resources.memory)
        )

    parts, halo = [], [Tiling(0, 0, FILL_REACH, FILL_PERIOD)] * (2 * choices.despike)
    edges = changes.edges if scale else boxes.edges_of(shape, x.cell)
    for box in boxes.in_a_sweep(edges):
        read = boxes.grown(box, shape, halo)
        sigma = series.sigma if isinstance(choices.model, Rician) else None
        others = (fetch(value, read) for value in (low, high, sigma, valid, known))
        kept, inner = report.kept[box[1]], boxes.within(box, read)
        work = partial(_cell, job, kept, inner, region.layout(box))
        call = task(work, region.raw(read), changes.total(read), *others, fetch(given.mask, box))
        parts.append(Portion(region.in_array(box), call))
    return parts, report
