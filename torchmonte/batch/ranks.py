"""This process's place among those that torchrun started."""

import os
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

# Ranks may finish days apart. If one dies, torchrun ends the others without this wait.
_PATIENCE = timedelta(days=20)


class Rank(NamedTuple):
    """Rank `number` of `size` takes every `size`-th image, counting those already done."""

    number: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "Rank":
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        if "RANK" not in os.environ or "WORLD_SIZE" not in os.environ:
            return cls()
        rank = cls(int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]))
        if not 0 <= rank.number < rank.size:
            raise ValueError(f"RANK={rank.number} must be from 0 to below WORLD_SIZE={rank.size}")
        return rank


def choose_device(name: str | torch.device | None) -> torch.device:
    """The device asked for, or a CUDA GPU if there is one. Ranks take turns at the GPUs."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
            gpus = max(1, torch.cuda.device_count())
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % gpus)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0].partition(". ")[0]
        raise ValueError(f"cannot use the device {name!r} ({reason}); try cpu") from error
    return device


def gather(value: Any) -> list[Any]:
    """Wait for every rank that torchrun started, and return their values."""
    if Rank.current().size == 1 or not dist.is_torchelastic_launched():
        return [value]
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        values = [None] * dist.get_world_size()
        dist.all_gather_object(values, value)
        return values
    finally:
        dist.destroy_process_group()
