"""One weighted mean of each pixel's neighbours and `u0`, in an image or a volume."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels import registry
from ..kernels.schemes import IN_PLANE, NoKernel, Stencil, heads_by_group
from ..kernels.tracing import is_eager

#: `IN_PLANE`, and the five nearest voxels of the slice on each side.
IN_VOLUME: Stencil = IN_PLANE + tuple(
    (z, y, x) for z in (-1, 1) for _, y, x in IN_PLANE if not (y and x)
)


class Guidance(NamedTuple):
    """What the first step works out for all of them. Its images have even sides."""

    features: Tensor
    u0: Tensor
    limits: Tensor


def padded_to_even(u: Tensor, border: int = 0) -> Tensor:
    """(N, C, H, W) images with a replicated border, and a row or column more for even sides."""
    right, bottom = border + u.shape[3] % 2, border + u.shape[2] % 2
    if is_eager(u) and not (right or bottom):
        return u
    return F.pad(u, (border, right, border, bottom), "replicate")


def weighted_mean(
    padded: Tensor,
    u0: Tensor,
    limits: Tensor,
    features: Tensor,
    matrix: Tensor,
    bias: Tensor,
    stencil: Stencil,
) -> Tensor:
    """`Σ softmax(logits)ₖ·vₖ` over a stencil and `u0`, with weights common to all channels.

    Images are (N, C, D, H, W), and features (N·D, H/2, W/2, F). `padded` is the iterate with a
    border as wide as the neighbours are far apart. The logits of each 2×2 block are a linear
    function of its features. A neighbour that differs from the pixel by more than its limit counts
    as the pixel itself. `u0` has no limit: a network may take a pixel far away in one step, and
    back in a later one.
    """
    count, _, *sizes = u0.shape

    def neighbour(offset: tuple[int, ...]) -> Tensor:
        shifted = padded
        for axis, (step, size) in enumerate(zip(offset, sizes, strict=True), 2):
            shifted = shifted.narrow(axis, (padded.shape[axis] - size) // 2 * (1 + step), size)
        return shifted

    logits = F.pixel_shuffle(F.linear(features, matrix, bias).permute(0, 3, 1, 2), 2)
    weights = logits.softmax(1).unflatten(0, (count, sizes[0])).transpose(1, 2)
    # As an increment, so that a constant stays exact.
    u = neighbour((0, 0, 0))
    differences = torch.stack([neighbour(offset) for offset in stencil], 1) - u[:, None]
    differences = torch.where(differences.abs() > limits[:, None], 0, differences)
    return u + (weights[:, :-1, None] * differences).sum(1) + weights[:, -1:] * (u0 - u)


def weighted_means(u0: Tensor, limits: Tensor, features: Tensor, *rest: Any) -> Tensor:
    """All the steps on (N, C, H, W) images, from each one's matrix and bias, and the `Groups`."""
    (*weights, groups), (height, width), results = rest, u0.shape[2:], []
    for (channels, dilations), heads in zip(groups, heads_by_group(weights, groups), strict=True):
        u = u0[:, channels]
        start, own = (padded_to_even(image[:, channels])[:, :, None] for image in (u0, limits))
        for dilation, head in zip(dilations, heads, strict=True):
            padded = padded_to_even(u, dilation)[:, :, None]
            u = weighted_mean(padded, start, own, features, *head, IN_PLANE)
            u = u[:, :, 0, :height, :width]
        results.append(u)
    return torch.cat(results, 1)


def _trial(kernel: registry.Kernel, x: Tensor) -> tuple[Tensor, Tensor]:
    padded = torch.cat([x, x.flip(3)], 1)[..., :4, :6]
    u0, logits = x.new_full((2, 2, 1, 2, 4), 0.5), 4 * (len(IN_VOLUME) + 1)
    matrix = x.flatten().repeat(2)[: 3 * logits].reshape(logits, 3)
    inputs = padded, u0, u0, x[:, 0, :1, :2, :3], matrix, matrix[:, 0] - matrix[:, 1]
    assert kernel.rule is not None
    return kernel.rule.compare_with_reference(weighted_mean, inputs, IN_VOLUME)


def learned_step(inputs: tuple[Tensor, ...], stencil: Stencil, backend: str) -> Tensor:
    """`weighted_mean`, in a kernel if there is one that takes these shapes."""
    kernel = registry.find("learned step", backend, *inputs, trial=_trial)
    if kernel is not None and kernel.rule is not None:
        with suppress(NoKernel):
            if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
                return kernel.rule.apply(weighted_mean, inputs, stencil)[0]
            result: Tensor = kernel.run(inputs, stencil)
            return result
    reference: Callable[..., Tensor] = weighted_mean
    return reference(*inputs, stencil)
