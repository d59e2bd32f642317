"""A layer's whole run as a `torch.library` operator, so that compiling keeps its kernels.

A compiler sees `torchmonte::denoise` and `torchmonte::denoise_backward`, and nothing inside them.
They run the layer as an eager call does: with its kernels and tiles, at any size, and for as many
steps as the tolerance asks. They are told which layer by its handle, which is a tensor so that one
graph serves all layers with like parameters.
"""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..kernels.tracing import recording
from .weights import with_parameters

_LAYERS: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


def handle_for(layer: nn.Module) -> Tensor:
    _LAYERS[id(layer)] = layer
    with torch.inference_mode(False):
        return torch.tensor(id(layer), device="cpu")


def _run(layer: Any, tensors: Sequence[Tensor], mask: Tensor | None, options: tuple) -> Tensor:
    (x, sigma, *others), (is_blind, spacing, rgb, names) = tensors, options
    args = dict(zip(names.split(), others, strict=False))
    own = with_parameters(layer, others[len(args) :])
    run = own._evolve(x, None if is_blind else sigma, mask, spacing, args, rgb, statistics=False)
    image: Tensor = run.image
    return image


class _Record(NamedTuple):
    leaves: list[Tensor]
    result: Tensor


def _record(layer: Any, tensors: Sequence[Tensor], wanted: Sequence[bool], *call: Any) -> _Record:
    """On copies, because a compiler may reuse the memory of the inputs."""
    mask, options = call
    with recording():
        leaves = [
            x.detach().clone().requires_grad_(w) for x, w in zip(tensors, wanted, strict=True)
        ]
        return _Record(leaves, _run(layer, leaves, None if mask is None else mask.clone(), options))


def _gradients(result: Tensor, inputs: list[Tensor], grad: Tensor, nested: bool) -> list[Tensor]:
    if not result.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    return list(torch.autograd.grad(result, inputs, grad, True, nested, materialize_grads=True))


# What spares the backward pass a second run, for as long as the memory of its ticket lives.
_RECORDS: dict[int, _Record] = {}
# A CUDA graph replays launches alone, so it would keep no record and read no tolerance.
_OUTSIDE_CUDA_GRAPHS = (torch.Tag.cudagraph_unsafe,)


@torch.library.custom_op("torchmonte::denoise", mutates_args=(), tags=_OUTSIDE_CUDA_GRAPHS)
def denoise(
    handle: Tensor,
    tensors: list[Tensor],
    wanted: list[bool],
    mask: Tensor | None,
    is_blind: bool,
    spacing: list[float],
    rgb: bool | None,
    names: str = "",
) -> tuple[Tensor, Tensor]:
    """The result, and a ticket for its gradient.

    The tensors are the images, σ, one for each word in `names`, and the parameters; `wanted` says
    which of them take a gradient.
    """
    layer, ticket = _LAYERS[int(handle)], tensors[0].new_zeros(1)
    options = is_blind, spacing, rgb, names
    if not any(wanted):
        with torch.no_grad():
            return _run(layer, tensors, mask, options).contiguous(), ticket
    _RECORDS[ticket.data_ptr()] = record = _record(layer, tensors, wanted, mask, options)
    weakref.finalize(ticket.untyped_storage(), _RECORDS.pop, ticket.data_ptr(), None)
    return record.result.detach().clone(memory_format=torch.contiguous_format), ticket


@torch.library.custom_op("torchmonte::denoise_backward", mutates_args=(), tags=_OUTSIDE_CUDA_GRAPHS)
def denoise_backward(
    grad: Tensor,
    ticket: Tensor,
    handle: Tensor,
    tensors: list[Tensor],
    wanted: list[bool],
    mask: Tensor | None,
    is_blind: bool,
    spacing: list[float],
    rgb: bool | None,
    names: str = "",
) -> list[Tensor]:
    """The gradients that are wanted."""
    record = _RECORDS.get(ticket.data_ptr())
    if record is None:  # the ticket was copied, as offloading does
        options = is_blind, spacing, rgb, names
        record = _record(_LAYERS[int(handle)], tensors, wanted, mask, options)
    with recording():
        grads = _gradients(
            record.result, [x for x in record.leaves if x.requires_grad], grad, False
        )
    return [own.clone(memory_format=torch.contiguous_format) for own in grads]


@denoise.register_fake
def _shapes(_: Tensor, tensors: list[Tensor], *__: Any) -> tuple[Tensor, Tensor]:
    return tensors[0].new_empty(tensors[0].shape), tensors[0].new_empty(1)


@denoise_backward.register_fake
def _gradient_shapes(*arguments: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, w in zip(*arguments[3:5], strict=True) if w]


def _keep(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    handle, tensors, ctx.wanted, mask, *ctx.options = inputs
    ctx.save_for_backward(output[1], handle, mask, *tensors)
    ctx.mark_non_differentiable(output[1])


def _backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple:
    ticket, handle, mask, *tensors = ctx.saved_tensors
    if torch.is_grad_enabled():  # a second derivative needs a graph from the inputs themselves
        views = [x.view_as(x) for x in tensors]
        result = _run(_LAYERS[int(handle)], views, mask, tuple(ctx.options))
        grads = _gradients(
            result, [x for x, w in zip(views, ctx.wanted, strict=True) if w], grad, True
        )
    else:
        grads = denoise_backward(grad, ticket, handle, tensors, ctx.wanted, mask, *ctx.options)
    found = iter(grads)
    others = [None] * (len(ctx.needs_input_grad) - 2)  # a default is not among the inputs
    return None, [next(found) if w else None for w in ctx.wanted], *others


denoise.register_autograd(_backward, setup_context=_keep)
