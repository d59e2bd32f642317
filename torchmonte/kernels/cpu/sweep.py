"""Explicit steps in which a pixel's increment depends only on its neighbours.

A *scheme* is a named tuple with two methods. `for_step(numbers, channel)` reads a row of the table
into a tuple that starts with the operator. `increment` gives `u` and its change at one vector.

One sweep takes several steps. Each step has a ring and runs one slab behind the step before it, so
the image crosses the memory bus once. A thread recomputes the few slabs of its neighbours that it
needs, and reads them from copies, so the result may overwrite the input. No pixel's arithmetic
depends on how the work is split.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import pool
from .jit import Pointer, at, inline, keep_alive, kernel, method
from .masks import with_holes
from .memory import first_lanes, store, store_some
from .operators import as_usual, is_usual
from .rows import (
    Grid,
    aligned_zeros,
    as_plain,
    as_slabs,
    begin_row,
    is_plain,
    pad_slab,
    replicate_borders,
    ring_row,
    ring_size,
    ring_slab,
)
from .vector import Vector, lane_magnitude, larger_magnitude
from .wide import LANES, load_some, splat

STEPS_PER_SWEEP = 8
# A thread's scratch is about six slabs; with this many to work on, that stays a small share.
SLABS_PER_THREAD = 32

_for_step, _increment = method("for_step"), method("increment")


class Sweep(NamedTuple):
    """The arrays of a run of steps. `out` may be `u`."""

    out: NDArray
    u: NDArray
    u0: NDArray
    scheme: tuple
    table: NDArray


@inline
def _step_slab(
    target: Pointer, last: bool, ring: Pointer, where: tuple, data: tuple, grid: Grid
) -> Vector:
    """Advance a group's slab into the next ring, or into the result if `last`; give its change."""
    leader, index, first = where
    u0, scheme, numbers = data
    change, pixels = splat(target, 0), grid.slabs * grid.rows * grid.width
    for y in range(grid.rows):
        keys, axes = begin_row(ring, (index, y), first, numbers[0], grid)
        offset = (index * grid.rows + y) * grid.width
        for member in range(grid.members):
            row, channel = (ring_row(ring, member, index, y, grid), keys, axes), leader + member
            noisy = at(u0, channel * pixels + offset)
            out = at(target, channel * pixels + offset)
            if not last:
                out = ring_row(target, member, index, y, grid)
            for x in range(0, grid.width, LANES):
                count = grid.width - x
                place = channel, offset + x, count
                given = load_some(noisy, x, count), place
                u, delta = _increment(scheme, numbers, row, x, given, grid)
                if last:
                    store_some(out, x, with_holes(u + delta, 0, grid.mask, place), count)
                    delta = with_holes(delta, 0, grid.mask, place)
                    change = larger_magnitude(change, first_lanes(delta, count))
                else:
                    store(out, x, u + delta)
    for member in range(0 if last else grid.members):
        replicate_borders(ring_slab(target, member, index, grid), grid)
    return change


@kernel
def _sweep(band: int, _: int, bands: tuple, leaders: NDArray, job: Sweep, grid: Grid) -> None:
    """It is given one band at a time. `leaders` are the first channels of the groups."""
    start, stop, halos, change = bands[0][band], bands[0][band + 1], bands[1], bands[2]
    out, u, u0, scheme, table = job
    steps, area, size = len(table), grid.rows * grid.width, ring_size(grid)
    scratch = aligned_zeros(steps * size, u)
    for unit in range(start // grid.slabs, (stop - 1) // grid.slabs + 1):
        leader = leaders[unit]
        top, bottom = max(start - unit * grid.slabs, 0), min(stop - unit * grid.slabs, grid.slabs)
        largest = splat(u, 0)
        for front in range(max(top - steps, 0), bottom + steps):
            for member in range(grid.members if front < grid.slabs else 0):
                source = at(u, ((leader + member) * grid.slabs + front) * area)
                halo = at(halos, ((band * grid.members + member) * 2 + 1) * steps * area)
                if front < top:
                    source = at(halo, (front - top) * area)
                if front >= bottom:
                    source = at(halo, (front - bottom) * area)
                padded = ring_slab(at(scratch, 0), member, front, grid)
                pad_slab(padded, source, leader + member, front, grid)
            for step in range(steps):
                index, to_come = front - 1 - step, steps - 1 - step
                begin = max(top - to_come, 0)
                if not begin <= index < grid.slabs:
                    continue
                ring = at(scratch, step * size)
                target = at(ring, size) if to_come else at(out, 0)
                numbers = _for_step(scheme, at(table, step * table.shape[1]), leader)
                where, last = (leader, index, index == begin), to_come == 0
                if is_plain(grid) and is_usual(numbers[0]):
                    usual = u0, scheme, (as_usual(numbers[0]), *numbers[1:])
                    moved = _step_slab(target, last, ring, where, usual, as_plain(grid))
                else:
                    moved = _step_slab(target, last, ring, where, (u0, scheme, numbers), grid)
                largest = larger_magnitude(largest, moved)
        change[band, leader] = lane_magnitude(largest)
    keep_alive(scratch)


def _run_sweep(job: Sweep, leaders: NDArray, grid: Grid) -> NDArray:
    u, steps, members = job.u, len(job.table), grid.members
    units = len(leaders) * grid.slabs
    elements = units * members * grid.rows * grid.width * steps
    bounds = pool.split(units, elements, least=SLABS_PER_THREAD)
    changes = np.zeros((len(bounds) - 1, len(u)), u.dtype)
    # For each band and member, the slabs above the band and then those below it.
    halos = np.empty((len(changes), members, 2, steps, grid.rows, grid.width), u.dtype)
    for band, cut in enumerate(bounds[1:-1].tolist()):
        unit, index = divmod(cut, grid.slabs)
        group = u[leaders[unit] :][:members]
        halos[band, :, 1, : grid.slabs - index] = group[:, index : index + steps]
        halos[band + 1, :, 0, max(steps - index, 0) :] = group[:, max(index - steps, 0) : index]
    pool.run_between(_sweep, np.arange(len(bounds)), (bounds, halos, changes), leaders, job, grid)
    return changes.max(0)


def advance(job: Sweep, channels: NDArray, grid: Grid) -> NDArray:
    """Take the steps on some of the B·C channels; return their groups' last largest change."""
    out, u, u0 = (as_slabs(array, grid) for array in (job.out, job.u, job.u0))
    leaders = channels[:: grid.members].copy()
    # Rings of whole planes would outweigh the volume, and do not fit a cache anyway.
    stride = 1 if grid.volume else STEPS_PER_SWEEP
    for first in range(0, len(job.table), stride):
        table = job.table[first : first + stride]
        change = _run_sweep(Sweep(out, u, u0, job.scheme, table), leaders, grid)
        u = out
    return change
