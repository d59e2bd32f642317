"""A noise law at each pixel: `exp(curve(blurred image) + rows · columns)`, a row at a time.

`noise.maps` has the definition. The curve is summed as ramps, one for each knot, so that no lane
has to look anything up.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..rules import Tensors
from . import pool
from .arrays import to_arrays
from .jit import Pointer, at, inline, keep_alive, kernel
from .memory import load, load_some, store, store_some
from .vector import LANES, LN2, Vector, exp2, log2, maximum, sign, splat, sqrt

# Far beyond the last knot, and far from overflow when it is squared.
_FARTHEST = 1e18


class Law(NamedTuple):
    scale: NDArray  #: (N, 2): the origin and the unit of brightness
    first: NDArray  #: (N,): σ at the first knot
    slopes: NDArray  #: (N, knots): the rise of log σ from each knot to the next
    rows: NDArray  #: (N, D, H, terms)
    columns: NDArray  #: (terms, W)
    blur: NDArray
    knot_spacing: float
    largest_field: float


@inline
def _between(x: Vector, low: float, high: float) -> Vector:
    return -maximum(-high, -maximum(low, x))


@inline
def _blur_down(line: Pointer, plane: Pointer, y: int, shape: tuple, blur: NDArray) -> None:
    """Row y, blurred across rows, with its ends repeated as far as the blur reaches."""
    (height, width), radius = shape, len(blur) // 2
    for x in range(0, width, LANES):
        centre, change = load_some(plane, y * width + x, width - x), splat(line, 0)
        for k in range(len(blur)):
            other = min(max(y + k - radius, 0), height - 1) * width + x
            change += (load_some(plane, other, width - x) - centre) * blur[k]
        store(line, radius + x, centre + change)
    for k in range(radius):
        line[k], line[radius + width + k] = line[radius], line[radius + width - 1]


@inline
def _curve(value: Vector, image: int, law: Law) -> Vector:
    t = _between((value - law.scale[image, 0]) / law.scale[image, 1], -_FARTHEST, _FARTHEST)
    knots = sign(t) * log2(abs(t) + sqrt(t * t + 1)) * (LN2 / law.knot_spacing) + 1
    last = law.slopes.shape[1] - 1
    total = maximum(0, knots - last) * law.slopes[image, last]
    for k in range(last):
        total += _between(knots - k, 0, 1) * law.slopes[image, k]
    return total


@kernel
def _render(start: int, stop: int, out: NDArray, x: NDArray, law: Law) -> None:
    _, slices, height, width = x.shape
    terms, radius = len(law.columns), len(law.blur) // 2
    scratch = np.zeros(width + len(law.blur) + LANES, x.dtype)
    line = at(scratch, 0)
    for unit in range(start, stop):
        plane, y = divmod(unit, height)
        image, row = plane // slices, at(law.rows, unit * terms)
        _blur_down(line, at(x, plane * height * width), y, (height, width), law.blur)
        for first in range(0, width, LANES):
            centre, change, field = load(line, first + radius), splat(x, 0), splat(x, 0)
            for k in range(len(law.blur)):
                change += (load(line, first + k) - centre) * law.blur[k]
            for k in range(terms):
                field += load_some(at(law.columns, k * width), first, width - first) * row[k]
            field = _between(field, -law.largest_field, law.largest_field)
            sigma = exp2((_curve(centre + change, image, law) + field) * (1 / LN2))
            store_some(at(out, unit * width), first, sigma * law.first[image], width - first)
    keep_alive(scratch)


def render(
    inputs: Tensors, blur: tuple[float, ...], knot_spacing: float, largest_field: float
) -> Tensor:
    x, scale, curve, rows, columns = to_arrays(*inputs)
    slopes = np.diff(curve)
    slopes = np.concatenate([slopes, slopes[:, -1:].clip(0, knot_spacing)], 1)
    numbers = np.array(blur, x.dtype), knot_spacing, largest_field
    law, out = Law(scale, np.exp(curve[:, 0]), slopes, rows, columns, *numbers), np.empty_like(x)
    pool.run(_render, x.size // x.shape[3], x.size, out, x, law)
    return torch.from_numpy(out)


KERNEL = Kernel(render)
