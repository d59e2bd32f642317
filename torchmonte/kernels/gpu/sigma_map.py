"""A noise law at each pixel: `exp(curve(blurred image) + rows · columns)`.

`noise.maps._render` has the definition. A program takes a tile, whose rows may be of two slices.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Tensors
from .elementary import asinh, clamp
from .jit import kernel

ROWS, COLUMNS = 8, 32


@triton.jit
def _blurred_down(
    p: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor, BLUR: tl.constexpr
) -> tl.tensor:
    centre = tl.load(p)
    change = tl.zeros_like(centre)
    for k in tl.static_range(len(BLUR)):
        other = tl.minimum(tl.maximum(y + (k - len(BLUR) // 2), 0), height - 1)
        change += BLUR[k] * (tl.load(p + (other - y) * width) - centre)
    return centre + change


@kernel()
def sigma_map_kernel(
    out: tl.tensor,
    planes: tl.tensor,
    scale: tl.tensor,
    curve: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    lines: tl.tensor,
    slices: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    KNOTS: tl.constexpr,
    TERMS: tl.constexpr,
    BLUR: tl.constexpr,
    SPACING: tl.constexpr,
    LARGEST: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(width, COLUMNS)
    line = program // tiles * ROWS + tl.arange(0, ROWS)[:, None]
    x = program % tiles * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    live = (line < lines) & (x < width)
    line, x = tl.minimum(line, lines - 1), tl.minimum(x, width - 1)
    y, image, row = line % height, line // height // slices, planes + line * width

    centre = _blurred_down(row + x, y, height, width, BLUR)
    change = tl.zeros_like(centre)
    for k in tl.static_range(len(BLUR)):
        other = tl.minimum(tl.maximum(x + (k - len(BLUR) // 2), 0), width - 1)
        change += BLUR[k] * (_blurred_down(row + other, y, height, width, BLUR) - centre)
    origin, unit = tl.load(scale + 2 * image), tl.load(scale + 2 * image + 1)
    knots = clamp(asinh((centre + change - origin) / unit) / SPACING + 1, 0, float("inf"))

    curve += image * KNOTS
    left = tl.where(knots < KNOTS - 2, knots, KNOTS - 2).to(tl.int32)  # NaN too stays in bounds
    value = tl.load(curve + left)
    value += (tl.load(curve + left + 1) - value) * clamp(knots - left, 0, 1)
    last_slope = clamp(tl.load(curve + KNOTS - 1) - tl.load(curve + KNOTS - 2), 0, SPACING)
    value += last_slope * clamp(knots - (KNOTS - 1), 0, float("inf"))
    field, column = tl.zeros_like(value), columns + x
    for k in tl.static_range(TERMS):
        field += tl.load(rows + line * TERMS + k) * tl.load(column)
        column += width
    tl.store(out + line * width + x, tl.exp(value + clamp(field, -LARGEST, LARGEST)), mask=live)


def render(
    inputs: Tensors, blur: tuple[float, ...], knot_spacing: float, largest_field: float
) -> Tensor:
    x, scale, curve, rows, columns = (t.contiguous() for t in inputs)
    out, lines = torch.empty_like(x), x.shape[:3].numel()
    numbers = curve.shape[1], len(columns), blur, knot_spacing, largest_field, ROWS, COLUMNS
    with torch.cuda.device_of(x):
        launch = sigma_map_kernel[(triton.cdiv(lines, ROWS) * triton.cdiv(x.shape[3], COLUMNS),)]
        launch(out, x, scale, curve, rows, columns, lines, *x.shape[1:], *numbers)
    return out


KERNEL = Kernel(render)
