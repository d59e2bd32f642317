"""The operators along one row of pixels: the code that every scheme's kernel shares.

A channel of an image is a stack of *slabs*: rows in 2D, planes in 3D. Kernels see all data as
(channels, slabs, rows, width), with one row to a slab in 2D, and sweep down the slabs. They keep
the three slabs around the current one in a *ring*, with replicated borders, and the last *keys*
across each axis, so that every face is computed once. A row's keys have a loop of their own: the
processor overlaps the turns of two short loops, but waits for the square roots of one long one.

Coupled channels are the *members* of a group, which has three slabs for each and one set of keys.
Without a mask or coupling, those fields of the `Grid` are None. Numba drops a branch that tests an
argument for None before it compiles, so the plain forms do not pay for the others.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..schemes import Launch
from .jit import Pointer, at, inline
from .masks import Mask, as_mask, with_holes
from .memory import store
from .operators import Ccad, Faces, floor_of, key_of, weight_at_pixel, west_share
from .vector import Vector, or_else
from .wide import LANES, load, load_some, splat


class Grid(NamedTuple):
    """The layout of a padded slab, and `1/h²` along the width, across slabs and across rows."""

    slabs: int
    rows: int
    width: int
    volume: bool
    pitch: int
    origin: int
    size: int
    metric: tuple[float, float, float]
    members: int = 1
    coupled: bool | None = None
    mask: Mask | None = None


def make_grid(shape: tuple[int, ...], spacing: tuple[float, ...]) -> Grid:
    """The grid for a (B, C, H, W) or (B, C, D, H, W) shape."""
    volume = len(spacing) == 3
    rows, width = shape[3] if volume else 1, shape[-1]
    pitch = (width // LANES + 2) * LANES
    metric = spacing[-1] ** -2, spacing[0] ** -2, spacing[1] ** -2 if volume else 0.0
    origin, size = LANES + pitch * volume, pitch * (rows + 2 * volume)
    return Grid(shape[2], rows, width, volume, pitch, origin, size, metric)


@contextmanager
def launch_grid(shape: tuple[int, ...], launch: Launch) -> Iterator[Grid]:
    """The grid with the launch's mask and coupling, which lasts as long as the block."""
    members, coupled = (shape[1], True) if launch.coupled else (1, None)
    with as_mask(launch.mask, shape) as mask:
        yield make_grid(shape, launch.spacing)._replace(members=members, coupled=coupled, mask=mask)


@inline
def is_plain(grid: Grid) -> bool:
    """Whether it is an image with pixels of size 1."""
    return not grid.volume and grid.metric[0] == 1 and grid.metric[1] == 1


@inline
def as_plain(grid: Grid) -> Grid:
    """A plain grid, said in constants. Code compiled for it has no tests or factors left."""
    slabs, _, width, _, pitch, _, _, _, members, coupled, mask = grid
    members, metric = 1 if coupled is None else members, (1.0, 1.0, 0.0)
    return Grid(slabs, 1, width, False, pitch, LANES, pitch, metric, members, coupled, mask)


def as_slabs(array: NDArray, grid: Grid) -> NDArray:
    return array.reshape(-1, grid.slabs, grid.rows, grid.width)


@inline
def aligned_zeros(length: int, like: NDArray) -> NDArray:
    """Scratch that starts on a cache line, and can be read a vector past its end."""
    scratch = np.zeros(length + 3 * LANES, like.dtype)
    return scratch[np.int64(-np.int64(scratch.ctypes.data) % 64) // scratch.itemsize :]


@inline
def replicate_borders(slab: Pointer, grid: Grid) -> None:
    for y in range(grid.rows):
        row = at(slab, grid.origin + y * grid.pitch - 1)
        row[0], row[grid.width + 1] = row[1], row[grid.width]
    if grid.volume:
        for x in range(0, grid.pitch, LANES):
            last = grid.rows * grid.pitch + x
            store(slab, x, load(slab, grid.pitch + x))
            store(slab, last + grid.pitch, load(slab, last))


@inline
def pad_slab(slab: Pointer, source: Pointer, channel: int, index: int, grid: Grid) -> None:
    """Copy slab `index` of a channel from `source`, with NaN in the holes."""
    for y in range(grid.rows):
        for x in range(0, grid.width, LANES):
            place = channel, (index * grid.rows + y) * grid.width + x, grid.width - x
            values = load_some(source, y * grid.width + x, grid.width - x)
            values = with_holes(values, np.nan, grid.mask, place)
            store(slab, grid.origin + y * grid.pitch + x, values)
    replicate_borders(slab, grid)


@inline
def ring_size(grid: Grid) -> int:
    """Three slabs for each member, two of keys across slabs, and three rows of other keys."""
    return (3 * grid.members + 2) * grid.size + 3 * grid.pitch + LANES


@inline
def ring_slab(ring: Pointer, member: int, index: int, grid: Grid) -> Pointer:
    return at(ring, (3 * member + index % 3) * grid.size)


@inline
def ring_row(ring: Pointer, member: int, index: int, y: int, grid: Grid) -> Pointer:
    return at(ring_slab(ring, member, index, grid), grid.origin + y * grid.pitch)


@inline
def ring_axes(index: int, grid: Grid) -> tuple:
    """From slab `index` of a ring, `(offset back, offset ahead, 1/h²)` along each axis."""
    back = (max(index - 1, 0) % 3 - index % 3) * grid.size
    ahead = (min(index + 1, grid.slabs - 1) % 3 - index % 3) * grid.size
    metric = grid.metric
    return (-1, 1, metric[0]), (back, ahead, metric[1]), (-grid.pitch, grid.pitch, metric[2])


@inline
def tangent(p: Pointer, step: int, axis: tuple) -> Vector:
    """Four times the difference along `axis`, on the face between `p[0]` and `p[step]`."""
    back, ahead, _ = axis
    return (load(p, ahead) + load(p, step + ahead)) - (load(p, back) + load(p, step + back))


@inline
def _span(p: Pointer, axis: tuple) -> Vector:
    """Twice a pixel's difference along `axis`, to which a closed face adds nothing."""
    u = load(p, 0)
    return or_else(load(p, axis[1]) - u, 0) + or_else(u - load(p, axis[0]), 0)


@inline
def face_squared(
    p: Pointer, step: int, axes: tuple, floor: float, volume: bool, mask: Mask | None
) -> Vector:
    """`D² + floor` between `p[0]` and `p[step]`, across `axes[0]` and along the others."""
    normal = load(p, step) - load(p, 0)
    squared = normal * axes[0][2] * normal + floor
    if mask is not None:
        first = _span(p, axes[1]) + _span(at(p, step), axes[1])
        tangents = first * (axes[1][2] / 16) * first
        if volume:
            second = _span(p, axes[2]) + _span(at(p, step), axes[2])
            tangents += second * (axes[2][2] / 16) * second
        # A face of a hole has the whole tangent of its one valid pixel.
        return or_else(squared + tangents, 4 * tangents + floor)
    first = tangent(p, step, axes[1])
    squared += first * (axes[1][2] / 16) * first
    if volume:
        second = tangent(p, step, axes[2])
        squared += second * (axes[2][2] / 16) * second
    return squared


@inline
def face_key(
    p: Pointer, step: int, axes: tuple, operator: tuple, grid: Grid, coupled: bool | None
) -> Vector:
    floor = floor_of(operator)
    if coupled is not None:
        total = splat(p, 0)
        for member in range(grid.members):
            own = at(p, 3 * member * grid.size)
            total += face_squared(own, step, axes, floor, grid.volume, grid.mask)
        return key_of(operator, total * (1 / grid.members))
    return key_of(operator, face_squared(p, step, axes, floor, grid.volume, grid.mask))


@inline
def begin_row(ring: Pointer, place: tuple, first: bool, operator: tuple, grid: Grid) -> tuple:
    """The keys and the axes of row `place = (slab, y)`. `first` marks the first slab of a sweep.

    After a member's `ring_row`, they make the `row` that the operators take.
    """
    (index, y), coupled = place, grid.coupled
    along, across, down = ring_axes(index, grid)
    p = ring_row(ring, 0, index, y, grid)
    keys = at(ring, 3 * grid.members * grid.size)
    slab, rows = at(keys, y * grid.pitch), at(keys, 2 * grid.size)
    keys_across = at(slab, index % 2 * grid.size), at(slab, (1 - index % 2) * grid.size)
    keys_down = at(rows, y % 2 * grid.pitch), at(rows, (1 - y % 2) * grid.pitch)
    keys_along = at(rows, 2 * grid.pitch), at(rows, 2 * grid.pitch + 1)
    if first:
        for x in range(0, grid.width, LANES):
            key = face_key(at(p, x), across[0], (across, along, down), operator, grid, coupled)
            store(keys_across[0], x, key)
    if grid.volume and y == 0:
        for x in range(0, grid.width, LANES):
            key = face_key(at(p, x), down[0], (down, along, across), operator, grid, coupled)
            store(keys_down[0], x, key)
    for x in range(0, grid.width + 1, LANES):
        west = face_key(at(p, x), -1, (along, across, down), operator, grid, coupled)
        ahead = face_key(at(p, x), across[1], (across, along, down), operator, grid, coupled)
        store(keys_along[0], x, west)
        store(keys_across[1], x, ahead)
        if grid.volume:
            key = face_key(at(p, x), down[1], (down, along, across), operator, grid, coupled)
            store(keys_down[1], x, key)
    return (keys_along, keys_across, keys_down), (along, across, down)


@inline
def _direction(p: Pointer, axis: tuple, share: Vector, mask: Mask | None) -> tuple[Vector, Vector]:
    """One axis's terms of `S u/2` and of `|∇u|²`."""
    u, west, east = load(p, 0), load(p, axis[0]), load(p, axis[1])
    if mask is not None:
        west, east = or_else(west, u), or_else(east, u)
    span = east - west
    return (share * span + (u - east)) * axis[2], span * span * (axis[2] / 4)


@inline
def diffusion(row: tuple, x: int, operator: Ccad, grid: Grid) -> tuple:
    """`u`, `S u`, `|∇u|²` and the three `s_W` at the vector `x` of a row."""
    start, keys, (along, across, down) = row
    a, b = west_share(load(keys[0][0], x), load(keys[0][1], x), operator.q)
    c, d = west_share(load(keys[1][0], x), load(keys[1][1], x), operator.q)
    p, scale = at(start, x), 1 / (b * d)  # the divisions are what a step waits for
    shares = a * d * scale, c * b * scale
    first = _direction(p, along, shares[0], grid.mask)
    second = _direction(p, across, shares[1], grid.mask)
    half, gradient2, third_share = first[0] + second[0], first[1] + second[1], shares[0]
    if grid.volume:
        a, b = west_share(load(keys[2][0], x), load(keys[2][1], x), operator.q)
        third_share = a / b
        third = _direction(p, down, third_share, grid.mask)
        half, gradient2 = half + third[0], gradient2 + third[1]
    return load(p, 0), 2 * half, gradient2, (2 * shares[0], 2 * shares[1], 2 * third_share)


@inline
def _through_faces(
    row: tuple, x: int, axis: int, operator: Faces, scale2: Vector, mask: Mask | None
) -> tuple:
    """One axis's terms of `S u` and of `s_C`."""
    p, keys, (back, ahead, metric) = at(row[0], x), row[1][axis], row[2][axis]
    west = weight_at_pixel(operator, load(keys[0], x), scale2)
    east = weight_at_pixel(operator, load(keys[1], x), scale2)
    to_west, to_east = load(p, 0) - load(p, back), load(p, 0) - load(p, ahead)
    if mask is not None:
        to_west, to_east = or_else(to_west, 0), or_else(to_east, 0)
    return (west * to_west + east * to_east) * metric, (west + east) * metric


@inline
def face_diffusion(row: tuple, x: int, operator: Faces, scale2: Vector, grid: Grid) -> tuple:
    """`u`, `S u` and `s_C` at the vector `x` of a row."""
    first = _through_faces(row, x, 0, operator, scale2, grid.mask)
    second = _through_faces(row, x, 1, operator, scale2, grid.mask)
    Su, centre = first[0] + second[0], first[1] + second[1]
    if grid.volume:
        third = _through_faces(row, x, 2, operator, scale2, grid.mask)
        Su, centre = Su + third[0], centre + third[1]
    return load(row[0], x), Su, centre


@inline
def value_or_map(values: NDArray, place: tuple) -> Vector:
    """A vector of pixels, from a (channels, 1) array or a (channels, pixels) map."""
    channel, offset, count = place
    if values.shape[1] == 1:
        return splat(values, at(values, channel)[0])
    return load_some(at(values, 0), channel * values.shape[1] + offset, count)
