"""Between the tensors that callers have and the arrays that Numba takes."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..schemes import Launch


def to_arrays(*tensors: Tensor) -> tuple[NDArray, ...]:
    """Contiguous arrays that share the tensors' memory where they can."""
    return tuple(tensor.contiguous().numpy(force=True) for tensor in tensors)


def to_tensors(*arrays: NDArray) -> tuple[Tensor, ...]:
    return tuple(map(torch.from_numpy, arrays))


def aligned_empty(shape: tuple[int, ...], like: NDArray) -> NDArray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.empty(size + 64, like.dtype)
    return memory[-memory.ctypes.data % 64 // like.itemsize :][:size].reshape(shape)


def target_for(u: NDArray, launch: Launch) -> NDArray:
    """Where a step's result goes. Images that are not active are already there."""
    if launch.overwrite:
        return u
    # NumPy asks for huge pages where torch does not, which halves the cost of a fresh image.
    return np.empty_like(u) if launch.active is None else u.copy()


def active_channels(u: NDArray, launch: Launch) -> NDArray:
    """Which of the B·C channels are to be advanced."""
    batch, channels = u.shape[:2]
    if launch.active is None:
        return np.arange(batch * channels)
    return np.flatnonzero(launch.active.numpy().repeat(channels))


def largest_by_image(by_channel: NDArray, u: NDArray) -> Tensor:
    return torch.from_numpy(by_channel.reshape(len(u), -1).max(1))
