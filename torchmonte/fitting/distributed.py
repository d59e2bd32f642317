"""Data-parallel fitting under torchrun."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..core import ranks
from ..core.ranks import joined

T = TypeVar("T")


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    if not (device.type == "cuda" and dist.is_available() and dist.is_torchelastic_launched()):
        with ranks.process_group("gloo"):
            yield
        return
    torch.cuda.set_device(device)
    # NCCL refuses two ranks on one GPU.
    is_shared = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > torch.cuda.device_count()
    with ranks.process_group("gloo" if is_shared else "nccl"), warnings.catch_warnings():
        # cuDNN's gradient of a 1×1 convolution has other strides, but only on axes of length 1.
        warnings.filterwarnings("ignore", "Grad strides do not match")
        yield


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
