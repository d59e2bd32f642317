"""The noise of a batch, from what the user said and what the data shows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core import checks, holes, stencil
from ..noise import Rician, rician, words
from ..noise.estimator import Survey, survey
from ..noise.spikes import without_plain_spikes, without_spikes
from .choices import Choices


class Assessment(NamedTuple):
    """In the data's own units."""

    sigma: Tensor  #: broadcasts against the batch; `strength` is not in it
    mask: Tensor | None  #: without the spikes, if they are to be replaced
    #: The σ of the Rician bias to remove, which is 0 for a channel without one.
    bias: Tensor | None = None
    found: Survey | None = None  #: if the noise was left to be found out


def assess(x: Tensor, mask: Tensor | None, choices: Choices, backend: str) -> Assessment:
    if not choices.despike:
        return _assess_valid(x, mask, choices, backend)
    plain = without_plain_spikes(x, mask)
    first = _assess_valid(x, plain, choices, backend)
    return first._replace(mask=without_spikes(x, mask, plain, first.sigma))


def _assess_valid(x: Tensor, mask: Tensor | None, choices: Choices, backend: str) -> Assessment:
    model = choices.model
    if choices.sigma is not None:
        sigma = checks.broadcast_sigma(choices.sigma, x)
        if not (sigma.isfinite() if mask is None else sigma.isfinite() | ~mask).all():
            raise ValueError("sigma holds NaN or infinity at valid pixels; mask them, or mend it")
        if mask is not None:
            sigma = sigma.nan_to_num(0, 0, 0)
    elif model is not None:
        sigma = model.sigma_for(x, mask, backend)
    else:
        found = survey(x, mask, backend)
        bias = found.by_channel(rician.sigma_from_air(found))
        return Assessment(found.sigma(), mask, bias if bias.any() else None, found)
    return Assessment(sigma, mask, sigma if isinstance(model, Rician) else None)


def remove_bias(result: Tensor, noise: Assessment) -> Tensor:
    if noise.bias is None:
        return result
    signal = rician.without_bias(result, noise.bias)
    if noise.found is None:
        return signal
    # Nobody asked for this, so it keeps the maximum principle.
    x = noise.found.x
    return torch.maximum(signal, holes.extremes(x, None, stencil.axes(x))[0])


def in_words(noise: Assessment, choices: Choices, count: int) -> list[str]:
    """What noise each of `count` images has."""
    if noise.found is None:
        return ["as given by sigma" if choices.model is None else choices.model.kind] * count
    phrases = words.describe(noise.found)
    if noise.bias is not None:
        biased = noise.bias.flatten().tolist()
        phrases = [Rician.kind if b else phrase for b, phrase in zip(biased, phrases, strict=True)]
    channels = len(phrases) // count
    by_image = (phrases[k : k + channels] for k in range(0, len(phrases), channels))
    return [max(own, key=own.count) for own in by_image]
