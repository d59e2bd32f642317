"""Running a scheme in opponent colours, where most of a picture's detail is in one channel."""

import math
from dataclasses import replace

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
    y, rb, gm = (own / n**0.5 for own, n in zip(opponent.unbind(1), (3, 2, 6), strict=True))
    magenta = y - gm
    return torch.stack([magenta + rb, torch.add(y, gm, alpha=2), magenta - rb], 1)


def thumbnail(x: Tensor) -> Tensor:
    """Evenly spread pixels of each slice, enough to tell the mean of a σ map."""
    pixels = 1 if torch.compiler.is_compiling() else math.prod(x.shape[-2:])  # any size
    step = max(1, math.isqrt(pixels) // _SAMPLED_SIDE)
    return x.detach()[..., ::step, ::step]


def has_even_noise(levels: Tensor) -> Tensor:
    """Whether the (B, 3) mean σ of the channels are alike enough to treat them as colour."""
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


def within_range(run: Runner, known: tuple[Tensor, Tensor] | None, state: State) -> Evolution:
    """Means of opponent colours can leave the range of red, green or blue; this holds them in."""
    low, high = known or holes.extremes(state.u0, state.mask, stencil.axes(state.u0))

    def clamped(u: Tensor) -> Tensor:
        in_place = is_readable(u) and not (u.requires_grad or low.requires_grad)
        return u.clamp_(low, high) if in_place else torch.minimum(torch.maximum(u, low), high)

    return map_images(run(state), clamped)


def by_evenness(together: Runner, separate: Runner, state: State) -> Evolution:
    """For a layer that was not told: as colour if the noise is even, else channel by channel."""
    if state.sigma.shape[1] == 1:
        return together(state)
    even = has_even_noise(thumbnail(state.sigma).flatten(2).mean(2))
    if is_readable(even) and (even.all() or not even.any()):
        return (together if even.all() else separate)(state)
    # Asking would stall a GPU or break a compiled graph, so both are computed.
    first, second = together(state), separate(state)
    flags, iterates = even.reshape(-1, *[1] * (state.u.ndim - 1)), None
    if first.iterates is not None and second.iterates is not None:
        iterates = torch.where(flags, first.iterates, second.iterates)
    converged = torch.where(even, first.converged, second.converged)
    image = torch.where(flags, first.image, second.image)
    return replace(first, image=image, converged=converged, iterates=iterates)
