"""A colour camera's raw mosaic, whose four sites are four pictures of half the size."""

from dataclasses import replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.state import State
from ..core.transfer import to_device
from ..layer.evolution import Evolution, Runner
from ..noise import NoiseModel
from ..noise.maps import NoiseLaw
from ..noise.resolve import resolve_noise
from .windows import SIDE, windows_of, without_holes

_ACROSS = 8
# A window shows the pattern if that is this many standard errors high, which noise is not, and
# this share of its spread, which smooth shading is not. So many of the windows have to show it.
_SIGNIFICANT, _VISIBLE, _SHARE = 4.0, 0.05, 0.25


def are_mosaics(x: Tensor, mask: Tensor | None) -> Tensor:
    """(B,): whether green and the other sites form a chessboard, in each one-channel image."""
    windows = windows_of(x, _ACROSS)
    rows = windows[..., ::2, :] - windows[..., 1::2, :]
    diagonal = (rows[..., ::2] - rows[..., 1::2]).flatten(-2) / 4
    height, error = diagonal.mean(-1).abs(), diagonal.std(-1) / (SIDE // 2)
    shows = height > torch.maximum(_SIGNIFICANT * error, _VISIBLE * windows.flatten(-2).std(-1))
    whole = without_holes(windows, mask, _ACROSS)
    return (shows & whole).sum((1, 2)) > (_SHARE * whole.sum((1, 2))).clamp_min(1)


def by_site(run: Runner, state: State) -> Evolution:
    """Hand `run` each site as an image of its own."""
    sites = run(state.mapped(partial(_split, state.u.shape)))
    steps, converged = sites.steps.reshape(-1, 4).amax(1), sites.converged.reshape(-1, 4).all(1)
    return replace(
        sites, image=_joined(state.u.shape, sites.image), steps=steps, converged=converged
    )


def sigma_of(batch: State, law: NoiseLaw, model: NoiseModel | None, mosaics: Tensor) -> Tensor:
    """σ for a batch. `law` took the pattern for noise, so each mosaic's sites get their own."""
    x = batch.u
    noise, sites = resolve_noise(batch.mapped(partial(_split, x.shape)), model, despike=False)
    assert noise.law is not None
    own = noise.law.sigma(sites.u, sites.mask, batch.backend).expand_as(sites.u)
    chosen = to_device(mosaics, x.device).reshape(-1, *(1,) * (x.ndim - 1))
    return torch.where(chosen, _joined(x.shape, own), law.sigma(x, batch.mask, batch.backend))


def _split(shape: torch.Size, x: Tensor) -> Tensor:
    """(4 B, 1, ..., H/2, W/2). An odd size repeats the last line of the site that falls short."""
    if x.shape[-2:] == (1, 1):
        return x.expand(shape[0], *x.shape[1:]).repeat_interleave(4, 0)
    x = x.expand(shape)
    for axis in (-2, -1):
        x = torch.cat([x, x.narrow(axis, -2, 1)], axis) if shape[axis] % 2 else x
    return torch.stack([x[..., i::2, j::2] for i in (0, 1) for j in (0, 1)], 1).flatten(0, 1)


def _joined(shape: torch.Size, sites: Tensor) -> Tensor:
    whole = F.pixel_shuffle(sites.unflatten(0, (-1, 4)).movedim(1, -3), 2).squeeze(-3)
    return whole[..., : shape[-2], : shape[-1]].contiguous()
