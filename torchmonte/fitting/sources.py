"""Tensors, folders, datasets, loaders and iterables, as items that can be had by their number."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from ..core.checks import warn
from ..data.layouts import image_in, read_axes

Source = Any  # a (N, C, ...) tensor or array, a folder, a Dataset, a DataLoader or any iterable

# This many bytes of images are kept in memory, and a checkpoint's digest reads as many.
CACHE_BYTES = 1 << 30
_LEAST_BYTES_OF_A_FILE = 1 << 16
_TRIES = 16  # to catch a dataset that flips half of its items
_WHOLE_SAMPLERS = data.SequentialSampler, data.RandomSampler, data.DistributedSampler


class ImageFiles:
    def __init__(self, paths: list[Path], folder: Path | None = None) -> None:
        self.paths = paths
        self.names = {path.relative_to(folder).with_suffix("") for path in paths if folder}

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        from .. import files

        pages = files.read(self.paths[index]).colour
        return torch.from_numpy(np.array(pages[0] if len(pages) == 1 else pages.swapaxes(0, 1)))


def is_fixed(source: Any) -> bool:
    """Whether an open source's items stay the same. A dataset may transform them at random."""
    return isinstance(source, ImageFiles | Tensor | np.ndarray | list)


def open_source(source: Source, most: int, in_order: bool) -> Any:
    """The source with a length and items by number. Of an iterable, `most` items are read."""
    if isinstance(source, str | os.PathLike):
        from .. import files

        if not (path := Path(source)).exists():
            raise FileNotFoundError(f"{path} does not exist; give a folder of images")
        is_folder = path.is_dir()
        source = ImageFiles(list(files.find_images(path)), path) if is_folder else [path]
    elif isinstance(source, Tensor | np.ndarray) and source.ndim not in (4, 5):
        raise ValueError(
            f"images must be (N, C, H, W) or (N, C, D, H, W), not {tuple(source.shape)}; or give "
            "a list of images"
        )
    elif isinstance(source, data.DataLoader):
        source = _behind(source, most, in_order)
    elif isinstance(source, Mapping) and 0 not in source:
        raise TypeError(f"the source has the keys {list(source)}; give the images under one")
    elif isinstance(source, data.IterableDataset) or not (
        isinstance(source, Sized) and hasattr(source, "__getitem__")
    ):
        if not isinstance(source, Iterable):
            raise TypeError(
                f"cannot read images from a {type(source).__name__}; give tensors, a folder, a "
                "Dataset, a DataLoader or an iterable"
            )
        source = _collected(source, most, batched=False)
    if len(source) == 0:
        raise ValueError("found no images to fit on; check the folder or the dataset")
    if isinstance(source, list | tuple) and all(isinstance(s, str | os.PathLike) for s in source):
        return ImageFiles([Path(name) for name in source])
    return source


def _behind(loader: data.DataLoader, most: int, in_order: bool) -> Any:
    """A plain loader stands for its dataset, which keeps pairs together and a run repeatable."""
    sampler, dataset = loader.sampler, loader.dataset
    is_stream = isinstance(dataset, data.IterableDataset)
    if loader.collate_fn is data.default_collate and loader.batch_size and not is_stream:
        if type(sampler) in _WHOLE_SAMPLERS:
            return dataset
        if type(sampler) is data.SubsetRandomSampler:
            return data.Subset(dataset, [int(index) for index in sampler.indices])
    order = getattr(loader.batch_sampler, "sampler", loader.batch_sampler or sampler)
    if in_order and not (is_stream or type(order) is data.SequentialSampler):
        raise ValueError(
            "a loader that shuffles would part the pairs; pass shuffle=False, or give one loader "
            "of (noisy, clean) tuples as both noisy= and clean="
        )
    return _collected(loader, most, batched=loader.batch_sampler is not None)


def _collected(items: Iterable, most: int, batched: bool) -> list:
    kept: list = []
    room = CACHE_BYTES
    for item in (one for batch in items for one in _unbatched(batch, batched)):
        if len(kept) == most or room <= 0:
            warn(
                f"only the first {len(kept)} images of the iterable are used; to draw from all of "
                "them, give a folder or a Dataset with a length"
            )
            break
        if isinstance(item, str | os.PathLike):
            kept.append(item)
            continue
        # Copies, as a generator may fill one buffer again and again.
        images = [x.detach().clone() if isinstance(x, Tensor) else x.copy() for x in pair_in(item)]
        kept.append(tuple(images))
        room -= sum(x.nbytes for x in images)
    return kept


def _unbatched(item: Any, batched: bool) -> Iterator[Any]:
    shape: Sequence[int] = getattr(image_in(item), "shape", ())
    # As a volume, (N, 1 or 3, H, W) would have hardly any slices.
    if not (batched or len(shape) == 5 or (len(shape) == 4 and shape[1] in (1, 3))):
        yield item
    elif isinstance(item, list) and all(getattr(part, "ndim", 0) == 3 for part in item):
        yield from item  # as a collate function leaves images of several sizes
    elif not shape:
        raise ValueError("the loader's batches are not tensors; give its dataset instead")
    elif (target := _target_in(item)) is not None and len(target) == len(image_in(item)):
        yield from zip(image_in(item), target, strict=True)
    else:
        yield from image_in(item)


def _target_in(item: Any) -> Any:
    if isinstance(item, Mapping):
        target = item.get("clean", item.get("target"))
    else:
        target = item[1] if isinstance(item, tuple | list) and len(item) > 1 else None
    is_image = hasattr(target, "getbands") or getattr(target, "ndim", 0) >= 2
    return target if is_image else None


def pair_in(item: Any) -> list[Any]:
    """An item's image, channels first, and then its target if that is an image of its shape."""
    image, target = _channels_first(image_in(item)), _target_in(item)
    if target is not None and np.prod(np.shape(target)) == np.prod(image.shape):
        return [image, _channels_first(target)]
    return [image]


def _channels_first(item: Any) -> Any:
    if hasattr(item, "getbands"):  # a PIL image
        plain = item.mode in ("L", "RGB", "I", "I;16", "F")
        item = np.array(item if plain else item.convert("L" if item.mode in ("1", "LA") else "RGB"))
    if not isinstance(item, Tensor | np.ndarray):
        raise ValueError(f"got {type(item).__name__}; give a tensor, an array or a PIL image")
    return read_axes(item, "channels").to_batch(item)[0]


def digest(sources: Sequence[Any]) -> str | None:
    """A checksum of the images, or None if a dataset changes them at random."""
    hashed = hashlib.blake2s(digest_size=8)
    for source in sources:
        tries = 0 if is_fixed(source) else _TRIES
        indices = (k % len(source) for k in range(tries))
        if any(_content(source, k) != _content(source, k) for k in indices):
            return None
        room = CACHE_BYTES
        for index in np.random.default_rng(0).permutation(len(source)).tolist():
            content = _content(source, index)
            hashed.update(content)
            if (room := room - len(content)) < 0 and not isinstance(source, ImageFiles):
                break
    return hashed.hexdigest()


def _content(source: Any, index: int) -> bytes:
    if isinstance(source, ImageFiles):
        with (path := source.paths[index]).open("rb") as file:
            start = file.read(max(_LEAST_BYTES_OF_A_FILE, CACHE_BYTES // len(source)))
        return start + str(path.stat().st_size).encode()
    images = pair_in(source[index])
    arrays = (x.detach().cpu().float().numpy() if isinstance(x, Tensor) else x for x in images)
    return b"".join(array.tobytes() for array in arrays)
