"""Scores on the held-out patches, and whether one set of weights is surely better than another."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .objective import Loss, batches, call, summed_loss, summed_means
from .patches import Patch, Sampler

PATCHES, _LEAST_GROUPS = 32, 8
# SURE's finite difference, as a share of the noise. Nothing is trained on it, so it can be short.
_PROBE = 0.05
# A gain counts if it is this many standard errors above 0.
_STANDARD_ERRORS = 2
# Against a noisy target, an error is not resolved below this share of the target's noise.
_RESOLVED = 0.02

#: (3, kinds of noise, groups of patches): the squared error, a lower bound on it, and the loss.
#: The kinds are the likely, the least and the most noise for noisy images alone, and otherwise one.
Scores = NDArray[np.float64]


class Verdict(NamedTuple):
    loss: float
    gain: float  #: in dB
    merit: float  #: the gain, or how far a user's own loss fell
    is_sure: bool  #: that the merit is above 0, for every kind of noise


@contextmanager
def _evaluating(layer: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in layer.modules()]
    layer.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes:
            module.training = mode


def _are_both_noisy(patches: list[Patch]) -> bool:
    """Whether the targets hold about half of the fine detail in which the pairs differ."""
    shared = total = 0.0
    for noisy, target, *_ in patches:
        own, difference = target.diff(), (target - noisy).diff()
        shared += float((own * difference).sum())
        total += float(difference.square().sum())
    return 0.4 * total < shared < 0.6 * total


class HeldOut:
    """Fixed patches. Those of one image form a group, and the groups count as independent."""

    def __init__(self, sampler: Sampler, loss: Loss | None, device: torch.device) -> None:
        patches = [sampler.held_out_patch(k) for k in range(PATCHES)]
        parts, mode = len(sampler.parts), sampler.examples.mode
        count = min(PATCHES, parts * math.ceil(_LEAST_GROUPS / parts))
        self.groups = [patches[k::count] for k in range(count)]
        self.loss, self.device, self.alone = loss, device, mode == "sure"
        self.noisy_targets = mode == "pairs" and _are_both_noisy(patches)

    def score(self, layer: nn.Module) -> Scores:
        with _evaluating(layer):
            means = [
                sum(self._sums(layer, batch) for batch in batches(group, self.device)) / len(group)
                for group in self.groups
            ]
        return np.stack(means, -1)

    def _sums(self, layer: nn.Module, batch: Patch) -> Scores:
        noisy, other, sigma, scored = batch
        result = call(layer, noisy, sigma)
        rows: list[tuple[Tensor, Tensor]] = []
        if self.alone:
            # Stein's unbiased risk estimate. The error is at least the noise that passes through.
            for probe in other.unbind(1):
                passed = (call(layer, noisy + _PROBE * probe, sigma) - result) / _PROBE
                rows.append(((result - noisy).square() + probe * (2 * passed - probe), passed**2))
        else:
            own_noise = (other - noisy).square() / 2 * self.noisy_targets
            rows.append(((result - other).square() - own_noise, _RESOLVED * own_noise))
        error, bound = np.array([[float(summed_means(x, scored)) for x in row] for row in rows]).T
        loss = error if self.loss is None else [float(summed_loss(self.loss, result, batch))]
        return np.array([error, bound, loss])

    def judge(self, scores: Scores, reference: Scores) -> Verdict:
        # An estimate may be too low, even below 0. That shifts both errors alike.
        shift = np.maximum(*((x[1] - x[0]).clip(0) for x in (scores, reference))) + 1e-30
        gains = 10 * np.log10((reference[0] + shift + 1e-20) / (scores[0] + shift + 1e-20))
        merits = gains if self.loss is None else reference[2] - scores[2]
        doubt = _STANDARD_ERRORS * merits.std(1, ddof=1) / math.sqrt(merits.shape[1])
        loss = scores[:2, 0].max(0) if self.loss is None else scores[2, 0]
        is_sure = bool((merits.mean(1) > doubt).all())
        return Verdict(float(loss.mean()), float(gains[0].mean()), float(merits[0].mean()), is_sure)
