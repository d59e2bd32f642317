"""Whether the targets are noisy, and whether they suit their images.

Held-out data cannot show a wrong target, since it has the same fault.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F

from ..noise import estimate_sigma
from .patches import Patch, Sampler

_PATCHES, _FIRST = 32, 6  # if the first are sound, the rest are spared
_SIDE, _SHORTEST_SIDE = 128, 24
# Noise has less than this share of its power in the means of blocks of this side.
_COARSE, _BLOCK = 0.5, 16
_MOVED = 0.9  # what a shift by a pixel leaves of the pair's difference
_OWN_NOISE = 0.5  # of a clean image, as a share of what is added


def are_noisy(patches: list[Patch]) -> bool:
    """Whether the targets hold about half of the fine detail in which the pairs differ."""
    shared = total = 0.0
    for noisy, target, *_ in patches:
        own, difference = target.diff(), (target - noisy).diff()
        shared += float((own * difference).sum())
        total += float(difference.square().sum())
    return 0.4 * total < shared < 0.6 * total


def _is_copy(patch: Patch) -> bool:
    return torch.equal(patch.noisy, patch.other) and bool(patch.noisy.diff().any())


def _differs_coarsely(patch: Patch) -> bool:
    difference = (patch.other - patch.noisy).flatten(0, -3)
    coarse = F.avg_pool2d(difference, _BLOCK)
    return bool(coarse.square().mean() > _COARSE * difference.square().mean())


def _has_moved(patch: Patch) -> bool:
    """By more than half a pixel. Real pairs often drift by less."""
    noisy, target = (F.avg_pool2d(x.flatten(0, -3), 3, 1) for x in patch[:2])
    errors = [
        float((noisy - target.roll(shift, (1, 2)))[:, 1:-1, 1:-1].square().mean())
        for shift in ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0))
    ]
    return min(errors) < _MOVED * errors[0]


def _has_own_noise(patch: Patch) -> bool:
    """By two measures: the median takes texture for noise, and the estimator a pattern of tiles."""
    limit = _OWN_NOISE * patch.sigma.square().mean().sqrt()
    finest = patch.other.diff().diff(dim=-2).abs().median() / (2 * 0.6745)
    return bool(finest > limit and estimate_sigma(patch.other[None]) > limit)


_FAULTS: dict[str, dict[Callable[[Patch], bool], str]] = {
    "pairs": {
        _is_copy: "the targets are copies of the noisy images, so the layer learns to keep the "
        "noise; give clean images or second exposures, or leave clean out",
        _differs_coarsely: "the pairs differ more in brightness or content than in noise; check "
        "that they are in the same order, and have the same exposure and units",
        _has_moved: "the scene seems to have moved within the pairs, so the layer learns to blur; "
        "align them, or leave clean out",
    },
    "synthetic": {
        _has_own_noise: "the clean images seem to have noise of their own, more than half of what "
        "is added, so the layer learns to keep it; if that is noise, give them as noisy instead"
    },
}


def find_fault(sampler: Sampler) -> str | None:
    """What is wrong with more than a third of the targets, and the remedy."""
    if (faults := _FAULTS.get(sampler.examples.mode)) is None:
        return None
    drawn = map(replace(sampler, size=_SIDE).held_out_patch, range(_PATCHES))
    patches = [patch for patch in drawn if min(patch.noisy.shape[-2:]) >= _SHORTEST_SIDE]
    for is_faulty, advice in faults.items():
        is_suspect = any(map(is_faulty, patches[:_FIRST]))
        if is_suspect and 3 * sum(map(is_faulty, patches)) > len(patches):
            return advice
    return None
