"""From the outlines and energies of blocks to what the estimator's network sees of them.

`noise.blocks.features_of` has the definition.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from .elementary import asinh, clamp, ratio
from .jit import kernel

BLOCK = 128


@triton.jit
def _cell(
    fine: tl.tensor, n: tl.tensor, row: tl.constexpr, column: tl.constexpr, LEAST: tl.constexpr
) -> tl.tensor:
    """Of the 4×4 table of bands, which follows the outline and lacks its first entry."""
    return tl.load(fine + (6 + 4 * row + column) * n) + LEAST


@triton.jit
def _store_energy(
    out: tl.tensor, energy: tl.tensor, detail: tl.tensor, live: tl.tensor, LEAST: tl.constexpr
) -> None:
    tl.store(out, tl.log((energy + LEAST) / detail) / 2, mask=live)


@kernel()
def block_features_kernel(
    out: tl.tensor,
    fine: tl.tensor,
    coarse: tl.tensor,
    on_grid: tl.tensor,
    total: tl.tensor,
    n: tl.tensor,
    LEAST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    wanted = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    i, live = tl.minimum(wanted, total - 1), wanted < total
    image, block = i // n, i % n
    out += image * 29 * n + block
    fine += image * 22 * n + block
    coarse += image * 13 * n + block

    detail = _cell(fine, n, 1, 1, LEAST) / 4
    for row in tl.static_range(4):
        for column in tl.static_range(4):
            if row > 1 or column > 1:
                detail += _cell(fine, n, row, column, LEAST) / 16
    for k in tl.static_range(3):
        _store_energy(out + k * n, _cell(fine, n, k + 1, k + 1, LEAST), detail, live, LEAST)
    pair = out + 3 * n
    for row in tl.static_range(3):
        for column in tl.static_range(row + 1, 4):
            a, b = _cell(fine, n, row, column, LEAST), _cell(fine, n, column, row, LEAST)
            _store_energy(pair, tl.minimum(a, b), detail, live, LEAST)
            _store_energy(pair + n, tl.maximum(a, b), detail, live, LEAST)
            pair += 2 * n
    zoom = clamp(ratio(tl.load(coarse + n), tl.load(fine + n)), 0, 1e3)
    for k in tl.static_range(6):
        wider = 4 * zoom * zoom * tl.load(coarse + (7 + k) * n)
        _store_energy(out + (15 + k) * n, wider, detail, live, LEAST)
    slope, twist = tl.load(fine + 5 * n), tl.load(fine + 6 * n)
    _store_energy(out + 21 * n, slope * slope, detail, live, LEAST)
    _store_energy(out + 22 * n, twist * twist / 2, detail, live, LEAST)
    _store_energy(out + 23 * n, tl.zeros_like(detail) + 1 / 25, detail, live, LEAST)

    variance = detail + (_cell(fine, n, 0, 1, LEAST) + _cell(fine, n, 1, 0, LEAST)) / 32
    between, skew = tl.load(fine + 2 * n), tl.load(fine + 4 * n) / (variance * tl.sqrt(variance))
    tl.store(out + 24 * n, tl.load(on_grid + block), mask=live)
    tl.store(out + 25 * n, 4 * between - 3, mask=live)
    tl.store(out + 26 * n, tl.where(between > 0.96, 1.0, -1.0), mask=live)
    tl.store(out + 27 * n, 8 * tl.load(fine + 3 * n) - 4, mask=live)
    tl.store(out + 28 * n, asinh(skew), mask=live)


def run(fine: Tensor, coarse: Tensor, on_grid: Tensor, least: float) -> Tensor:
    count, _, n = fine.shape
    out, inputs = fine.new_empty(count, 29, n), (t.contiguous() for t in (fine, coarse, on_grid))
    with torch.cuda.device_of(fine):
        launch = block_features_kernel[(triton.cdiv(count * n, BLOCK),)]
        launch(out, *inputs, count * n, n, least, BLOCK)
    return out


KERNEL = Kernel(run)
