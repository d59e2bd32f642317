"""Whether pages that go one by one plainly show one scene."""

import numpy as np

_FEWEST_PAGES, _PAIRS = 6, 7
_SIDE, _CELL, _FEWEST_CELLS = 256, 4, 8  # of the window, and of the cells that average its noise
_ALIKE = 0.25


def are_one_scene(colour: np.ndarray) -> bool:
    """Whether neighbouring pages share their detail, in the middle of a few of them."""
    rows, columns = (min(size, _SIDE) // _CELL for size in colour.shape[2:])
    if len(colour) < _FEWEST_PAGES or min(rows, columns) < _FEWEST_CELLS:
        return False
    top, left = (max(0, size - _SIDE) // 2 for size in colour.shape[2:])
    starts = np.linspace(0, len(colour) - 2, _PAIRS).astype(int)
    window = colour[:, 0, top : top + rows * _CELL, left : left + columns * _CELL]
    pairs = window[np.stack([starts, starts + 1])].real.astype(float)
    with np.errstate(all="ignore"):  # holes and flat pages give NaN, which is not alike
        cells = pairs.reshape(2, _PAIRS, rows, _CELL, columns, _CELL).mean((3, 5))
        # Signs of curvature, so that neither shared shading nor a hot pixel decides.
        detail = np.nan_to_num(np.sign(np.diff(cells, 2)))
        agreement = (detail[0] * detail[1]).sum((1, 2)) / np.abs(detail[0]).sum((1, 2))
    return bool(np.median(np.nan_to_num(agreement)) > _ALIKE)
