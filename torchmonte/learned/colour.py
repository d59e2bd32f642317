"""Running a scheme in opponent colours, where most of a picture's detail is in one channel."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..core import holes, stencil
from ..core.state import State
from ..kernels.tracing import is_readable
from ..layer.evolution import Evolution, Runner, map_images

# Beyond this ratio of σ, opponent colours leave the quiet channel noisier than going alone does.
_UNEVEN = 2.2
_SAMPLED_SIDE = 64


def to_opponent(rgb: Tensor) -> Tensor:
    """Luminance, red − blue and green − magenta. The map is orthonormal, so σ is unchanged."""
    r, g, b = rgb.unbind(1)
    magenta = r + b
    green = torch.add(magenta, g, alpha=-2)  # doubling is exact, so this rounds alike everywhere
    return torch.stack([(magenta + g) / 3**0.5, (r - b) / 2**0.5, green / -(6**0.5)], 1)


def from_opponent(opponent: Tensor) -> Tensor:
    y, rb, gm = opponent[:, 0] / 3**0.5, opponent[:, 1] / 2**0.5, opponent[:, 2] / 6**0.5
    magenta = y - gm
    return torch.stack([magenta + rb, torch.add(y, gm, alpha=2), magenta - rb], 1)


def has_even_noise(sigma: Tensor) -> Tensor:
    """For each image, whether its channels' noise is alike enough to treat them as colour."""
    pixels = 1 if torch.compiler.is_compiling() else math.prod(sigma.shape[-2:])  # any size
    step = max(1, math.isqrt(pixels) // _SAMPLED_SIDE)
    levels = sigma.detach()[..., ::step, ::step].flatten(2).mean(2)
    return levels.amax(1) <= _UNEVEN * levels.amin(1)


def in_opponent_colours(run: Runner, state: State) -> Evolution:
    """Hand `run` the opponent colours of an RGB state that has taken no step yet."""
    rgb, mask = state.u0, state.mask
    if mask is not None and mask.shape[1] > 1:  # a pixel needs all three to have a colour
        rgb, mask = holes.fill(rgb, mask), mask.any(1, keepdim=True)
    u0, sigma = to_opponent(rgb), state.sigma
    if sigma.shape[1] > 1:
        sigma = (stencil.total([own.square() for own in sigma.split(1, 1)]) / 3).sqrt()
    result = run(state.replaced(u=u0, u0=u0, sigma=sigma, mask=mask))
    # Through the change alone, so that rounding does not move a constant.
    return map_images(result, lambda u: rgb + from_opponent(u - u0))


def within_each_channels_range(run: Runner, state: State) -> Evolution:
    """Means of opponent colours can leave the range of red, green or blue; this holds them in."""
    low, high = holes.extremes(state.u0, state.mask, stencil.axes(state.u0))

    def held(u: Tensor) -> Tensor:
        spare = is_readable(u) and not (u.requires_grad or low.requires_grad)
        return u.clamp_(low, high) if spare else torch.minimum(torch.maximum(u, low), high)

    return map_images(run(state), held)


def by_evenness(together: Runner, apart: Runner, state: State) -> Evolution:
    """Run each image as colour if its noise is even, and otherwise channel by channel."""
    if state.sigma.shape[1] == 1:
        return together(state)
    even = has_even_noise(state.sigma)
    if is_readable(even) and (even.all() or not even.any()):
        return (together if even.all() else apart)(state)
    # Asking would stall a GPU or break a compiled graph, so both are computed.
    first, second, flags = (
        together(state),
        apart(state),
        even.reshape(-1, *[1] * (state.u.ndim - 1)),
    )
    iterates = None
    if first.iterates is not None and second.iterates is not None:
        iterates = torch.where(flags, first.iterates, second.iterates)
    converged = torch.where(even, first.converged, second.converged)
    image = torch.where(flags, first.image, second.image)
    return replace(first, image=image, converged=converged, iterates=iterates)


def as_colour(together: Runner, apart: Runner) -> Runner:
    """Three channels go to `together`, which works in opponent colours, if their noise is even."""
    return partial(by_evenness, partial(within_each_channels_range, together), apart)
