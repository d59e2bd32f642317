"""Data-parallel fitting under torchrun."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


def joined() -> bool:
    return dist.is_available() and dist.is_initialized()


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the ranks that torchrun started, unless the caller has done so."""
    if joined() or not (dist.is_available() and dist.is_torchelastic_launched()):
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield
    finally:
        dist.destroy_process_group()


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
