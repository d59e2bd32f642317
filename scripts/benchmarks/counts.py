"""Launches and peak memory of the GPU path, counted on the meta device. They are not timings."""

import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmonte as tm
from torchmonte.core import memory
from torchmonte.kernels import registry, self_check

from .measure import report

_ALLOCATIONS = ("empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view")


class Tally(TorchDispatchMode):
    """Counts the operations that would launch something, and the bytes that are alive."""

    def __init__(self) -> None:
        super().__init__()
        self.launches: Counter[str] = Counter()
        self.alive: dict[int, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, func: Any, _: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        if func.is_view:
            return result
        tensors = [x for x in tree_leaves(result) if isinstance(x, Tensor) and x.is_meta]
        self.launches[name] += bool(tensors) and name not in _ALLOCATIONS
        for storage in (tensor.untyped_storage() for tensor in tensors):
            if id(storage) not in self.alive:
                self.alive[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.alive.pop, id(storage))
        self.peak = max(self.peak, sum(self.alive.values()))
        return result


@contextmanager
def as_on_a_gpu() -> Iterator[Tally]:
    """Meta tensors take the eager CUDA path, whose Triton launches are counted and not run."""
    from triton import JITFunction

    tally = Tally()

    def count(kernel: JITFunction, *_: Any, **__: Any) -> None:
        tally.launches[kernel.__name__] += 1

    with ExitStack() as stack:
        stack.enter_context(tally)
        for owner, name, stand_in in (
            (JITFunction, "run", count),
            (registry, "_device_kind", lambda _: "cuda"),
            (self_check, "passes", lambda *_: True),
            (torch._C, "_len_torch_dispatch_stack", lambda: 0),  # the tally is no tracer
        ):
            stack.enter_context(mock.patch.object(owner, name, stand_in))
        yield tally


def tally_of(layer: tm.Denoiser, *shape: int) -> Tally:
    """One call, with its backward pass if the layer learns. The input counts as memory too."""
    layer = layer.to("meta")
    with as_on_a_gpu() as tally:
        result = layer(torch.empty(shape, device="meta"), 0.1)
        if result.requires_grad:
            result.sum().backward()
    return tally


def run() -> None:
    fast = partial(tm.LearnedMONTE.pretrained, "fast", learnable=False)
    groups = 64 * 512**2 // memory.MOST_PIXELS
    work: list[tuple[str, Callable[[], tm.Denoiser], tuple[int, ...], int, int, float]] = [
        (
            "MONTE training",
            partial(tm.MONTE, steps=8, learnable=True),
            (16, 3, 256, 256),
            1,
            150,
            0.3,
        ),
        (f"fast, in each of {groups} groups", fast, (64, 3, 512, 512), groups, 80, 2),
        ("END", tm.END, (1, 1, 4000, 6000), 1, 60, 2.5),
    ]
    for name, build, shape, parts, launches, gigabytes in work:
        tally = tally_of(build(), *shape)
        title = f"{name}, {'×'.join(map(str, shape))}"
        report(f"{title}, count of launches", tally.launches.total() / parts, "", most=launches)
        report("  count of bytes at the peak", tally.peak / 1e9, " GB", most=gigabytes)
