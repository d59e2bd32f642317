"""This process's place among those that torchrun started."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

# Ranks may finish days apart. If one dies, torchrun ends the others without this wait.
_PATIENCE = timedelta(days=20)
_groups = itertools.count()


def joined() -> bool:
    return dist.is_available() and dist.is_initialized()


class Rank(NamedTuple):
    """Rank `number` of `size` takes every `size`-th image, counting those already done."""

    number: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "Rank":
        if joined():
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
        probe = torch.zeros(1, device=device)
        probe.cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0].partition(". ")[0]
        raise ValueError(f"cannot use the device {name!r} ({reason}); try cpu") from error
    return probe.device if device.index is None else device  # other threads have another default


@cache
def _meeting_place() -> "dist.Store":
    return next(dist.rendezvous("env://", timeout=_PATIENCE))[0]


@contextmanager
def process_group(backend: str, timeout: timedelta | None = None) -> Iterator[None]:
    """Join the ranks that torchrun started, unless the caller has done so."""
    if joined() or not (dist.is_available() and dist.is_torchelastic_launched()):
        yield
        return
    # The store outlives a group, and under the same keys the next would find dead addresses.
    prefix = f"torchmonte/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{next(_groups)}"
    store, (number, size) = dist.PrefixStore(prefix, _meeting_place()), Rank.current()
    dist.init_process_group(backend, store=store, rank=number, world_size=size, timeout=timeout)
    try:
        yield
    finally:
        dist.destroy_process_group()


def gather(value: Any) -> list[Any]:
    """Wait for every rank that torchrun started, and return their values."""
    if Rank.current().size == 1 or not dist.is_torchelastic_launched():
        return [value]
    with process_group("gloo", _PATIENCE):
        values = [None] * dist.get_world_size()
        dist.all_gather_object(values, value)
        return values
