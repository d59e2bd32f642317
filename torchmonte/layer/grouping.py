"""Running a batch in groups of whole images, so that a scheme's temporaries stay bounded."""

import math
from collections.abc import Callable

from torch import Tensor

from ..core import memory
from .evolution import Evolution, blank_like

#: A run on images, their sigma and their mask.
BatchRun = Callable[[Tensor, Tensor | None, Tensor | None], Evolution]


def group_by_group(
    run: BatchRun, x: Tensor, sigma: Tensor | None, mask: Tensor | None
) -> Evolution:
    """Hand `run` as many images as the free memory holds. `sigma` and `mask` have all the axes."""
    count, channels, *sizes = x.shape
    colour_pixels = math.ceil(channels / 3) * math.prod(sizes)
    whole: Evolution | None = None

    def run_group(group: slice) -> None:
        nonlocal whole
        if group == slice(0, count):
            whole = run(x, sigma, mask)
            return
        own = run(x[group], _share(sigma, group), _share(mask, group))
        whole = whole or blank_like(own, x)
        for name, target in vars(whole).items():
            if target is not None:
                target[group] = getattr(own, name)

    memory.in_groups(run_group, count, memory.pixels_at_once(x.device) // colour_pixels)
    assert whole is not None
    return whole


def _share(field: Tensor | None, group: slice) -> Tensor | None:
    return field if field is None or len(field) == 1 else field[group]
