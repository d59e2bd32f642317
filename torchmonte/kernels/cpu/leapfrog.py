"""The leapfrog step: `u += ((2α² − β)·(u − u⁻) + 2·(−L u − E·∇u))/(2α² + β)`, plane by plane.

Each row of the table holds one step's α, β, γ or f0, K, η and ξ. A band of rows is copied with all
that its steps can reach, and takes them in the cache. Each step overwrites `u⁻`.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..schemes import Launch, Outcome, Wave, table_of
from . import pool
from .arrays import active_channels, largest_by_image, target_for, to_arrays
from .jit import Pointer, at, inline, keep_alive, kernel
from .memory import first_lanes, load, load_some, store, store_some
from .rows import aligned_zeros
from .vector import LANES, LN2, Vector, exp2, lane_magnitude, larger_magnitude, splat

BAND, STEPS_PER_PASS = 64, 16
# Beyond this exponent, E is below the rounding of float64.
_NO_DRIFT = 40.0


class _Plane(NamedTuple):
    height: int
    width: int
    pitch: int  #: of a band's rows, which have room for a border
    order: int
    zero_border: bool


@inline
def _close_row(row: Pointer, y: int, plane: _Plane) -> None:
    """Set the border beside row `y`, and beyond it if it is the first or the last."""
    kept = 0 if plane.zero_border else 1
    row[plane.width], at(row, -1)[0] = kept * row[plane.width - 1], kept * row[0]
    for edge, outward in ((0, -plane.pitch), (plane.height - 1, plane.pitch)):
        if y == edge:
            for x in range(0, plane.width, LANES):
                store(row, x + outward, load(row, x) * kept)


@inline
def _laplacian(p: Pointer, pitch: int) -> Vector:
    u = load(p, 0)
    return ((load(p, -1) - u) + (load(p, 1) - u)) + ((load(p, -pitch) - u) + (load(p, pitch) - u))


@inline
def _flux(p: Pointer, numbers: tuple, plane: _Plane) -> Vector:
    """`(γ²/2)·Δu`, or `f(Δu)·Δu`."""
    laplacian, (strength, K) = _laplacian(p, plane.pitch), numbers
    if plane.order == 0:
        return laplacian * (strength * strength / 2)
    return laplacian * (strength * K * K) / (laplacian * laplacian + K * K)


@inline
def _drift(p: Pointer, distance2: Vector, decays: tuple, pitch: int) -> Vector:
    along = exp2(distance2 * (-decays[0] / LN2)) * (load(p, 1) - load(p, -1))
    return (along + exp2(distance2 * (-decays[1] / LN2)) * (load(p, pitch) - load(p, -pitch))) * 0.5


@inline
def _step(fields: tuple, rows: tuple, t: Pointer, columns: Pointer, plane: _Plane) -> None:
    """Advance `range(*rows)`. The fields are `u`, `u⁻` and scratch, each pointing at row 0."""
    (u, previous, fluxes), (top, bottom), pitch = fields, rows, plane.pitch
    inertia, beta, numbers, decays = 2 * t[0] * t[0], t[1], (t[2], t[3]), (t[4], t[5])
    momentum, gain = (inertia - beta) / (inertia + beta), 2 / (inertia + beta)
    reach2 = _NO_DRIFT / min(decays[0], decays[1])
    if plane.order == 4:
        for y in range(max(top - 1, 0), min(bottom + 1, plane.height)):
            for x in range(y * pitch, y * pitch + plane.width, LANES):
                store(fluxes, x, _flux(at(u, x), numbers, plane))
            _close_row(at(fluxes, y * pitch), y, plane)
    for y in range(top, bottom):
        drifting = int(max(reach2 - (y + 1) ** 2, 0) ** 0.5)
        for x in range(0, plane.width, LANES):
            k = y * pitch + x
            if plane.order == 4:
                force = -_laplacian(at(fluxes, k), pitch)
            else:
                force = _flux(at(u, k), numbers, plane)
            if x < drifting:
                distance2 = load(columns, x) * load(columns, x) + (y + 1) ** 2
                force -= _drift(at(u, k), distance2, decays, pitch)
            now = load(u, k)
            store(previous, k, now + ((now - load(previous, k)) * momentum + force * gain))
        _close_row(at(previous, y * pitch), y, plane)


@kernel
def _bands(
    start: int, stop: int, changes: NDArray, images: tuple, job: tuple, plane: _Plane
) -> None:
    (new, new_previous, u, previous), (table, planes) = images, job
    height, width, pitch = plane.height, plane.width, plane.pitch
    reach = 2 if plane.order == 4 else 1
    margin = reach * len(table)
    size = (min(BAND + 2 * margin, height) + 2) * pitch
    scratch = aligned_zeros((1 + reach) * size + pitch, u)
    columns = at(scratch, (1 + reach) * size)
    for x in range(width):
        columns[x] = x + 1
    for unit in range(start, stop):
        index, band = planes[unit // changes.shape[1]], unit % changes.shape[1]
        top, bottom = band * BAND, min((band + 1) * BAND, height)
        origin, source = LANES + (1 - max(top - margin, 0)) * pitch, index * height * width
        now, before = at(scratch, origin), at(scratch, origin + size)
        for y in range(max(top - margin, 0), min(bottom + margin, height)):
            for x in range(0, width, LANES):
                k = source + y * width + x
                store(now, y * pitch + x, load_some(at(u, 0), k, width - x))
                store(before, y * pitch + x, load_some(at(previous, 0), k, width - x))
            _close_row(at(now, y * pitch), y, plane)
        for step in range(len(table)):
            spare = margin - reach * (step + 1)
            rows = max(top - spare, 0), min(bottom + spare, height)
            fields = now, before, at(scratch, origin + 2 * size)
            _step(fields, rows, at(table, step * table.shape[1]), columns, plane)
            now, before = before, now
        largest = splat(u, 0)
        for y in range(top, bottom):
            for x in range(0, width, LANES):
                k, last = source + y * width + x, load(before, y * pitch + x)
                store_some(at(new, 0), k, load(now, y * pitch + x), width - x)
                store_some(at(new_previous, 0), k, last, width - x)
                moved = first_lanes(load(now, y * pitch + x) - last, width - x)
                largest = larger_magnitude(largest, moved)
        changes[index, band] = lane_magnitude(largest)
    keep_alive(scratch)


def run(
    images: tuple[Tensor, Tensor], wave: Wave, steps: int, launch: Launch, carry: Tensor | None
) -> Outcome:
    """Some steps from `images[0]`. `carry` and the outcome's workspace are the iterate before."""
    before = images[0] if carry is None else carry
    u, previous, table = to_arrays(images[0], before, table_of(wave.numbers, steps, before))
    height, width = u.shape[-2:]
    plane = _Plane(height, width, (width // LANES + 2) * LANES, wave.order, wave.zero_border)
    depth = u[0, 0].size // (height * width)
    planes = (active_channels(u, launch)[:, None] * depth + np.arange(depth)).ravel()
    changes = np.zeros((u.size // (height * width), -(-height // BAND)), u.dtype)
    fresh = launch._replace(overwrite=False)  # a band reads the rows of its neighbours
    for first in range(0, steps, STEPS_PER_PASS):
        new, job = (
            (target_for(u, fresh), target_for(u, fresh)),
            (table[first : first + STEPS_PER_PASS], planes),
        )
        units = len(planes) * changes.shape[1]
        pool.run(_bands, units, u.size * len(job[0]), changes, (*new, u, previous), job, plane)
        u, previous = new
    return Outcome(torch.from_numpy(u), largest_by_image(changes, u), torch.from_numpy(previous))


KERNEL = Kernel(run)
