"""A kernel's hand-written derivative, under autograd. Rules work on tensors, on any device."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tracing import is_eager

Tensors = tuple[Tensor, ...]


class Rule(NamedTuple):
    """Both functions also take, after these arguments, the settings given to `apply`."""

    #: inputs → (the result, whatever else `backward` or the caller needs)
    forward: Callable[..., Tensors]
    #: inputs, the rest of those outputs, gradient of the result → gradients of the inputs
    backward: Callable[..., Sequence[Tensor | None]]
    #: Whether `backward` gives the very same numbers every time.
    deterministic: bool = True

    def apply(self, reference: Callable[..., Tensor], inputs: Tensors, *settings: Any) -> Tensors:
        """`forward`, with gradients. `reference(*inputs, *settings)` is its plain-torch twin."""
        outputs: Tensors = _Apply.apply(self, reference, settings, *inputs)
        return outputs

    def compare_with_reference(
        self, reference: Callable[..., Tensor], inputs: Tensors, *settings: Any
    ) -> tuple[Tensor, Tensor]:
        """The result and the gradients in one vector: by this rule, and by its twin."""
        result, *others = self.forward(inputs, *settings)
        grad, leaves = result.cos(), tuple(x.detach().requires_grad_() for x in inputs)
        own = self.backward(inputs, tuple(others), grad, *settings)
        theirs = _through_reference(reference, leaves, settings, grad)
        pairs = [(a, b) for a, b in zip(own, theirs, strict=True) if b is not None]
        ours, twins = zip((result, reference(*inputs, *settings)), *pairs, strict=True)
        return torch.cat([x.flatten() for x in ours]), torch.cat([x.flatten() for x in twins])


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, rule: Rule, reference: Callable[..., Tensor], settings: tuple, *inputs: Tensor
    ) -> Tensors:
        result, *others = rule.forward(inputs, *settings)
        ctx.rule, ctx.reference, ctx.settings, ctx.inputs = rule, reference, settings, len(inputs)
        ctx.save_for_backward(*inputs, *others)
        ctx.mark_non_differentiable(*others)
        ctx.set_materialize_grads(False)
        return result, *others

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        inputs, others = saved[: ctx.inputs], saved[ctx.inputs :]
        grads: Sequence[Tensor | None]
        if grad is None:
            grads = [None] * len(inputs)
        elif torch.is_grad_enabled() or not is_eager(grad):
            grads = _through_reference(ctx.reference, inputs, ctx.settings, grad)
        else:
            grads = ctx.rule.backward(inputs, others, grad, *ctx.settings)
        return None, None, None, *grads


def _through_reference(
    reference: Callable[..., Tensor], inputs: Tensors, settings: tuple, grad: Tensor
) -> list[Tensor | None]:
    """Gradients that can themselves be differentiated or batched, as a kernel's cannot."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep inputs apart that are one tensor, or that depend on each other.
        views = [tensor.view_as(tensor) for tensor in inputs]
        result = reference(*views, *settings)
    wanted = [view for view in views if view.requires_grad]
    grads = iter(
        torch.autograd.grad(result, wanted, grad, create_graph=create_graph, allow_unused=True)
    )
    return [next(grads) if view.requires_grad else None for view in views]
