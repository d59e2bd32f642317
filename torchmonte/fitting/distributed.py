"""Data-parallel fitting under torchrun."""

from contextlib import AbstractContextManager

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..core import ranks
from ..core.ranks import joined


def process_group(device: torch.device) -> AbstractContextManager[None]:
    if device.type == "cuda" and dist.is_available() and dist.is_torchelastic_launched():
        torch.cuda.set_device(device)
    return ranks.process_group("nccl" if device.type == "cuda" else "gloo")


def rank_and_size() -> tuple[int, int]:
    return (dist.get_rank(), dist.get_world_size()) if joined() else (0, 1)


def share(module: nn.Module) -> nn.Module:
    # A learned model leaves its colour network unused on grey images, and the reverse.
    return DistributedDataParallel(module, find_unused_parameters=True) if joined() else module


def total(value: Tensor) -> float:
    """The sum over the ranks."""
    value = value.detach().clone()
    if joined():
        dist.all_reduce(value)
    return float(value)
