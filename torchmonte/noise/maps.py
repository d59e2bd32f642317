"""From a noise law to a σ for each pixel, of a whole batch or of any piece of it."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import holes, memory, progress, stencil
from ..core.local import FILL_PERIOD, FILL_REACH, locally
from ..core.pieces import Piece, Tiling, in_pieces
from ..core.stored import Stored
from ..core.transfer import CPU, is_remote, to_device, uploaded
from ..kernels import registry
from ..kernels.tracing import is_eager, is_readable
from . import law
from .trials import NoiseTrial, draws, ramps

#: σ at a pixel depends on the pixels of its slice up to this far away.
REACH = len(law.BLUR) // 2

#: (data without holes, parameters, the piece that the data is, backend) → a new map
Profile = Callable[[Tensor, Tensor, Piece | None, str], Tensor]


class NoiseLaw(NamedTuple):
    """`σ = level · profile(brightness, place)`, in a few numbers for each channel of a batch."""

    level: Tensor  #: broadcasts against the batch
    profile: Profile | None = None  #: None if σ is the level everywhere
    parameters: Tensor | None = None  #: (B or 1, C or 1, k), for the profile

    def sigma(
        self, x: Tensor, mask: Tensor | None, backend: str, piece: Piece | None = None
    ) -> Tensor:
        """σ as a new tensor that broadcasts against `x`: a map, unless it is known to be even.

        `x` is the `piece` of the batch. Without one, it is the whole, or a thumbnail of the whole.
        Within `REACH` of a piece's cuts, σ is that of an image which ends there.
        """
        level, parameters = self.level, self.level if self.parameters is None else self.parameters
        if piece is not None:
            level, parameters = piece.rows_of(level), piece.rows_of(parameters)
        is_even = self.profile is None or x.shape[0] == 0
        if self.profile is fitted_profile and is_readable(parameters):
            is_even = is_even or not parameters[..., :-2].any()
        if isinstance(x, Stored):
            reach, period = (REACH, 1) if mask is None else (FILL_REACH, FILL_PERIOD)
            return locally(partial(_sigma_in, self, backend), x, [mask], reach, period)
        level = to_device(level, x.device)
        if self.profile is None or is_even:
            return level.clone()
        factor = self.profile(holes.fill(x, mask), to_device(parameters, x.device), piece, backend)
        return factor.mul_(level) if is_eager(x) and not factor.requires_grad else factor * level


def _sigma_in(law: NoiseLaw, backend: str, piece: Piece, x: Tensor, mask: Tensor | None) -> Tensor:
    return law.sigma(x, mask, backend, piece)


def as_planes(x: Tensor) -> Tensor:
    """A batch as (B·C, D, H, W)."""
    if isinstance(x, Stored):
        return x.planes()
    return x.flatten(0, 1) if x.ndim == 5 else x.flatten(0, 1)[:, None]


def brightness(x: Tensor) -> Tensor:
    """The local mean that decides a pixel's noise, within each slice of (B, C, ...) data."""
    planes = x.reshape(-1, 1, *x.shape[-2:])
    for axis, padding in ((-2, (0, 0, REACH, REACH)), (-1, (REACH, REACH, 0, 0))):
        padded, length = F.pad(planes, padding, "replicate"), x.shape[axis]
        shifted = [padded.narrow(axis, k, length) for k in range(len(law.BLUR))]
        # As increments, so that a constant stays exact.
        steps = [w * (other - planes) for w, other in zip(law.BLUR, shifted, strict=True)]
        planes = planes + stencil.total(steps)
    return planes.reshape(x.shape)


def _render(x: Tensor, scale: Tensor, curve: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """`exp(curve(brightness) + rows · columns)` for (N, D, H, W) data; `scale` is (N, 2)."""
    knots = law.Scale(*scale.split(1, 1)).to_knots(brightness(x).flatten(1))
    field = (rows @ columns).clamp(-law.LARGEST_FIELD, law.LARGEST_FIELD)
    return (law.curve_at(curve, knots).reshape(x.shape) + field).exp()


def _example_law(dtype: torch.dtype) -> tuple:
    x, terms = ramps(dtype), law.PLANE_ORDER + 1
    scale = torch.tensor([[0.2, 1e-4], [0.0, -0.1]], dtype=dtype, device="cpu")
    field = draws(dtype, *x.shape[:3], terms), draws(dtype, terms, x.shape[3])
    return ((x, scale, draws(dtype, 2, law.KNOTS) / 10, *field),)


_OF_THE_MAP = NoiseTrial(
    lambda inputs: _render(*inputs), _example_law, (law.BLUR, law.KNOT_SPACING, law.LARGEST_FIELD)
)


def _render_in_pieces(
    x: Tensor, scale: Tensor, curve: Tensor, rows: Tensor, columns: Tensor
) -> Tensor:
    """`_render` on a few slices or rows at a time, as its temporaries are many times their size."""
    count, depth, height, width = x.shape

    def render_piece(piece: Piece) -> list[Tensor]:
        through, down, _ = piece.read
        data, field = (piece.rows_of(t[:, through, down]) for t in (x, rows))
        return [_render(data, piece.rows_of(scale), piece.rows_of(curve), field, columns)[:, None]]

    tilings = Tiling(depth, 1), Tiling(height, 16 * REACH, REACH), Tiling(width, width)
    shape, budget = (count, 1, depth, height, width), memory.pixels_at_once(x.device)
    with progress.watched(None):
        (sigma,) = in_pieces(render_piece, shape, budget, tilings)
    assert sigma is not None
    return sigma[:, 0]


def _polynomials(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """The field's polynomials across slices, down a slice and across it."""
    depth, *plane = ((2 * torch.arange(n, dtype=dtype, device=device) + 1) / n - 1 for n in shape)
    return [law.depth_basis(depth), *(law.legendre(places, law.PLANE_ORDER) for places in plane)]


_kept_polynomials = lru_cache(8)(_polynomials)


def fitted_profile(x: Tensor, parameters: Tensor, piece: Piece | None, backend: str) -> Tensor:
    """The estimator's law. Its parameters are the coefficients, and then the brightness scale."""
    planes = as_planes(x)
    curve, plane, depth, scale = parameters.flatten(0, 1).split([*law.SECTIONS, 2], 1)
    kernel = registry.find("sigma map", backend, planes, trial=_OF_THE_MAP)
    sizes = planes.shape[1:] if piece is None else torch.Size((1, *piece.shape[2:])[-3:])
    if kernel or is_remote(x):
        polynomials = uploaded(_kept_polynomials(sizes, curve.dtype, CPU), x)
    else:
        polynomials = _polynomials(sizes, curve.dtype, x.device)
    if piece is not None:
        window = (slice(None), *piece.read)[-3:]
        polynomials = [along[:, part] for along, part in zip(polynomials, window, strict=True)]
    through, down, across = polynomials
    # The field is a product: for each row, coefficients of the polynomials along it.
    rows = (down.T @ law.as_matrix(plane))[:, None]
    rows = rows + F.pad((depth @ through)[..., None, None], (0, law.PLANE_ORDER))
    inputs = planes, *(t.to(x.dtype) for t in (scale, curve, rows, across))
    if kernel:
        sigma: Tensor = kernel.run(inputs, *_OF_THE_MAP.numbers)
    else:
        sigma = (_render_in_pieces if is_eager(x) else _render)(*inputs)
    return sigma.reshape(x.shape)
