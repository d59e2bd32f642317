"""The values by which a file marks pixels that hold no data."""

import math
from typing import NamedTuple

import numpy as np


class Nodata(NamedTuple):
    """The values from `low` to `high`, which are mostly the same. New holes are given `low`."""

    low: float
    high: float

    @classmethod
    def of(cls, value: float, dtype: np.dtype) -> "Nodata | None":
        """A single value as `dtype` stores it, or None if no pixel can have it."""
        if dtype.kind == "f":
            if math.isfinite(value) and abs(value) > float(np.finfo(dtype).max):
                return None
            value = float(dtype.type(value))
            return cls(value, value)
        if np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value):
            return cls(int(value), int(value))
        return None

    def marks(self, values: np.ndarray) -> np.ndarray:
        """Where `values` are holes. NaN is one, whatever the declared value."""
        return ((values >= self.low) & (values <= self.high)) | np.isnan(values)

    def avoided(self, values: np.ndarray, original: np.ndarray) -> np.ndarray:
        """`values`, with any that would be a new hole moved just clear, towards `original`."""
        clashes = self.marks(values) & ~self.marks(original)
        if not clashes.any():
            return values
        values, before = values.copy(), original[clashes]
        is_above = before > self.high
        edge = np.where(is_above, values.dtype.type(self.high), values.dtype.type(self.low))
        if values.dtype.kind == "f":
            clear = np.nextafter(edge, np.where(is_above, np.inf, -np.inf).astype(values.dtype))
        else:
            clear = np.where(is_above, edge + 1, edge - 1)
        values[clashes] = np.where(np.isnan(values[clashes]), before, clear)
        return values


NAN = Nodata(math.nan, math.nan)
