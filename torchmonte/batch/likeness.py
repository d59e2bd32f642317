"""Whether pages that go one by one plainly show one scene."""

import numpy as np

_FEWEST_PAGES, _PAIRS = 6, 7
_SIDE, _CELL, _FEWEST_CELLS = 256, 8, 8  # of the window, and of the cells that average its noise
# Set by eye: real movies and cubes gave 0.3 to 0.96, and unrelated pictures under 0.1.
_ALIKE = 0.25


def are_one_scene(colour: np.ndarray) -> bool:
    """Whether neighbouring pages share their detail, in the middle of a few of them."""
    cell = min(_CELL, min(colour.shape[2:]) // _FEWEST_CELLS)
    if len(colour) < _FEWEST_PAGES or not cell:
        return False
    rows, columns = (min(size, _SIDE) // cell for size in colour.shape[2:])
    top, left = (max(0, size - _SIDE) // 2 for size in colour.shape[2:])
    starts = np.linspace(0, len(colour) - 2, _PAIRS).astype(int)
    window = colour[:, 0, top : top + rows * cell, left : left + columns * cell]
    pairs = window[np.stack([starts, starts + 1])].real.astype(float)
    with np.errstate(all="ignore"):  # holes and flat pages give NaN, which is not alike
        cells = pairs.reshape(2, _PAIRS, rows, cell, columns, cell).mean((3, 5))
        # Signs of curvature, so that neither shared shading nor a hot pixel decides.
        detail = np.nan_to_num(np.sign(np.diff(cells, 2)))
        agreement = (detail[0] * detail[1]).sum((1, 2)) / np.abs(detail[0]).sum((1, 2))
    return bool(np.median(np.nan_to_num(agreement)) > _ALIKE)
