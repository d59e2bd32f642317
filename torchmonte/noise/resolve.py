"""The noise of a batch, from what the user said and what the data shows."""

from typing import NamedTuple

from torch import Tensor

from ..core import holes, stencil
from ..core.state import State
from . import rician, spikes, words
from .estimator import fit_noise
from .maps import NoiseLaw
from .models import NoiseModel


class ResolvedNoise(NamedTuple):
    """In the data's own units."""

    law: NoiseLaw | None = None  #: None if σ comes with the batch
    is_rician: Tensor | None = None  #: (B,): whether each image looks like magnitude MRI
    clues: words.Clues | None = None  #: if the kind of noise was left to be found out

    def in_words(self, model: NoiseModel | None, count: int) -> list[str]:
        """What noise each of `count` images has."""
        if self.clues is None:
            return ["as given by sigma" if model is None else model.kind] * count
        phrases = words.describe(self.clues)
        channels = len(phrases) // count
        by_image = (phrases[k : k + channels] for k in range(0, len(phrases), channels))
        return [max(own, key=own.count) for own in by_image]


def resolve_noise(
    batch: State, model: NoiseModel | None, despike: bool
) -> tuple[ResolvedNoise, State]:
    """The noise of a batch whose σ may be None, and the batch with what no small law can hold.

    That is its spikes as holes, and the σ map of a user's own model.
    """
    x, backend = batch.u, batch.backend
    mask = spikes.without_plain_spikes(x, batch.mask) if despike else batch.mask
    noise, sigma = ResolvedNoise(), batch.sigma
    if sigma is None and model is None:
        fit, is_rician = fit_noise(x, mask, backend), None
        if x.shape[1] == 1:  # the dark channel of a photograph can look the same
            lowest, _ = holes.extremes(x, mask, stencil.axes(x))
            is_rician = rician.sigma_from_air(fit, lowest) > 0
        noise = ResolvedNoise(fit.law(), is_rician, words.clues_in(fit))
    elif sigma is None and model is not None:
        if getattr(model.sigma_for, "__func__", None) is NoiseModel.sigma_for:
            noise = ResolvedNoise(model._law_for(x, mask, backend))
        else:
            sigma = model.sigma_for(x, mask, backend)
    if despike and mask is not None:
        sigma = sigma if noise.law is None else noise.law.sigma(x, mask, backend)
        mask = spikes.without_spikes(x, batch.mask, mask, sigma)
    return noise, batch.replaced(sigma=sigma, mask=mask)
