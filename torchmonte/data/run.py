"""The second stage: each piece is scaled, transformed, denoised and turned back, by the plan."""

import sys
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core import holes, stencil
from ..core.pieces import Piece, in_pieces
from ..core.state import GUIDE, State
from ..core.transfer import to_device
from ..layer.evolution import Evolution, Runner
from ..layer.weights import on_device
from ..noise import Rician, rician
from .methods import has_stock_forward, keywords_of
from .phases import as_strip, at_scale, by_phase
from .plan import ImagePlan, Plan
from .units import integer_range


class Output(NamedTuple):
    image: Tensor  #: floats in the data's units
    steps: Tensor | None  #: (B,), for a report
    mean_sigma: Tensor | None  #: (B,), for a report


def run(plan: Plan, layer: nn.Module, batch: State) -> Output:
    """Hand `run_piece` as many whole images as the budget allows. The layer cuts the tiles."""
    layer = on_device(layer, batch.u.device)

    def work(piece: Piece) -> Output:
        return run_piece(plan, layer, batch.mapped(piece.crop), piece)

    stitched: Any = in_pieces(work, batch.u.shape, plan.budget)
    return Output(*stitched)


def is_rounded(plan: Plan) -> bool:
    """Integers were copied on the way in, and rounding will undo any error of the scaling."""
    are_integers = all(map(integer_range, plan.dtypes)) and plan.dtypes[0].itemsize <= 4
    return are_integers and not isinstance(plan.choices.model, Rician)


def input_after(plan: Plan, batch: State) -> Tensor:
    """The data of a batch that has been run, which may have scaled it in place."""
    is_scaled = is_rounded(plan) and len(batch.u) == 1 and batch.mask is None
    return batch.u * plan.images[0].unit if is_scaled else batch.u


def run_piece(
    plan: Plan, layer: nn.Module, state: State, piece: Piece, is_own: bool = False
) -> Output:
    """Denoise `state`, which is that piece of the batch. Nothing else of the batch is read.

    With `is_own`, the state's values are a copy that may be overwritten.
    """
    x, sigma, mask = state.u, state.sigma, state.mask
    images = [plan.images[k] for k in piece.images]
    strength, is_rician = plan.choices.strength, isinstance(plan.choices.model, Rician)
    if sigma is None and plan.law is not None:
        sigma = plan.law.sigma(x, mask, state.backend, piece)
    mean_sigma = sigma.detach().flatten(1).mean(1).expand(len(x)) if plan.report else None

    units = [image.unit for image in images]
    unit = torch.tensor(units, dtype=x.dtype, device="cpu").reshape(-1, *(1,) * (x.ndim - 1))
    unit = to_device(unit, x.device)
    u0 = original = x if mask is None else holes.select(mask, x)
    rounds = is_rounded(plan)
    # Or else another piece, or a retry, may read it.
    is_alone = is_own or (piece.is_whole() and len(x) == 1)
    if set(units) != {1}:
        u0 = original.div_(unit) if rounds and is_alone else original / unit
    level: Any = None
    if any(image.pass_sigma for image in images):
        factor = unit if strength == 1 else unit / strength
        # A map that was drawn for this run may be overwritten, which spares a second one.
        is_of_plan = plan.choices.despike and plan.law is not None and sigma.is_contiguous()
        is_drawn = sigma is not state.sigma or (is_of_plan and is_alone and not is_own)
        is_kept = not is_drawn or is_rician or sigma.requires_grad
        level = sigma.div_(factor) if len(sigma) == len(x) and not is_kept else sigma / factor
        if plan.one_sigma:
            level = stencil.root(level.square().mean(tuple(range(1, x.ndim)), keepdim=True))

    call: Runner = partial(_call_layer, layer, plan.report)
    call = partial(as_strip, call) if plan.in_strips else call
    result, steps = _through_transforms(call, images, state.replaced(u=u0, u0=u0, sigma=level))

    if rounds:
        result = result.mul_(unit)
    elif u0 is not original:  # through the change alone, so that what the layer left stays exact
        result = (result - u0).mul_(unit).add_(original)
    if is_rician:
        result = rician.without_bias(result, sigma)
    del u0, original, level  # which leaves room for one more image
    result = holes.fill(result, mask) if plan.choices.despike else result
    return Output(result, steps if plan.report else None, mean_sigma)


def _through_transforms(call: Runner, images: list[ImagePlan], state: State) -> Any:
    """The results and the step counts. Images that are treated alike share a call."""

    def work(group: Piece) -> tuple[Tensor, Tensor]:
        first, own = images[group.images[0]], state.mapped(group.crop)
        runner: Runner = partial(first.transform, call)
        if (stride := first.missed.stride) > 1:
            runner = partial(by_phase if first.is_mosaic else at_scale, stride, runner)
        evolution = runner(own if first.pass_sigma else own.replaced(sigma=None))
        return evolution.image, evolution.steps

    group_keys = [(im.transform, im.pass_sigma, im.missed.stride, im.is_mosaic) for im in images]
    return in_pieces(work, state.u.shape, sys.maxsize, group_keys=group_keys)


def _call_layer(layer: nn.Module, count_steps: bool, state: State) -> Evolution:
    """Call the layer as a user would, hooks included, with all that its `forward` takes."""
    runs: list[Evolution] = []
    offered = {
        "mask": state.mask,
        "spacing": state.spacing or None,
        "rgb": state.u.shape[1] == 3 or None,
        "observer": runs.append if count_steps else None,
        "advise": False,
        "guide": state.given(GUIDE),
    }
    keywords = {name: offered[name] for name in keywords_of(layer) if offered[name] is not None}
    # Other code may not know what a mask is, so its holes get likely values.
    x = state.u if has_stock_forward(layer) else holes.fill(state.u, state.mask)
    image = layer(x, state.sigma, **keywords)
    observed = runs and len(runs[-1].steps) == len(x)
    steps = runs[-1].steps if observed else x.new_zeros(len(x), dtype=torch.long)
    return Evolution(image, steps, steps > 0)
