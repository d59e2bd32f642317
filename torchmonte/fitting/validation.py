"""Scores on the held-out patches, and whether one set of weights is surely better than another."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..data.methods import takes_maps
from . import targets
from .objective import Loss, batches, call, means, own_loss
from .patches import Patch, Sampler

_PATCHES, _GROUPS, _SIDES = 32, 8, (128, 512)
# A probe for skewed noise touches few pixels, so it needs more of them.
_SKEWED_PATCHES = 96
_VALUES_AT_ONCE = 1 << 17
# A gain counts if it is this many standard errors above 0.
_STANDARD_ERRORS = 2
# Without targets, a layer also gains by fitting what is wrong with the model of the noise. So it
# must gain this many dB: little for white noise, and more for what a camera has filtered.
_LEAST_GAIN, _LEAST_CORRELATED_GAIN = 0.1, 1.0
# Against a noisy target, an error is not resolved below this share of the target's noise.
_RESOLVED = 0.02

#: (3, kinds of noise, groups of patches): the squared error, a rough floor to it, and the loss.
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


class HeldOut:
    """Fixed patches. Those of one image form a group, and the groups count as independent."""

    def __init__(self, sampler: Sampler, loss: Loss | None, device: torch.device) -> None:
        examples, parts = sampler.examples, len(sampler.parts)
        self.loss, self.device, self.alone = loss, device, examples.mode == "sure"
        noises = [noise for k, _ in sampler.parts[:_PATCHES] if (noise := examples[k].noise)]
        self.least_gain = _LEAST_GAIN * self.alone
        if 4 * sum(not noise.is_white for noise in noises) > len(noises):
            self.least_gain = _LEAST_CORRELATED_GAIN
        size = sampler.size or _SIDES[1]
        if self.alone and takes_maps(examples.layer):  # other modules may need the given size
            size = max(size, _SIDES[0])
        count = _SKEWED_PATCHES if any(noise.skew for noise in noises) else _PATCHES
        patches = [replace(sampler, size=size).held_out_patch(k) for k in range(count)]
        # Estimates are too noisy for small groups.
        period = parts * math.ceil(_GROUPS / parts)
        groups = _GROUPS if self.alone and parts > _GROUPS else min(count, period)
        self.patches, self.groups = patches, np.arange(count) % period % groups
        self.noisy_targets = examples.mode == "pairs" and targets.are_noisy(patches)
        self.fault = targets.find_fault(sampler)

    def score(self, layer: nn.Module) -> Scores:
        scores = np.zeros((3, 3 if self.alone else 1, len(self.patches)))
        at_once = max(1, _VALUES_AT_ONCE // max(patch.noisy.numel() for patch in self.patches))
        with _evaluating(layer):
            for first in range(0, len(self.patches), at_once):
                for numbers, batch in batches(self.patches[first : first + at_once], self.device):
                    scores[..., np.add(first, numbers)] = self._score(layer, batch)
        return np.stack([scores[..., self.groups == k].mean(2) for k in np.unique(self.groups)], 2)

    def _score(self, layer: nn.Module, batch: Patch) -> Scores:
        noisy, other, sigma, scored = batch
        result = call(layer, noisy, sigma)
        rows: list[tuple[Tensor, Tensor]] = []
        if self.alone:
            # Stein's unbiased risk estimate. The noise that passes is a floor to the error.
            for probe, variance, step in other.movedim(0, 2):
                passed = (call(layer, noisy + step * probe, sigma) - result) / step
                rows.append(((result - noisy) ** 2 - variance + 2 * probe * passed, passed**2))
        else:
            own_noise = (other - noisy).square() / 2 * self.noisy_targets
            rows.append(((result - other).square() - own_noise, _RESOLVED * own_noise))
        error, bound = np.array(
            [[means(x, scored).tolist() for x in row] for row in rows]
        ).swapaxes(0, 1)
        if self.loss is None:
            return np.array([error, bound, error])
        singly = zip(result[:, None], other[:, None], scored[:, None], strict=True)
        return np.array([error, bound, [[float(own_loss(self.loss, *one)) for one in singly]]])

    def judge(self, scores: Scores, reference: Scores) -> Verdict:
        # An estimate may be too low, even below 0. That shifts both errors alike.
        shift = np.maximum(*((x[1] - x[0]).clip(0) for x in (scores, reference))) + 1e-30
        gains = 10 * np.log10((reference[0] + shift + 1e-20) / (scores[0] + shift + 1e-20))
        merits = gains if self.loss is None else reference[2] - scores[2]
        doubt = _STANDARD_ERRORS * merits.std(1, ddof=1) / math.sqrt(merits.shape[1])
        loss = np.maximum(scores[0, 0], scores[1, 0] / 2) if self.loss is None else scores[2, 0]
        is_sure = bool((merits.mean(1) > doubt + self.least_gain).all())
        return Verdict(float(loss.mean()), float(gains[0].mean()), float(merits[0].mean()), is_sure)
