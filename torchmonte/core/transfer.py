"""Copies between the host and a GPU that wait for it as seldom as they can."""

from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..kernels.tracing import is_eager

Tree = TypeVar("Tree")
CPU = torch.device("cpu")


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` on `device`. An upload is queued behind the work that is under way."""
    if not tensor.is_cpu or device.type in ("cpu", "mps"):  # MPS has no pinned memory
        return tensor.to(device)
    if device.type == "cuda":
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=True)


def is_remote(x: Tensor) -> bool:
    """Whether constants for `x` are better made once on the CPU, and `uploaded` for each call."""
    return not x.is_cpu and is_eager(x)


def uploaded(constants: Iterable[Tensor], like: Tensor) -> list[Tensor]:
    """A copy that stayed on the device would be shared by streams that do not wait for it."""
    return [to_device(tensor, like.device) for tensor in constants]


def to_host(tree: Tree, device: torch.device) -> Tree:
    """Nested tuples with their tensors brought from `device`, for one wait.

    Integers must be below 2²⁴, because all travel in one array of floats.
    """
    if device.type == "cpu":
        return tree
    leaves, structure = tree_flatten(tree)
    remote = [k for k, leaf in enumerate(leaves) if isinstance(leaf, Tensor) and not leaf.is_cpu]
    if not remote:
        return tree
    joined = torch.cat([leaves[k].reshape(-1) for k in remote]).cpu()
    for k, values in zip(remote, joined.split([leaves[k].numel() for k in remote]), strict=True):
        values = values if leaves[k].requires_grad else values.detach()
        leaves[k] = values.reshape(leaves[k].shape).to(leaves[k].dtype, copy=True)
    moved: Tree = tree_unflatten(leaves, structure)
    return moved
