"""The first stage: all that is decided about the data, in a small value that pickles.

Each channel's range takes one pass over the data. All else comes from a sample of bounded size,
which reaches the host in one copy, however many images there are.
"""

import sys
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core import holes, memory, ranges, stencil
from ..core.part import ignores_sigma, is_stock
from ..core.state import State
from ..core.transfer import to_host
from ..layer.slicing import ChannelTransform, all_channels, per_channel
from ..learned.colour import thumbnail
from ..noise import Rician, rician
from ..noise.bounds import NoiseBounds, bound_noise
from ..noise.jets import MOST_WINDOWS, WindowGrid
from ..noise.maps import NoiseLaw
from ..noise.resolve import ResolvedNoise, resolve_noise
from . import colour, mosaic, units
from .choices import Choices
from .methods import has_stock_forward, is_learned, takes_maps
from .review import FAR, Missed, review

# The unit is at most this many σ, because a layer takes a σ of 1e-9 for none.
_MOST_CONTRAST = 1e7
_OF_A_MOSAIC = "the noise of a colour mosaic, found for each of its sites"
_COARSE, _MISSED = "coarse noise, several pixels wide", "coarse or patchy noise"
# Enough to see stripes. The papers' schemes are so quick that more would take longer than they do.
_FEW_WINDOWS = 36
# Colour takes less than twice the time of grey, but three times its windows.
_WINDOWS_OF_SEVERAL = 100


class ImagePlan(NamedTuple):
    low: float  #: the least valid value
    high: float
    unit: float  #: the value that the layer sees as 1
    transform: ChannelTransform
    pass_sigma: bool  #: if not, the layer is called with None
    all_holes: bool
    noise: str  #: in words, if there is a report
    looks_rician: bool
    is_mosaic: bool
    missed: Missed


class Plan(NamedTuple):
    """How to denoise one batch. Its tensors are on the CPU, with a few numbers for each channel."""

    images: tuple[ImagePlan, ...]
    choices: Choices  #: without σ and the mask, which come with the batch
    dtypes: tuple[Any, Any]  #: of the data, and of the result
    law: NoiseLaw | None  #: gives σ, unless that comes with the batch
    one_sigma: bool  #: whether the layer gets one σ for each image, in place of a map
    grid: WindowGrid | None  #: the windows in which the result is checked
    bounds: NoiseBounds | None  #: on the noise in those, if σ was estimated
    may_keep: bool  #: whether a result that looks harmed is taken back
    in_strips: bool  #: whether signals of one axis are folded for the layer
    budget: int  #: the most pixels in a piece
    report: bool


def make_plan(
    batch: State,
    dtypes: tuple[Any, Any],
    layer: nn.Module,
    choices: Choices,
    report: bool,
    needs_sigma: bool = False,
) -> tuple[Plan, State]:
    """The plan, and the batch to run it on, with the spikes and the σ maps that no plan holds.

    With `needs_sigma`, the noise is looked into even for a layer that does not read it.
    """
    x, stock, noise, model = batch.u, is_stock(layer), ResolvedNoise(), choices.model
    # A given 0 stops every scheme, but an estimate of 0 only those that read it.
    blind = choices.sigma is None and choices.noise is None and choices.strength > 0
    needs_sigma = needs_sigma or not (blind and ignores_sigma(layer))
    if needs_sigma or report or choices.despike:  # a report must not change the result
        noise, batch = resolve_noise(batch, model, choices.despike)
    mask, is_split = batch.mask, x.shape[1] == 3 and choices.rgb is False
    learned = is_learned(layer)
    may_be_colour = x.shape[1] == 3 and learned
    is_estimated = needs_sigma and noise.law is not None and choices.strength > 0
    windows = MOST_WINDOWS if x.shape[1] == 1 else _WINDOWS_OF_SEVERAL
    grid = WindowGrid.over(x.shape, windows if learned and is_estimated else _FEW_WINDOWS)
    may_be_mosaic = x.shape[1] == 1 and choices.rgb is not False
    sample = (
        noise if report else noise._replace(clues=None),
        holes.extremes(x, mask, stencil.axes(x)),
        units.sample_of(x, mask),
        None if mask is None else mask.any(tuple(range(1, x.ndim))).expand(len(x)),
        [t if t is None else thumbnail(colour.middle_slice(t)) for t in (x, batch.sigma, mask)],
        colour.sample_colour(x, mask) if may_be_colour and not is_split else None,
        mosaic.are_mosaics(x, mask, grid) if may_be_mosaic and learned and grid else None,
        bound_noise(x, mask, grid, batch.backend) if is_estimated and grid else None,
    )
    sample = to_host(sample, x.device)
    noise, (lows, highs), values, has_valid, thumbnails, colours, mosaics, bounds = sample
    if may_be_mosaic and choices.header.is_mosaic and min(x.shape[-2:]) >= mosaic.SITES:
        mosaics = torch.ones(len(x), dtype=torch.bool, device="cpu")
    missed, modality = [Missed()] * len(x), choices.header.modality
    if blind and grid and bounds is not None and noise.law is not None:
        law, missed = review(noise.law, bounds, grid.places(x.shape), learned, modality)
        if law is not noise.law:
            noise, batch = noise._replace(law=law), batch.replaced(sigma=None)
    if mosaics is not None and noise.law is not None and mosaics.any():
        batch = batch.replaced(sigma=mosaic.sigma_of(batch, noise.law, model, mosaics))
        if grid and bounds is not None:
            bounds = mosaic.bounds_of(batch, bounds, grid, mosaics)
    if choices.is_complex and noise.law is not None:
        batch = batch.replaced(sigma=for_both_parts(noise.law.sigma(x, mask, batch.backend)))

    sigma = _sampled_sigma(thumbnails, noise.law, batch.backend) if needs_sigma else None
    together = [not is_split] * len(x)
    if colours is not None and sigma is not None:
        across_channels = bounds if x.ndim == 4 else None  # a volume's slices are compared instead
        together = colour.are_colour(colours, sigma.mean(2), choices.rgb, across_channels)
    # Only a run can tell whether a user's own part reads σ, so the layer is left to find out.
    may_ignore_zero = blind and has_stock_forward(layer) and not stock
    images = []
    for k, phrase in enumerate(noise.in_words(model, len(x)) if report else [""] * len(x)):
        low, high = float(lows[k].detach().min()), float(highs[k].detach().max())
        if units.integer_range(dtypes[0]) is not None:
            ranges.require_exact(max(-low, high), dtypes[0])
        if sigma is not None and isinstance(model, Rician):
            rician.require_magnitudes(low, float(sigma[k].max()))
        unit = units.find_unit(values[k], low, high, dtypes[0])
        if sigma is not None and (typical := float(units.sample_of(sigma[k, None]).median())) > 0:
            unit = min(unit, _MOST_CONTRAST * typical)
        transform = all_channels if together[k] else per_channel
        is_mri = noise.is_rician is not None and bool(noise.is_rician[k])
        is_mri, own = is_mri and modality in ("", "MR"), missed[k]
        if is_mosaic := mosaics is not None and bool(mosaics[k]):
            own, is_mri = Missed(stride=mosaic.SITES), False
            phrase = _OF_A_MOSAIC if noise.clues else phrase
        elif report and (own.stride > 1 or own.factor > FAR):
            phrase = _COARSE if own.stride > 1 else _MISSED
        pass_sigma = sigma is not None and not (may_ignore_zero and not sigma[k].any())
        all_holes = has_valid is not None and not has_valid[k]
        found = phrase, is_mri, is_mosaic, own
        images.append(ImagePlan(low, high, unit, transform, pass_sigma, all_holes, *found))
    return Plan(
        tuple(images),
        replace(choices, sigma=None, mask=None),
        dtypes,
        noise.law,
        one_sigma=blind and not takes_maps(layer),
        grid=grid,
        bounds=bounds,
        may_keep=blind and stock and choices.strength <= 1,
        in_strips=learned and choices.axes is not None and x.shape[2:-1] == (1,),
        # A user's own part or hook may count on seeing the whole batch.
        budget=memory.pixels_at_once(x.device, x.requires_grad) if stock else sys.maxsize,
        report=report,
    ), batch


def for_both_parts(sigma: Tensor) -> Tensor:
    """One σ for the real and the imaginary part of each channel."""
    if sigma.shape[1] == 1:
        return sigma
    parts = sigma.unflatten(1, (-1, 2))
    unit = parts.detach().amax(2, keepdim=True)  # or the squares could overflow
    both = unit * stencil.root(stencil.ratio(parts, unit).square().mean(2, keepdim=True))
    return both.expand_as(parts).flatten(1, 2)


def _sampled_sigma(thumbnails: list[Any], law: NoiseLaw | None, backend: str) -> Tensor:
    """σ on thumbnails of the data, its given σ and its mask, as (B, C or 1, n)."""
    x, given, mask = thumbnails
    sigma: Tensor = given if given is not None or law is None else law.sigma(x, mask, backend)
    return sigma.detach().expand(len(x), *sigma.shape[1:]).flatten(2)
