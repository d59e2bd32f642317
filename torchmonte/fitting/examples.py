"""Training images from tensors, datasets and folders, scaled as `denoise` scales them."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.layouts import image_in, read_axes
from ..data.units import find_unit, full_scale, in_units_of, integer_range, sample_of, to_float
from ..noise import NoiseModel
from ..noise.estimator import fit_noise

Source = Any  # a (N, C, ...) tensor or array, a sequence, a Dataset, a folder or a file

# Decoded files are kept in memory up to this many bytes.
CACHE_BYTES = 1 << 30
_FINGERPRINTED = 8
_LUMA = (0.299, 0.587, 0.114)


class Example(NamedTuple):
    """An image for the layer, or the clean one that noise is to be added to, and its target."""

    image: Tensor
    target: Tensor | None
    unit: float  #: the value, in the source, that became 1
    dtype: Any  #: of the source
    sigma: Tensor | None = None  #: of a noisy image, if none was given; it broadcasts against it

    def scaled(self, sigma: tuple[float, float]) -> tuple[float, float]:
        """A range of sigma in the layer's units."""
        # Below one level of integer data, a σ is a fraction of the full scale.
        unit = 1.0 if integer_range(self.dtype) is not None and sigma[1] < 1 else self.unit
        return sigma[0] / unit, sigma[1] / unit


class _Files:
    def __init__(self, path: Path) -> None:
        from .. import files

        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist; give a folder of images")
        self.paths = list(files.find_images(path)) if path.is_dir() else [path]
        self.names = [str(file.relative_to(path).parent / file.stem) for file in self.paths]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        from .. import files

        pages = files.read(self.paths[index]).colour
        return torch.from_numpy(np.array(pages[0] if len(pages) == 1 else pages.swapaxes(0, 1)))


def _open(source: Source) -> Any:
    if isinstance(source, str | os.PathLike):
        source = _Files(Path(source))
    elif isinstance(source, Tensor | np.ndarray) and source.ndim not in (4, 5):
        raise ValueError(
            f"images must be (N, C, H, W) or (N, C, D, H, W), not {tuple(source.shape)}; or give "
            "a list of images"
        )
    if not (hasattr(source, "__len__") and hasattr(source, "__getitem__")):
        raise TypeError(
            f"cannot index a {type(source).__name__}; give tensors, a Dataset or a folder"
        )
    if len(source) == 0:
        raise ValueError("found no images to fit on; check the folder or the dataset")
    return source


def _image_of(item: Any) -> Any:
    """A dataset's item, label or not, as a channels-first array or tensor."""
    item = image_in(item)
    if hasattr(item, "getbands"):  # a PIL image
        plain = item.mode in ("L", "RGB", "I", "I;16", "F")
        item = np.array(item if plain else item.convert("L" if item.mode in ("1", "LA") else "RGB"))
    return read_axes(item, "channels").to_batch(item)[0]


class Examples:
    """The images of one source, or the pairs of a noisy and a clean one."""

    def __init__(
        self, sources: Sequence[Source], grey: bool, estimate: bool, model: NoiseModel | None
    ) -> None:
        self.sources = [_open(source) for source in sources]
        self.grey, self.estimate, self.model = grey, estimate, model
        self._cache: dict[int, Example] = {}
        # A dataset may transform its items at random, so only files and tensors are kept.
        fixed = all(isinstance(s, _Files | Tensor | np.ndarray | list) for s in self.sources)
        self._room = CACHE_BYTES if fixed else 0
        first, last = self.sources[0], self.sources[-1]
        if len(first) != len(last):
            raise ValueError(f"{len(first)} noisy and {len(last)} clean images; give them in pairs")
        if isinstance(first, _Files) and isinstance(last, _Files):
            # Names may differ throughout (a_real, a_mean); a partial match means gaps.
            unmatched = set(first.names) ^ set(last.names)
            if unmatched and set(first.names) & set(last.names):
                raise ValueError(
                    f"{min(unmatched)} is in only one folder; give each image its pair"
                )

    def __len__(self) -> int:
        return len(self.sources[0])

    def __getitem__(self, index: int) -> Example:
        if index in self._cache:
            return self._cache[index]
        try:
            example = self._load(index)
        except ValueError as error:
            source = self.sources[0]
            name = source.paths[index] if isinstance(source, _Files) else f"image {index}"
            raise ValueError(f"cannot fit on {name}: {error}") from error
        if (size := example.image.nbytes * (len(self.sources) + self.estimate)) <= self._room:
            self._cache[index], self._room = example, self._room - size
        return example

    def fingerprint(self) -> str | None:
        """A digest of some of the images, or None if a dataset changes them at random."""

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

    def _load(self, index: int) -> Example:
        raws = [_image_of(source[index]) for source in self.sources]
        images = [to_float(raw).detach() for raw in raws]
        if count := sum(int((~x.isfinite()).sum()) for x in images):
            raise ValueError(
                f"it holds {count} NaN or infinite values; crop them away or fill them"
            )
        low, high = map(float, images[0].detach().aminmax())
        unit = find_unit(sample_of(images[0][None])[0], low, high, raws[0].dtype)
        image, *others = map(self._grey, images)
        target = None
        if others:
            if others[0].shape != image.shape:
                raise ValueError(
                    f"the pair has shapes {tuple(image.shape)} and {tuple(others[0].shape)}; "
                    "a noisy image and its clean one must match"
                )
            white, clean_white = (full_scale(raw.dtype) for raw in raws)
            target = in_units_of(image, white, others[0], clean_white) / unit
        sigma = None
        if self.estimate:
            x = image[None]
            sigma = (
                fit_noise(x, None, "auto").law().sigma(x, None, "auto")
                if self.model is None
                else self.model.sigma_for(x)
            )
            sigma = sigma[0] / unit
        return Example(image / unit, target, unit, raws[0].dtype, sigma)
