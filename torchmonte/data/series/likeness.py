"""Whether the planes of a stack plainly show one scene."""

from typing import Any

import numpy as np
from torch import Tensor

from ...core.ranges import as_signed, as_unsigned
from ...kernels.tracing import is_eager

_FEWEST_PLANES, _PAIRS = 6, 7
_SIDE, _CELL, _FEWEST_CELLS = 256, 8, 8  # of the window, and of the cells that average its noise
# Set by eye: real movies and cubes gave 0.3 to 0.96, and unrelated pictures under 0.1.
_ALIKE = 0.25
# Slices this share of the depth apart, and at least so many, agree that well only if it is none.
# Real volumes gave up to 0.47.
_FAR, _FEWEST_APART, _PLAINLY = 1 / 3, 5, 0.55


def _agreement(planes: Any, lag: int) -> float:
    """From −1 to 1: how the detail of (M, H, W) planes agrees, in the middle of a few pairs."""
    cell = min(_CELL, min(planes.shape[1:]) // _FEWEST_CELLS)
    if len(planes) <= lag or not cell:
        return 0.0
    rows, columns = (min(size, _SIDE) // cell for size in planes.shape[1:])
    top, left = (max(0, size - _SIDE) // 2 for size in planes.shape[1:])
    starts = np.linspace(0, len(planes) - 1 - lag, _PAIRS).astype(int).tolist()
    chosen = starts + [k + lag for k in starts]
    window = chosen, slice(top, top + rows * cell), slice(left, left + columns * cell)
    if isinstance(planes, Tensor):
        pairs: Any = as_unsigned(as_signed(planes)[window], planes.dtype).real
    else:
        pairs = planes[window].real
    if isinstance(pairs, Tensor):
        if not is_eager(pairs):  # NumPy cannot see into a transformed call
            return 0.0
        pairs = pairs.detach().cpu().double().numpy()
    with np.errstate(all="ignore"):  # holes and flat planes give NaN, which is not alike
        cells = pairs.astype(float).reshape(2, _PAIRS, rows, cell, columns, cell).mean((3, 5))
        # Signs of curvature, so that neither shared shading nor a hot pixel decides.
        details = (np.nan_to_num(np.sign(np.diff(cells, 2, axis))) for axis in (2, 3))
        shares = [(one * other).sum((1, 2)) / np.abs(one).sum((1, 2)) for one, other in details]
    return float(np.median(np.abs(np.nan_to_num(shares)), 1).max())


def are_one_scene(planes: Any, fewest: int = _FEWEST_PLANES) -> bool:
    """Whether neighbouring planes share their detail."""
    return len(planes) >= fewest and _agreement(planes, 1) > _ALIKE


def is_no_volume(data: Any) -> bool:
    """Whether the same detail runs all along the first or the last of three axes."""
    turned = np.moveaxis(data, 2, 0) if isinstance(data, np.ndarray) else data.movedim(2, 0)
    return any(
        _agreement(planes, max(_FEWEST_APART, int(_FAR * len(planes)))) > _PLAINLY
        for planes in (data, turned)
    )
