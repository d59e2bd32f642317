"""Making a pyramid's level from the one before, by the means of its pixels."""

import math
from typing import Any

import numpy as np

from torchmonte.files.dtypes import cast
from torchmonte.files.stores.images import slabs

_VALUES_AT_ONCE = 2**22


def _edges(size: int, count: int) -> np.ndarray:
    """Where each of `count` pixels starts among `size`, and where the last one ends."""
    # Makers round an odd size up or down. Powers of two are the likeliest factors.
    factors = (1, 2, 4, 8, 16, round(size / count))
    factor = next((f for f in factors if f and count in (size // f, -(-size // f))), size / count)
    return np.minimum(np.floor(np.arange(count + 1) * factor).astype(int), size)


def reduce_into(level: Any, finer: Any) -> None:
    """NaN counts for nothing, unless a pixel covers nothing else."""
    if len(level.shape) != len(finer.shape) or any(map(int.__gt__, level.shape, finer.shape)):
        raise ValueError(
            f"a pyramid's level of shape {level.shape} follows one of {finer.shape}; list the "
            "levels from the largest to the smallest"
        )
    if not math.prod(level.shape):
        return
    edges = list(map(_edges, finer.shape, level.shape))
    most = max(1, _VALUES_AT_ONCE * math.prod(level.shape) // math.prod(finer.shape))
    for box in slabs(level.shape, level.chunks, most):
        own = [along[span.start : span.stop + 1] for along, span in zip(edges, box, strict=True)]
        values = finer[tuple(slice(int(along[0]), int(along[-1])) for along in own)]
        count = ~np.isnan(values)
        total, wide = np.where(count, values, 0), np.result_type(values.dtype, np.float64)
        for axis, along in enumerate(own):
            if len(along) - 1 < total.shape[axis]:
                total = np.add.reduceat(total, along[:-1] - along[0], axis, wide)
                count = np.add.reduceat(count, along[:-1] - along[0], axis, np.int32)
        with np.errstate(invalid="ignore"):
            means = total / count
        level[box] = means > 0.5 if level.dtype.kind == "b" else cast(means, level.dtype)
