"""Running a scheme in opponent colours, where most of a picture's detail is in one channel."""

import torch
from torch import Tensor

from ..core.state import State
from ..layer.evolution import Evolution, Runner, map_images


def to_opponent(rgb: Tensor) -> Tensor:
    """Luminance, red − blue and green − magenta. The map is orthonormal, so σ is unchanged."""
    r, g, b = rgb.unbind(1)
    return torch.stack([(r + g + b) / 3**0.5, (r - b) / 2**0.5, (2 * g - r - b) / 6**0.5], 1)


def from_opponent(opponent: Tensor) -> Tensor:
    y, rb, gm = opponent[:, 0] / 3**0.5, opponent[:, 1] / 2**0.5, opponent[:, 2] / 6**0.5
    return torch.stack([y + rb - gm, y + 2 * gm, y - rb - gm], 1)


def in_opponent_colours(run: Runner, state: State) -> Evolution:
    """Hand `run` the opponent colours of an RGB state that has taken no step yet."""
    rgb, u0 = state.u0, to_opponent(state.u0)
    sigma = state.sigma.square().mean(1, keepdim=True).sqrt()
    result = run(state.replaced(u=u0, u0=u0, sigma=sigma))
    # Through the change alone, so that rounding does not move a constant.
    return map_images(result, lambda u: rgb + from_opponent(u - u0))
