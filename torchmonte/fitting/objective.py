"""The loss that a fit minimises."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from ..data.methods import takes_maps
from .patches import RECORRUPTION, Patch

Loss = Callable[[Tensor, Tensor], Tensor]


def batches(patches: Sequence[Patch], device: torch.device) -> Iterator[tuple[list[int], Patch]]:
    """The patches, stacked as far as their shapes allow, with their numbers."""
    alike = defaultdict(list)
    for k, patch in enumerate(patches):
        alike[patch.noisy.shape, patch.noisy.dtype, patch.sigma.shape].append(k)
    for numbers in alike.values():
        parts = zip(*(patches[k] for k in numbers), strict=True)
        yield numbers, Patch(*(torch.stack(part).to(device) for part in parts))


def call(layer: nn.Module, noisy: Tensor, sigma: Tensor) -> Tensor:
    if sigma[0].numel() == 1:
        sigma = sigma.flatten()
    elif not takes_maps(layer):
        sigma = sigma.square().flatten(1).mean(1).sqrt()
    result: Tensor = layer(noisy, sigma)
    return result


def means(values: Tensor, scored: Tensor) -> Tensor:
    """Each patch's mean, where it is scored."""
    return values.where(scored, 0).flatten(1).sum(1) / (values.shape[1] * scored.flatten(1).sum(1))


def own_loss(loss: Loss, result: Tensor, target: Tensor, scored: Tensor) -> Tensor:
    value = loss(result.where(scored, target), target)
    if not isinstance(value, Tensor) or (result.requires_grad and not value.requires_grad):
        raise TypeError("loss(result, target) must return a tensor that has a gradient")
    return value.mean()


class Objective(nn.Module):
    """The loss over some patches; from noisy ones alone, an estimate of the squared error.

    That is the loss of Pang, Zheng, Quan and Ji, "Recorrupted-to-Recorrupted". If `b` is a fresh
    draw of the image's own noise, correlations included, the noise of `y + a·b` is independent of
    that of `y − b/a`, so the second is a fair target for the first. The layer is called once, so
    it cannot tell a probe from an image, as it learns to under Stein's estimate.
    """

    def __init__(
        self, layer: nn.Module, alone: bool, loss: Loss | None, device: torch.device
    ) -> None:
        super().__init__()
        self.layer, self.alone, self.device = layer, alone, device
        self._loss = (loss,)  # in a tuple, as a module's parameters are not the layer's

    def forward(self, patches: Sequence[Patch]) -> Tensor:
        """The sum of the patches' losses."""
        return torch.stack([self._of(batch) for _, batch in batches(patches, self.device)]).sum()

    def _of(self, batch: Patch) -> Tensor:
        noisy, other, sigma, scored = batch
        if self.alone:
            a, draw = RECORRUPTION, other
            result = call(self.layer, noisy + a * draw, sigma * (1 + a**2) ** 0.5)
            errors = (result - noisy + draw / a).square() - (1 + a**-2) * draw.square()
            return means(errors, scored).sum()
        result, (loss,) = call(self.layer, noisy, sigma), self._loss
        if loss is not None:
            return own_loss(loss, result, other, scored) * len(result)
        return means((result - other).square(), scored).sum()
