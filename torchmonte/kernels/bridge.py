"""Passing tensors to CPU kernels, and their gradients to autograd."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from .backend import is_eager

Arrays = tuple[NDArray, ...]


def to_arrays(*tensors: Tensor) -> Arrays:
    """Contiguous arrays that share the tensors' memory where they can."""
    return tuple(tensor.detach().resolve_neg().contiguous().numpy() for tensor in tensors)


class Rule(NamedTuple):
    """A kernel, its hand-written gradient, and the torch code that both are equal to."""

    #: inputs → (the result, whatever else `backward` or the caller needs)
    forward: Callable[[Arrays], Arrays]
    #: inputs, the rest of those outputs, gradient of the result → gradients of the inputs
    backward: Callable[[Arrays, Arrays, NDArray], Sequence[NDArray]]
    reference: Callable[..., Tensor]

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return _Apply.apply(self, *inputs)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rule: Rule, *inputs: Tensor) -> tuple[Tensor, ...]:
        result, *others = map(torch.from_numpy, rule.forward(to_arrays(*inputs)))
        ctx.rule, ctx.inputs = rule, len(inputs)
        ctx.save_for_backward(*inputs, *others)
        ctx.mark_non_differentiable(*others)
        ctx.set_materialize_grads(False)
        return result, *others

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        inputs, others = saved[: ctx.inputs], saved[ctx.inputs :]
        if grad is None:
            return (None,) * (1 + len(inputs))
        if torch.is_grad_enabled() or not is_eager(grad):
            return None, *_through_reference(ctx.rule.reference, inputs, grad)
        grads = ctx.rule.backward(to_arrays(*inputs), to_arrays(*others), *to_arrays(grad))
        return None, *map(torch.from_numpy, grads)


def _through_reference(
    reference: Callable[..., Tensor], inputs: Sequence[Tensor], grad: Tensor
) -> list[Tensor | None]:
    """Gradients that can themselves be differentiated or batched, as a kernel's cannot."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep inputs apart that are one tensor, or that depend on each other.
        views = [tensor.view_as(tensor) for tensor in inputs]
        result = reference(*views)
    wanted = [view for view in views if view.requires_grad]
    grads = iter(
        torch.autograd.grad(result, wanted, grad, create_graph=create_graph, allow_unused=True)
    )
    return [next(grads) if view.requires_grad else None for view in views]
