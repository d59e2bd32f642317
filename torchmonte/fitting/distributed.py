"""Data-parallel fitting under torchrun."""

from contextlib import AbstractContextManager
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..core import ranks
from ..core.ranks import joined

T = TypeVar("T")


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


def leaders(value: T) -> T:
    """The first rank's value, so that all decide alike."""
    box = [value]
    if joined():
        dist.broadcast_object_list(box)
    return box[0]


def anyone(value: bool) -> bool:
    """Whether it holds on any rank."""
    values = [value] * rank_and_size()[1]
    if joined():
        dist.all_gather_object(values, value)
    return any(values)
