"""A colour camera's raw mosaic, whose four sites are four pictures of half the size."""

import math
from functools import partial

import torch
from torch import Tensor

from ..core.local import FILL_PERIOD, FILL_REACH, locally
from ..core.pieces import Piece
from ..core.state import State
from ..core.transfer import to_device, to_host
from ..noise import NoiseModel
from ..noise.bounds import NoiseBounds, bound_noise
from ..noise.jets import MIDDLE, WindowGrid
from ..noise.maps import NoiseLaw
from ..noise.resolve import resolve_noise
from . import phases, residual

SITES = 2  #: along each axis
# A window shows the pattern if that is this many standard errors high, which noise is not, and
# this share of its spread, which smooth shading is not. So many of the windows have to show it.
_SIGNIFICANT, _VISIBLE, _SHARE = 4.0, 0.05, 0.25


def are_mosaics(x: Tensor, mask: Tensor | None, grid: WindowGrid) -> Tensor:
    """(B,): whether green and the other sites form a chessboard, in each one-channel image."""
    windows = residual.sample(x, grid)
    rows = windows[..., ::2, :] - windows[..., 1::2, :]
    diagonal = (rows[..., ::2] - rows[..., 1::2]).flatten(-2) / 4
    height, error = diagonal.mean(-1).abs(), diagonal.std(-1) / (MIDDLE // 2)
    shows = height > torch.maximum(_SIGNIFICANT * error, _VISIBLE * windows.flatten(-2).std(-1))
    whole = torch.ones_like(shows)
    if mask is not None:
        whole = residual.sample(mask.expand_as(x), grid).all((2, 3))
    return (shows & whole).sum(1) > (_SHARE * whole.sum(1)).clamp_min(1)


def sigma_of(batch: State, law: NoiseLaw, model: NoiseModel | None, mosaics: Tensor) -> Tensor:
    """σ for a batch. `law` took the pattern for noise, so each mosaic's sites get their own."""
    sites = batch.mapped(partial(phases.split, SITES, batch.u.shape))
    noise, _ = resolve_noise(sites, model, despike=False)
    assert noise.law is not None
    chosen = mosaics.reshape(-1, *(1,) * (batch.u.ndim - 1))
    sigma = partial(_sigma_in, (noise.law, law), sites.u.shape, batch.backend)
    return locally(sigma, batch.u, [batch.mask, chosen], SITES * FILL_REACH, SITES * FILL_PERIOD)


def _sigma_in(
    laws: tuple[NoiseLaw, NoiseLaw],
    shape: torch.Size,
    backend: str,
    piece: Piece | None,
    x: Tensor,
    mask: Tensor | None,
    chosen: Tensor,
) -> Tensor:
    """`laws` are those of the sites, which have this `shape`, and of the whole."""
    sites, valid = (t if t is None else phases.split(SITES, x.shape, t) for t in (x, mask))
    assert sites is not None
    own = None
    if piece is not None:
        images = [SITES**2 * k + site for k in piece.images for site in range(SITES**2)]
        plane = (slice(s.start // SITES, -(-s.stop // SITES)) for s in piece.read[-2:])
        read = *piece.read[:-2], *plane
        own = Piece(tuple(shape), images, read, read)
    joined = phases.joined(
        SITES, x.shape, laws[0].sigma(sites, valid, backend, own).expand_as(sites)
    )
    return joined.where(to_device(chosen, x.device), laws[1].sigma(x, mask, backend, piece))


def bounds_of(batch: State, bounds: NoiseBounds, grid: WindowGrid, mosaics: Tensor) -> NoiseBounds:
    """`bounds`, in which each mosaic's are the root mean square of those of its sites."""
    sites = batch.mapped(partial(phases.split, SITES, batch.u.shape))
    rows, columns = (
        tuple(min(max(0, (2 * start - MIDDLE) // 4), max(0, size - MIDDLE)) for start in starts)
        for starts, size in zip(grid[1:], sites.u.shape[-2:], strict=True)
    )
    found = bound_noise(sites.u, sites.mask, WindowGrid(grid.slices, rows, columns), batch.backend)
    own = NoiseBounds(*(t.unflatten(0, (-1, SITES**2)) for t in to_host(found, batch.u.device)))
    quantiles = (2 * own.quantiles).logsumexp(1) / 2 - math.log(SITES)
    pooled = quantiles, *(t.mean(1) for t in own[1:-1]), own.usable.all(1)
    chosen = (mosaics.reshape(-1, *(1,) * (t.ndim - 1)) for t in pooled)
    return NoiseBounds(*map(torch.where, chosen, pooled, bounds))
