"""The order of slices in space, where a scan may pass the same places several times."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")


def in_rounds(items: Sequence[Item], heights: Sequence[float]) -> tuple[list[list[Item]], float]:
    """Each pass over the places, from the end where the items start, and the step between places.

    The step is 0 if there is one place. Where a place lacks a visit, the last rounds are shorter.
    """
    visits = defaultdict(list)
    for item, height in zip(items, heights, strict=True):
        visits[height].append(item)
    places = sorted(visits, reverse=heights[0] > heights[-1])
    rounds = [
        [visits[at][turn] for at in places if turn < len(visits[at])]
        for turn in range(max(map(len, visits.values())))
    ]
    return rounds, float(np.median(np.abs(np.diff(places)))) if places[1:] else 0.0
