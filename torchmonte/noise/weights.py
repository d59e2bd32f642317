"""The shipped parameters of the two networks that look at the noise."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..core.transfer import CPU


@cache
def weights_of(
    network: str, device: torch.device = CPU, dtype: torch.dtype = torch.float32
) -> dict[str, Tensor]:
    """They move to each device once. Do not modify them."""
    with np.load(Path(__file__).with_name(f"{network}.npz")) as file, torch.inference_mode(False):
        return {name: torch.from_numpy(array).to(device, dtype) for name, array in file.items()}
