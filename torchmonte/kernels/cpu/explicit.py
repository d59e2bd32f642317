"""Explicit steps of `r = R·(u0 − u) − S u`, for a face operator and `R = λ`.

A nonflat step is `u += ω·r/(s_C + R)`, and goes through `sweep`. A flat one is `u += Δt·r`, with a
Δt that is known only when the whole channel has been seen. Its pass therefore leaves `r` behind,
and the next pass adds it.

Each row of the table holds one step's factors of K and of λ, and its ω or its longest Δt.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..schemes import Explicit, Form, Launch, Outcome, Scaled, table_of
from . import pool, sweep
from .arrays import active_channels, largest_by_image, target_for, to_arrays
from .jit import Pointer, at, inline, keep_alive, kernel
from .masks import with_holes
from .memory import first_lanes, store, store_some
from .operators import Faces
from .rows import (
    Grid,
    aligned_zeros,
    begin_row,
    face_diffusion,
    launch_grid,
    replicate_borders,
    ring_row,
    ring_size,
    ring_slab,
    value_or_map,
)
from .vector import lane_magnitude, larger_magnitude, maximum
from .wide import LANES, load_some, splat

_LEAST_STIFFNESS = 1e-12


class _FaceScheme(NamedTuple):
    law: int  #: a `FaceLaw`. Numba is slow to recognise an enum among its arguments
    even: bool  #: whether all pixels of a group have one scale
    scale: NDArray
    pull: NDArray

    def for_step(self, numbers: Pointer, channel: int) -> tuple:
        return _read_step(self, numbers, channel)

    def increment(self, numbers: tuple, row: tuple, x: int, pixels: tuple, grid: Grid) -> tuple:
        u, rate, stiffness = _terms(self, numbers, row, x, pixels, grid)
        return u, rate * numbers[3] / stiffness


@inline
def _read_step(scheme: _FaceScheme, numbers: Pointer, channel: int) -> tuple:
    scale = numbers[0] * scheme.scale[channel, 0]
    operator = Faces(scheme.law, scheme.even, scale * scale)
    return operator, numbers[0], numbers[1], numbers[2]


@inline
def _terms(
    scheme: _FaceScheme, numbers: tuple, row: tuple, x: int, pixels: tuple, grid: Grid
) -> tuple:
    """`u`, `r` and `s_C + R`."""
    (operator, factor, lam, _), (u0, place) = numbers, pixels
    scale, R = value_or_map(scheme.scale, place) * factor, value_or_map(scheme.pull, place) * lam
    u, Su, centre = face_diffusion(row, x, operator, scale * scale, grid)
    return u, R * (u0 - u) - Su, maximum(_LEAST_STIFFNESS, centre + R)


class _Pending(NamedTuple):
    """The iterate `u + Δt·rate`, with a Δt for each channel."""

    u: NDArray
    rate: NDArray
    dt: NDArray


@inline
def _pad_iterate(slab: Pointer, now: _Pending, channel: int, index: int, grid: Grid) -> None:
    start, dt = (channel * grid.slabs + index) * grid.rows * grid.width, now.dt[channel]
    for y in range(grid.rows):
        u, rate = at(now.u, start + y * grid.width), at(now.rate, start + y * grid.width)
        for x in range(0, grid.width, LANES):
            values = load_some(u, x, grid.width - x)
            if dt != 0:
                values += load_some(rate, x, grid.width - x) * dt
            place = channel, (index * grid.rows + y) * grid.width + x, grid.width - x
            values = with_holes(values, np.nan, grid.mask, place)
            store(slab, grid.origin + y * grid.pitch + x, values)
    replicate_borders(slab, grid)


@kernel
def _flat_pass(
    start: int, stop: int, stiffest: NDArray, images: tuple, job: tuple, grid: Grid
) -> None:
    (new, now, u0), (scheme, table_row, channels) = images, job
    scratch = aligned_zeros(ring_size(grid), u0)
    ring = at(scratch, 0)
    members = 1 if grid.coupled is None else grid.members
    for unit in range(start, stop):
        leader, index = channels[unit // grid.slabs * members], unit % grid.slabs
        first, numbers = unit == start or index == 0, _read_step(scheme, at(table_row, 0), leader)
        for slab in range(max(index - 1, 0) if first else index + 1, min(index + 2, grid.slabs)):
            for member in range(members):
                _pad_iterate(ring_slab(ring, member, slab, grid), now, leader + member, slab, grid)
        largest = splat(u0, 0)
        for y in range(grid.rows):
            keys, axes = begin_row(ring, (index, y), first, numbers[0], grid)
            offset = (index * grid.rows + y) * grid.width
            for member in range(members):
                row, channel = (ring_row(ring, member, index, y, grid), keys, axes), leader + member
                k = channel * grid.slabs * grid.rows * grid.width + offset
                for x in range(0, grid.width, LANES):
                    count = grid.width - x
                    noisy = load_some(at(u0, k), x, count) if numbers[2] != 0 else splat(u0, 0)
                    place = channel, offset + x, count
                    u, rate, stiffness = _terms(scheme, numbers, row, x, (noisy, place), grid)
                    store_some(at(new.u, k), x, with_holes(u, 0, grid.mask, place), count)
                    store_some(at(new.rate, k), x, with_holes(rate, 0, grid.mask, place), count)
                    stiffness = with_holes(stiffness, 0, grid.mask, place)
                    largest = larger_magnitude(largest, first_lanes(stiffness, count))
                if members > 1 or y == grid.rows - 1:
                    largest = larger_magnitude(largest, stiffest[channel, index])
                    stiffest[channel, index], largest = lane_magnitude(largest), splat(u0, 0)
    keep_alive(scratch)


@kernel
def _settle(start: int, stop: int, changes: NDArray, now: _Pending, slabs: int, area: int) -> None:
    """Add the pending change to `u` itself."""
    for unit in range(start, stop):
        u, rate, dt = at(now.u, unit * area), at(now.rate, unit * area), now.dt[unit // slabs]
        largest = splat(u, 0)
        for x in range(0, area if dt != 0 else 0, LANES):
            delta = load_some(rate, x, area - x) * dt
            store_some(u, x, load_some(u, x, area - x) + delta, area - x)
            largest = larger_magnitude(largest, delta)
        at(changes, unit)[0] = lane_magnitude(largest)


def _flat_steps(
    u: NDArray, u0: NDArray, scheme: _FaceScheme, table: NDArray, launch: Launch, grid: Grid
) -> Outcome:
    """It never overwrites `u`, which the caller needs if a given Δt turns out too long."""
    channels = active_channels(u, launch)
    by_slab = np.zeros((len(scheme.scale), grid.slabs), u.dtype)
    now, least = _Pending(u, u, np.zeros(len(by_slab), u.dtype)), np.empty(len(table), u.dtype)
    fresh = launch._replace(overwrite=False)
    buffers = [_Pending(target_for(u, fresh), np.empty_like(u), now.dt.copy()) for _ in table[:2]]
    for step, numbers in enumerate(table):
        new = buffers[step % 2]
        job, units = (scheme, numbers, channels), len(channels) // grid.members * grid.slabs
        by_slab[:] = _LEAST_STIFFNESS
        pool.run(_flat_pass, units, u.size, by_slab, (new, now, u0), job, grid)
        new.dt[channels] = dt = np.fmin(1 / by_slab.max(1)[channels], numbers[2])
        now, least[step] = new, dt.min()
    pool.run(_settle, by_slab.size, u.size, by_slab, now, grid.slabs, grid.rows * grid.width)
    change = largest_by_image(by_slab.max(1), u)
    return Outcome(torch.from_numpy(now.u), change, time_steps=torch.from_numpy(least))


def _rows_of(number: Scaled, u: NDArray) -> NDArray:
    if number.values is None:
        return np.ones((u.shape[0] * u.shape[1], 1), u.dtype)
    return to_arrays(number.values)[0]


def run(
    images: tuple[Tensor, Tensor], description: Explicit, steps: int, launch: Launch, _: None
) -> Outcome:
    """Some steps from `images = (u, u0)`."""
    (law, scale), lam, flat, pace = description
    u, u0, table = to_arrays(*images, table_of((scale.factor, lam.factor, pace), steps, images[0]))
    scales = _rows_of(scale, u)
    even = scales.shape[1] == 1
    if even and launch.coupled:
        even = not np.ptp(scales.reshape(len(u), -1), 1).any()
    scheme = _FaceScheme(int(law), even, scales, _rows_of(lam, u))
    with launch_grid(u.shape, launch) as grid:
        if flat:
            return _flat_steps(u, u0, scheme, table, launch, grid)
        job = sweep.Sweep(target_for(u, launch), u, u0, scheme, table)
        change = sweep.advance(job, active_channels(u, launch), grid)
    return Outcome(torch.from_numpy(job.out), largest_by_image(change, u))


KERNEL = Kernel(run, forms=(Form.MASKED, Form.COUPLED))
