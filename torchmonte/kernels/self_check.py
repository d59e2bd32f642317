"""A kernel is trusted on a device only once it has matched plain torch there."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch
from torch import Tensor

from . import compiling
from .tracing import recording

_NOTICE = "note: compiling and checking kernels for this GPU, which can take a minute at first"
_SECONDS_UNSAID = 2.0
_passed: dict[tuple, bool] = {}


def is_out_of_memory(error: BaseException) -> bool:
    # On the CPU and on Apple's GPUs, and from Triton, it is a plain RuntimeError.
    is_worded_so = any(words in str(error) for words in ("out of memory", "can't allocate memory"))
    return is_worded_so or isinstance(error, torch.OutOfMemoryError | MemoryError)


@contextmanager
def _own_autograd() -> Iterator[None]:
    """A trial takes gradients even inside an operator, and a checkpoint must not see them."""
    with (
        torch.inference_mode(False),
        recording(),
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved),
        torch.no_grad(),
    ):
        yield


@cache  # once is enough
def _announce() -> None:
    compiling.logger.warning(_NOTICE)


@contextmanager
def _announced_if_slow() -> Iterator[None]:
    """Triton does not tell beforehand whether it finds a kernel in its cache."""
    timer = threading.Timer(_SECONDS_UNSAID, _announce)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def passes(name: str, like: Tensor, trial: Callable[[Tensor], tuple[Tensor, Tensor]]) -> bool:
    """Run the trial once for each device, dtype and number of axes; warn if it fails.

    A trial that is a `partial` with a keyword `form` is run once for each form, so that no call
    waits for the compilation of a form that it does not use.
    """
    key = name, like.device, like.dtype, like.ndim, getattr(trial, "keywords", {}).get("form")
    if key not in _passed:
        shape = (2, 1, 3, 5, 7) if like.ndim == 5 else (2, 1, 5, 7)
        try:
            with _own_autograd(), _announced_if_slow():
                sample = torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu")
                torch.testing.assert_close(*trial(sample.to(like)), rtol=1e-4, atol=1e-4)
        except Exception as error:  # a compiler or a driver can raise anything
            if is_out_of_memory(error):
                return False  # no fault of the kernel, so the next call tries again
            _passed[key] = False
            warnings.warn(
                f"the {name} kernel failed its self-check on {like.device}, so plain torch "
                f"is used instead: {error}",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            _passed[key] = True
    return _passed[key]


def failures() -> list[str]:
    """The kernels that have failed so far."""
    return sorted({key[0] for key, passed in _passed.items() if not passed})
