"""The self-check of the noise's GPU kernels, each on a small example of its own arguments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..kernels.registry import Kernel


@dataclass(frozen=True)
class NoiseTrial:
    """A `registry.Trial`. The definition runs on the CPU, where TF32 cannot blur it."""

    definition: Callable[..., Any]
    example: Callable[[torch.dtype], tuple]  #: its arguments, on the CPU
    numbers: tuple = ()  #: what the kernel takes after those
    slack: float = 1.0  #: by how much rounding may exceed the usual

    def __call__(self, kernel: Kernel, sample: Tensor) -> tuple[Any, Any]:
        arguments = self.example(sample.dtype)
        sent = tree_map_only(Tensor, lambda t: t.to(sample.device), arguments)
        both = kernel.run(*sent, *self.numbers), self.definition(*arguments)
        found, expected = tree_map_only(Tensor, lambda t: t.cpu() / self.slack, both)
        return found, expected


def draws(dtype: torch.dtype, *shape: int) -> Tensor:
    """Normal values that are the same each time, and leave the user's generator alone."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=dtype, device="cpu")


def ramps(dtype: torch.dtype) -> Tensor:
    """Two planes, whose noise grows with the brightness in one and falls in the other."""
    ramp = torch.linspace(0.1, 1, 45, dtype=dtype, device="cpu")
    return torch.stack([ramp, -ramp])[:, None, None] + 0.05 * ramp * draws(dtype, 2, 1, 37, 45)
