"""Jobs for the items of a dataset or an iterable, fetched in order in the caller's thread."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torchmonte.batch.jobs import Job, JobList, Options, save
from torchmonte.batch.results import Result
from torchmonte.data.layouts import image_in, read_axes
from torchmonte.files import Picture, Stack, npy, pillow
from torchmonte.files.folders import diagnosis_files
from torchmonte.storage.atomic import find_leftovers, remove_leftovers

Restore = Callable[[Picture], Any]
Fetch = Callable[[], Any]


def with_paths_listed(source: Any) -> Any:
    """A generator of paths, such as `Path.glob`'s, as a list. Any other source stays as it is."""
    if not isinstance(source, Iterator | set) or isinstance(source, Dataset):
        return source
    first = list(islice(items := iter(source), 1))
    whole = chain(first, items)
    return sorted(whole, key=str) if first and isinstance(first[0], str | os.PathLike) else whole


def list_dataset(dataset: Any, options: Options) -> JobList:
    if advice := _advice_on(dataset):
        raise TypeError(
            "source must be a path, a dataset, or an iterable of images or paths, not "
            f"{type(dataset).__name__}; {advice}"
        )
    number, size = options.rank
    indices = range(number, len(dataset), size) if isinstance(dataset, Sized) else None
    is_stream = isinstance(dataset, IterableDataset) or not hasattr(dataset, "__getitem__")
    fetchers: Iterator[tuple[int, Fetch]]
    if indices is not None and not is_stream:
        fetchers = ((index, partial(getitem, dataset, index)) for index in indices)
    elif isinstance(dataset, Iterable):
        own = islice(enumerate(dataset), number, None, size)
        fetch = _itself if isinstance(dataset, Dataset) else _unless_batch
        fetchers = ((index, partial(fetch, sample)) for index, sample in own)
    else:
        raise TypeError("the dataset has no length; give it __len__, or make it an IterableDataset")
    return JobList(_jobs(fetchers, options), None if indices is None else len(indices))


def _advice_on(source: Any) -> str | None:
    """What to do with something that looks like a collection of images, but is none."""
    if isinstance(source, DataLoader):
        return "give its dataset, as batches are formed here"
    if isinstance(source, Mapping):
        return f"give what is under one of its keys, {list(source)[:5]}"
    is_one = hasattr(source, "__array__") or isinstance(source, bytes)
    if is_one or not (isinstance(source, Iterable) or hasattr(source, "__getitem__")):
        return "for one array or tensor, call denoise"
    return None


def _unless_batch(sample: Any) -> Any:
    """A batch would pass for a volume, and its images for channels that inform each other."""
    image = image_in(sample)
    if isinstance(image, torch.Tensor) and image.ndim == 4 and image.shape[1] in (1, 3):
        raise ValueError(f"shape {tuple(image.shape)} looks like a batch; yield its images singly")
    return sample


def _jobs(fetchers: Iterator[tuple[int, Fetch]], options: Options) -> Iterator[Job | Result]:
    output = options.output
    leftovers = [
        path for folder in (output, options.diagnoses) if folder for path in find_leftovers(folder)
    ]
    for index, fetch in fetchers:
        target = output and output / f"{index:06d}{options.suffix or '.npy'}"
        stem = options.diagnoses and options.diagnoses / f"{index:06d}"
        remove_leftovers(
            leftovers, [path.name for path in (target, *diagnosis_files(stem)) if path]
        )
        try:
            job = options.settled(index, target, stem) or replace(
                _job(index, fetch(), target, options), diagnosis=stem
            )
        except Exception as error:  # the dataset's own code can raise anything
            job = Result.failure(index, target, error)
        yield job


def _job(index: int, sample: Any, target: Path | None, options: Options) -> Job:
    image = image_in(sample)
    is_named = options.axes and isinstance(image, torch.Tensor | np.ndarray)
    picture, restore = _picture_as_stored(image) if is_named else _picture_of(image)

    def deliver(denoised: Picture) -> dict[str, Any]:
        if target is None:
            return {"image": restore(denoised), "sample": sample}
        if target.suffix == ".npy" and isinstance(image, torch.Tensor):  # channels stay first
            denoised = npy.picture_of(_to_numpy(restore(denoised)))
        return save(target, options, denoised)

    volume = options.volume or (isinstance(image, torch.Tensor) and image.ndim == 4)
    return Job(index, target, picture.colour.nbytes, volume, partial(_itself, picture), deliver)


def _picture_of(image: Any) -> tuple[Picture, Restore]:
    """The image as a picture, and the way back to an image of its own kind."""
    if isinstance(image, torch.Tensor):
        return _picture_of_tensor(image)
    if isinstance(image, np.ndarray):
        return _picture_of_array(image.copy())  # datasets may reuse their buffers
    if not isinstance(image, Image.Image):
        raise ValueError(f"got {type(image).__name__}; give a tensor, an array or a PIL image")
    if image.mode in ("I", "I;16", "I;16B", "F"):
        return npy.picture_of(np.asarray(image)), lambda p: Image.fromarray(npy.array_of(p))
    if image.mode not in ("L", "LA", "RGB", "RGBA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    picture = Picture("npy", (Stack.of_pixels(np.asarray(image)[None]),))

    def restore(denoised: Picture) -> Any:  # PIL has no colour images of other dtypes
        stack = denoised.stacks[0]
        return pillow.images_of(stack)[0] if stack.colour.dtype == np.uint8 else stack.squeezed()

    return picture, restore


def _picture_of_array(image: np.ndarray) -> tuple[Picture, Restore]:
    axes, picture = read_axes(image, "pages"), npy.picture_of(np.asarray(image))
    hidden = np.ma.getmaskarray(image) if isinstance(image, np.ma.MaskedArray) else None
    if hidden is not None:
        picture = replace(
            picture, stacks=(replace(picture.stacks[0], holes=axes.to_batch(hidden)),)
        )

    def restore(denoised: Picture) -> np.ndarray:
        array = axes.from_batch(denoised.colour).astype(
            image.dtype if denoised.dtype is None else denoised.dtype, copy=False
        )
        return array if hidden is None else np.ma.MaskedArray(array, hidden)

    return picture, restore


def _picture_of_tensor(image: torch.Tensor) -> tuple[Picture, Restore]:
    axes = read_axes(image, "channels")
    (item,) = axes.to_batch(_to_numpy(image))
    channels = len(item)
    colour = item.reshape(channels, -1, *item.shape[-2:]).swapaxes(0, 1).copy()

    def restore(denoised: Picture) -> torch.Tensor:
        batch = torch.from_numpy(denoised.colour).transpose(0, 1).reshape(1, *item.shape)
        restored: torch.Tensor = axes.from_batch(batch)
        return restored.to(image) if denoised.dtype is None else restored.to(image.device)

    stack = Stack(colour, space=npy.SPACES.get(channels, "other"), declares_space=False)
    return Picture("npy", (stack,)), restore


def _picture_as_stored(image: Any) -> tuple[Picture, Restore]:
    """In any layout, which is then the user's axes to tell."""
    is_tensor = isinstance(image, torch.Tensor)
    array = _to_numpy(image) if is_tensor else image
    picture, restore = _picture_of_array(np.atleast_2d(array).copy())
    stack = replace(picture.stacks[0], arrays=npy.picture_of(np.asarray(array)).stacks[0].arrays)

    def as_given(denoised: Picture) -> Any:
        result = restore(denoised).reshape(array.shape)
        like = image if denoised.dtype is None else getattr(image, "device", None)
        return torch.from_numpy(result).to(like) if is_tensor else result

    return replace(picture, stacks=(stack,), native=(array.shape, array.dtype)), as_given


def _to_numpy(image: torch.Tensor) -> np.ndarray:
    return (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)


def _itself(value: Any) -> Any:
    return value
