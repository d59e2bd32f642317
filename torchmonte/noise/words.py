"""Noise by name, and what was found in a user's words."""

import inspect
from typing import NamedTuple

from torch import Tensor

from . import law
from .estimator import NoiseFit
from .models import Gaussian, NoiseModel, PoissonGaussian, Rician, Speckle
from .network import NoiseTypeLogits

#: A model, or its name. A name may be followed by parameters, as in "poisson:gain=2,sigma=1.5".
NoiseChoice = NoiseModel | str

MODELS: dict[str, type[NoiseModel]] = {
    "gaussian": Gaussian,
    "poisson": PoissonGaussian,
    "speckle": Speckle,
    "rician": Rician,
}
NO_NOISE = "no noise"
# σ has to grow by this factor over the picture to be called growing. Speckle's is a share of the
# signal, which stays within this factor.
_GROWTH = 1.25


def model_named(choice: NoiseChoice) -> NoiseModel:
    if isinstance(choice, NoiseModel):
        return choice
    name, _, listed = choice.partition(":") if isinstance(choice, str) else ("", "", "")
    if (kind := MODELS.get(name.strip().lower())) is None:
        raise ValueError(
            f"unknown noise {choice!r}; give one of {', '.join(MODELS)}, or a model such as "
            "torchmonte.noise.Speckle(looks=4)"
        )
    try:
        pairs = [entry.split("=") for entry in listed.split(",") if entry.strip()]
        values = {key.strip(): float(value) for key, value in pairs}
        inspect.signature(kind).bind(**values)
    except (TypeError, ValueError):
        example = ",".join(f"{key}=NUMBER" for key in inspect.signature(kind).parameters)
        raise ValueError(f"cannot read noise {choice!r}; write any of {name}:{example}") from None
    return kind(**values)


class Clues(NamedTuple):
    """What of a fit is needed to put it in words. Each has a row for each channel."""

    logits: NoiseTypeLogits
    present: Tensor
    brightness: Tensor  #: of each block
    trust: Tensor
    scale: law.Scale
    curve: Tensor
    is_volume: bool


def clues_in(fit: NoiseFit) -> Clues:
    curve, is_volume = fit.coefficients[:, : law.KNOTS], len(fit.shape) == 5
    return Clues(fit.logits, fit.present, fit.blocks.mean, fit.trust, fit.scale, curve, is_volume)


def _dependence(clues: Clues, channel: int) -> str:
    """How σ goes with brightness, from the trusted blocks near either end."""
    mean, order = clues.brightness[channel].sort()
    share = clues.trust[channel, order].cumsum(0)
    ends = mean[[int((share < quantile).sum()) for quantile in (0.05, 0.99)]]
    knots = law.Scale(*(part[channel, None] for part in clues.scale)).to_knots(ends[None])
    dark, bright = law.curve_at(clues.curve[channel, None], knots)[0].exp().tolist()
    if bright < _GROWTH * dark:
        return "noise that depends on brightness"
    low, high = ends.tolist()
    proportional = low > 0 and 1 / _GROWTH < (bright / high) / (dark / low) < _GROWTH
    # Photon noise above an offset can be proportional by chance, but is then far fainter.
    kind = "speckle" if proportional and bright > high / 6 else "photon noise"
    return f"noise that grows with the signal, like {kind}"


def describe(clues: Clues) -> list[str]:
    """A phrase for each of the B·C channels."""
    phrases = []
    flags = zip(*((logits > 0).tolist() for logits in clues.logits), strict=True)
    for channel, (by_brightness, by_position, by_depth, correlated, compressed, _) in enumerate(
        flags
    ):
        uneven = by_position or (by_depth and clues.is_volume)
        phrase = "noise that varies with position" if uneven else "even noise"
        if by_brightness:
            phrase = _dependence(clues, channel) + ", and varies with position" * uneven
        phrase += ", compressed as JPEG" if compressed else ", in coarse grains" * correlated
        phrases.append(phrase if clues.present[channel] else NO_NOISE)
    return phrases
