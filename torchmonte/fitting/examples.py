"""Training images, scaled as `denoise` scales them, with the noise that it finds in them."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..core.checks import levels_advice, warn
from ..data.choices import Choices
from ..data.plan import make_plan
from ..data.stages import load
from ..data.units import find_unit, full_scale, in_units_of, integer_range, sample_of, to_float
from ..noise import NoiseModel
from .sources import CACHE_BYTES, ImageFiles, Source, is_fixed, open_source, pair_in
from .spectrum import NoiseShape, measure_noise

SigmaRange = tuple[float, float]

_FINGERPRINTED = 8
_LUMA = (0.299, 0.587, 0.114)


class Example(NamedTuple):
    """An image for the layer, or the clean one that noise is to be added to, and its target."""

    image: Tensor
    target: Tensor | None
    unit: float  #: the value, in the source, that became 1
    dtype: Any  #: of the source
    sigma: Tensor | None = None  #: what the layer is told of a noisy image; it broadcasts
    stride: int = 1  #: `denoise` hands the layer every so many pixels of a mosaic or coarse grain
    estimate: Tensor | None = None  #: of σ, for a noisy image alone, whatever the user said
    noise: NoiseShape | None = None  #: of that image

    def scaled(self, sigma: SigmaRange) -> SigmaRange:
        """A range of sigma in the layer's units."""
        # Below one level of integer data, a σ is a fraction of the full scale.
        unit = 1.0 if integer_range(self.dtype) is not None and sigma[1] < 1 else self.unit
        return sigma[0] / unit, sigma[1] / unit


class Examples:
    """The images of one source, or the pairs of a noisy and a clean one."""

    def __init__(
        self,
        sources: Sequence[Source],
        mode: str,
        noise: SigmaRange | NoiseModel | None,
        layer: nn.Module,
        grey: bool,
        most: int,
    ) -> None:
        is_twice = len(sources) == 2 and sources[0] is sources[1]  # its items should be pairs
        sources = sources[:1] if is_twice else sources
        self.sources = [open_source(source, most, len(sources) > 1) for source in sources]
        self.mode, self.noise, self.layer, self.grey = mode, noise, layer, grey
        self._cache: dict[int, tuple[list[Tensor], Example]] = {}
        self._shapes: dict[tuple[int, int, int], NoiseShape] = {}
        self._room = CACHE_BYTES
        first, last = self.sources[0], self.sources[-1]
        if len(first) != len(last):
            raise ValueError(f"{len(first)} noisy and {len(last)} clean images; give them in pairs")
        if isinstance(first, ImageFiles) and isinstance(last, ImageFiles):
            # Names may differ throughout (a_real, a_mean); a partial match means gaps.
            unmatched = first.names ^ last.names
            if unmatched and first.names & last.names:
                raise ValueError(
                    f"{min(unmatched)} is in only one folder; give each image its pair"
                )
        if len(self.sources) == 1:
            has_targets = not isinstance(first, ImageFiles) and len(pair_in(first[0])) > 1
            if mode != "pairs" and has_targets:
                warn(
                    "each item's second image is ignored; if the source holds pairs, give it as "
                    "both noisy= and clean="
                )
            elif mode == "pairs" and not has_targets:
                if not is_twice:
                    raise ValueError("the validation images lack targets; give (noisy, clean)")
                self.sources *= 2  # `find_fault` warns of that

    def __len__(self) -> int:
        return len(self.sources[0])

    def __getitem__(self, index: int) -> Example:
        fixed = all(map(is_fixed, self.sources))
        before, example = self._cache.get(index, ([], None))
        if example is not None and fixed:
            return example
        try:
            items = [pair_in(source[index]) for source in self.sources]
            raws = items[0] if self.mode == "pairs" and not items[1:] else [i[0] for i in items]
            images = [to_float(raw).detach() for raw in raws]
            if example is not None and all(map(torch.equal, before, images)):
                return example
            example = self._prepare(index, images, [raw.dtype for raw in raws])
        except ValueError as error:
            source = self.sources[0]
            name = source.paths[index] if isinstance(source, ImageFiles) else f"image {index}"
            raise ValueError(f"cannot fit on {name}: {error}") from error
        copies = [] if fixed else [image.clone() for image in images]
        size = sum(t.nbytes for t in (*example, *copies) if isinstance(t, Tensor))
        if size <= self._room and index not in self._cache:
            self._cache[index], self._room = (copies, example), self._room - size
        return example

    def released_digest(self) -> str | None:
        """The checksum of a few images, which the checkpoints of earlier releases hold."""

        def digest() -> str:
            hashed = hashlib.blake2s(digest_size=8)
            for index in np.linspace(0, len(self) - 1, _FINGERPRINTED).astype(int).tolist():
                for image in self[index][:2]:
                    hashed.update(b"" if image is None else image.cpu().numpy().tobytes())
            return hashed.hexdigest()

        return first if (first := digest()) == digest() else None

    def _grey(self, image: Tensor) -> Tensor:
        if self.grey and len(image) == 3:
            return torch.tensordot(image.new_tensor(_LUMA), image, 1)[None]
        return image

    @torch.no_grad()
    def _prepare(self, index: int, images: list[Tensor], dtypes: list[Any]) -> Example:
        if count := sum(int((~x.isfinite()).sum()) for x in images):
            raise ValueError(
                f"it holds {count} NaN or infinite values; crop them away or fill them"
            )
        low, high = map(float, images[0].aminmax())
        unit = find_unit(sample_of(images[0][None])[0], low, high, dtypes[0])
        image, *others = map(self._grey, images)
        example = Example(image / unit, None, unit, dtypes[0])
        if self.mode == "synthetic":
            # The layer asks this too, but cannot once such noise has been added.
            level = self.noise[1] if isinstance(self.noise, tuple) and unit == 1 else None
            if advice := levels_advice(level, max(-low, high)):
                warn(advice)
            return example
        if self.mode == "pairs":
            if not others or others[0].shape != image.shape:
                shapes = " and ".join(str(tuple(x.shape)) for x in (image, *others))
                raise ValueError(
                    f"the pair has shapes {shapes}; a noisy image and its clean one must match"
                )
            white, clean_white = map(full_scale, dtypes)
            target = in_units_of(image, white, others[0], clean_white)
            example = example._replace(target=target / unit)
        if self.noise is None:
            sigma, stride = self._estimate(image)
            example = example._replace(sigma=sigma / unit, stride=stride)
        elif isinstance(self.noise, NoiseModel):
            example = example._replace(sigma=self.noise.sigma_for(image[None])[0] / unit)
        else:
            example = example._replace(sigma=image.new_tensor(example.scaled(self.noise)[0]))
        if self.mode == "pairs":
            return example
        estimate = example.sigma if self.noise is None else self._estimate(image)[0] / unit
        assert estimate is not None
        # Measured once for each item, however a dataset crops it.
        if (key := (index, len(image), example.stride)) not in self._shapes:
            phase: Any = (..., *2 * [slice(None, None, example.stride)])
            self._shapes[key] = measure_noise(example.image[phase], estimate[phase])
        return example._replace(estimate=estimate, noise=self._shapes[key])

    def _estimate(self, image: Tensor) -> tuple[Tensor, int]:
        """The σ and the stride with which `denoise` will call the layer."""
        x, choices = image[None], Choices()
        given = load(x, x.dtype, choices, "auto")
        plan, batch = make_plan(given, (x.dtype, x.dtype), self.layer, choices, report=True)
        assert plan.law is not None
        sigma = plan.law.sigma(x, None, "auto") if batch.sigma is None else batch.sigma
        return sigma[0], plan.images[0].missed.stride
