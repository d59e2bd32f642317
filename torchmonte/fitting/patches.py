"""Random patches of the training images and of the held-out ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..noise import NoiseModel
from .examples import Example, Examples
from .spectrum import (
    NoiseShape,
    blocks_of,
    filtered,
    local_factor,
    smoothed,
    transformed,
    variance_of,
)

#: Whether to flip the rows, to flip the columns, and then to exchange the two.
Turn = tuple[bool, ...]
TURNS: tuple[Turn, ...] = tuple(product((False, True), repeat=3))

# With fewer held-out images than this, each of the others gives up a band of this share.
_ENOUGH_IMAGES, _BAND = 5, 0.2
# Data has a direction if a turn changes its mean log power by this much at some frequency.
_DIRECTED, _COMPARED_PATCHES = 1.0, 32
#: The noise that is added to a noisy patch, as a share of its own. With less, the layer is fitted
#: closer to the images' own level, but the targets and the gradients are noisier.
RECORRUPTION = 0.5
# SURE's finite difference, as a share of the noise. A longer one is biased, but a probe for skewed
# noise touches so few pixels that it needs one.
_PROBE, _SKEWED_PROBE = 0.02, 0.1


class Patch(NamedTuple):
    """A noisy patch, or a batch of them."""

    noisy: Tensor
    other: Tensor  #: the target; for a noisy image alone, what `_draws` gives
    sigma: Tensor  #: one number, or a tensor that broadcasts against `noisy`
    scored: Tensor  #: False where the cut disturbs the result, and in the other part of the split


class Strip(NamedTuple):
    """An image, or with `band` only what lies inside its held-out band (True) or outside it."""

    image: int
    band: bool | None = None


@dataclass(frozen=True)
class Sampler:
    """Patches as a function of the seed and their number, so resuming needs no random state."""

    examples: Examples
    parts: Sequence[Strip]
    size: int | None
    seed: int
    turns: Sequence[Turn] = TURNS[:1]

    def split(self, share: float, bands: bool) -> tuple["Sampler", "Sampler"]:
        """What to train on, and what to hold out."""
        if not 0 <= share < 1:
            raise ValueError(f"validation must be a share in [0, 1), or images, not {share}")
        order = np.random.default_rng(self.seed).permutation(len(self.parts)).tolist()
        count = int(share * len(order))
        bands = bands and count < _ENOUGH_IMAGES
        training = [Strip(k, False if bands else None) for k in order[count:]]
        held_out = [Strip(k) for k in order[:count]] + [
            Strip(k, True) for k in order[count:] if bands
        ]
        return replace(self, parts=training), replace(self, parts=held_out)

    def training_patch(self, iteration: int, number: int) -> Patch:
        rng = np.random.default_rng([self.seed, iteration, number])
        patch = self._cut(self.parts[int(rng.integers(len(self.parts)))], rng, held_out=False)
        turn = self.turns[int(rng.integers(len(self.turns)))]
        return Patch(*(_turned(x, turn) if x.ndim else x for x in patch))

    def held_out_patch(self, number: int) -> Patch:
        rng = np.random.default_rng([self.seed, 0, number])
        return self._cut(self.parts[number % len(self.parts)], rng, held_out=True)

    def symmetries(self) -> list[Turn]:
        """The flips and turns that leave the data's spectrum as it is."""
        patches = [self.training_patch(0, k).noisy for k in range(_COMPARED_PATCHES)]
        side = min(32, *(min(x.shape[-2:]) for x in patches))
        planes = (x.flatten(0, -3).float().cpu() for x in patches)
        blocks = torch.cat([blocks_of(x[len(x) // 2, None], (side, side))[:64] for x in planes])
        power = (transformed(blocks).abs().square() + 1e-12).log().mean((0, 1))
        power = torch.fft.fftshift(smoothed(power, 2))[
            1 - side % 2 :, 1 - side % 2 :
        ]  # about its centre
        return [turn for turn in TURNS if ((power - _turned(power, turn)).abs() < _DIRECTED).all()]

    def _cut(self, part: Strip, rng: np.random.Generator, held_out: bool) -> Patch:
        example = self.examples[part.image]
        window, scored = self._place(example, part, rng)
        image, noise = example.image[window], self.examples.noise

        def within(sigma: Tensor) -> Tensor:
            return sigma[window] if sigma.shape[1:] == example.image.shape[1:] else sigma

        if example.sigma is None and isinstance(noise, NoiseModel):
            return Patch(*_with_noise(image, noise, example.unit, rng), scored)
        if example.sigma is None:
            assert isinstance(noise, tuple)
            sigma = image.new_tensor(rng.uniform(*example.scaled(noise)))
            return Patch(image + sigma * _normal(image.shape, rng).to(image), image, sigma, scored)
        if isinstance(noise, tuple):
            rng.random()  # as earlier releases did, so that their runs resume on the same patches
        sigma = within(example.sigma)
        if example.target is not None:
            return Patch(image, example.target[window].to(image), sigma, scored)
        assert example.noise is not None and example.estimate is not None
        given = None if noise is None else sigma
        other = _draws(image, given, within(example.estimate), example.noise, held_out, rng)
        return Patch(image, other, sigma, scored)

    def _place(
        self, example: Example, part: Strip, rng: np.random.Generator
    ) -> tuple[tuple[slice, ...], Tensor]:
        """A window of the image, and which of its pixels count."""
        shape, size = example.image.shape[1:], self.size
        if size is not None and len(shape) == 3:
            size = max(16, round(size ** (2 / 3)))  # about as many voxels as a square has pixels
        steps = (1, example.stride, example.stride)[-len(shape) :]
        across = len(shape) - 1 - (shape[-2] > shape[-1])
        if part.band is not None and shape[across] < 2 * example.stride:
            raise ValueError(f"image {part.image} is too small to hold a part of it out")
        width = max(example.stride, round(_BAND * shape[across]))
        place = np.random.default_rng([self.seed, part.image]).uniform(0.25, 0.75)
        first = round(place * (shape[across] - width))
        window, scored = [slice(None)], torch.ones(1, dtype=torch.bool, device="cpu")
        for axis, (whole, step) in enumerate(zip(shape, steps, strict=True)):
            length = min(whole // step or 1, size or whole)
            low, high = 0, whole - step * (length - 1) - 1
            if axis == across and part.band:  # within the band, or else around it
                low, high = np.clip(sorted([first, first + width - step * length]), low, high)
            margin = length // 16 * (step * (length + 1) <= whole)
            while True:
                start = int(rng.integers(low, high + 1))
                places = start + step * np.arange(length)
                counts = (places >= places[margin]) & (places <= places[-1 - margin])
                if axis != across or part.band is None:
                    break
                in_band = (places >= first) & (places < first + width)
                counts &= in_band == part.band
                if counts.any() and (part.band or in_band.mean() <= 0.5):
                    break
            window.append(slice(start, places[-1] + 1, step))
            scored = scored[..., None] & torch.from_numpy(counts)
        return tuple(window), scored


def _turned(x: Tensor, turn: Turn) -> Tensor:
    x = x.flip([axis for axis, flips in zip((-2, -1), turn, strict=False) if flips])
    return x.mT if turn[2] else x


def _normal(shape: Sequence[int], rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape, np.float32))


def _draws(
    noisy: Tensor,
    given: Tensor | None,
    estimate: Tensor,
    noise: NoiseShape,
    held_out: bool,
    rng: np.random.Generator,
) -> Tensor:
    """A draw of the patch's noise. Held out: a draw, its variance and its step, for each kind."""
    step = (_SKEWED_PROBE if noise.skew else _PROBE) if held_out else RECORRUPTION
    shape = (len(noisy), *map(max, noisy.shape[1:], noise.likely.shape[3:]))
    white = _normal(shape, rng).sign() if held_out else _normal(shape, rng)
    if noise.skew:
        # One step along this draw adds whole photons, which keeps the estimates unbiased.
        rate = (step / noise.skew) ** 2
        white = torch.from_numpy((rng.poisson(rate, shape) - rate) * noise.skew / step).float()

    def drawn(taps: Tensor, white: Tensor = white) -> Tensor:
        return filtered(taps, white)[tuple(map(slice, noisy.shape))].to(noisy)

    level = estimate
    if not noise.is_white and (held_out or given is None):
        other = estimate * drawn(noise.likely, _normal(shape, rng))
        level = estimate * local_factor(noisy, estimate, other)
    kinds = [(level, noise.likely), (level, noise.least), (level, noise.most)]
    if given is not None:
        kinds[0] = given, noise.likely / variance_of(noise.likely).sqrt().clamp_min(1e-20)
    if not held_out:
        return kinds[0][0] * drawn(kinds[0][1])
    draws = torch.stack([sigma * drawn(taps) for sigma, taps in kinds])
    variances = [
        (sigma**2 * variance_of(taps).flatten(0, 2).to(noisy)).expand_as(noisy)
        for sigma, taps in kinds
    ]
    return torch.stack([draws, torch.stack(variances), torch.full_like(draws, step)], 1)


def _with_noise(
    clean: Tensor, model: NoiseModel, unit: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """The noisy patch, its mean, and the σ that `denoise` would work out from the model."""
    signal, generator = clean * unit, torch.Generator(clean.device)
    noisy = model(signal, generator.manual_seed(int(rng.integers(2**63))))
    return noisy / unit, model.mean_at(signal) / unit, model.sigma_for(noisy[None])[0] / unit
