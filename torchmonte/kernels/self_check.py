"""A kernel is trusted on a device only once it has matched plain torch there."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

_verdicts: dict[tuple, bool] = {}


def passes(name: str, like: Tensor, trial: Callable[[Tensor], tuple[Tensor, Tensor]]) -> bool:
    """Run the trial once for each device, dtype and number of axes; warn if it fails."""
    key = name, like.device, like.dtype, like.ndim
    if key not in _verdicts:
        shape = (2, 1, 3, 5, 7) if like.ndim == 5 else (2, 1, 5, 7)
        try:
            # A trial takes gradients, whatever its caller does.
            with torch.inference_mode(False), torch.no_grad():
                sample = torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu")
                torch.testing.assert_close(*trial(sample.to(like)), rtol=1e-4, atol=1e-4)
        except Exception as error:  # a compiler or a driver can raise anything
            _verdicts[key] = False
            warnings.warn(
                f"the {name} kernel failed its self-check on {like.device}, so plain torch "
                f"is used instead: {error}",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            _verdicts[key] = True
    return _verdicts[key]


def failures() -> list[str]:
    """The kernels that have failed so far."""
    return sorted({key[0] for key, passed in _verdicts.items() if not passed})
