"""A store, or a file beyond the budget: from its arrays to the output in its format."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchmonte import files
from torchmonte.batch import large_inputs
from torchmonte.batch.compute import DENOISED_BEFORE, Work
from torchmonte.batch.jobs import Job, Options
from torchmonte.batch.large_inputs import LargeInput
from torchmonte.batch.large_run import LEAST_BYTES, LargeRun, exceeds
from torchmonte.batch.results import Result
from torchmonte.core.stored import NeedsWhole
from torchmonte.data.check import ImageReport, notes_of
from torchmonte.data.units import result_dtype
from torchmonte.diagnosis import recipe
from torchmonte.files import Volume, mapped, npy, optional, stores
from torchmonte.files.formats import format_of_content
from torchmonte.files.stores import hdf5, zarrs
from torchmonte.files.stores.images import StoredImage, Undecided
from torchmonte.storage.unfinished import remove

_MAPPABLE = "TIFF", "MRC", "NumPy"
_WHOLE = "it is read whole, although that may take more than --memory: {}"
_NO_DASK = "going piece by piece needs Dask, from pip install 'torchmonte[dask]'"
_NO_SHEET = "it gets no sheet, as --diagnose needs a file that is read whole; try it on a crop"
_CONVERTED = "not kept: all that the input holds beside the image and its voxel size"


class _ReadWhole(Exception):
    """A file is to be denoised in memory after all, for this reason."""


def is_beyond_budget(source: Path, extent: files.Extent, memory: int) -> bool:
    values = max(extent.pixels, extent.nbytes // 4)
    if extent.nbytes < LEAST_BYTES or not exceeds(values, memory):
        return False
    return getattr(format_of_content(source), "name", "") in _MAPPABLE


@dataclass(frozen=True)
class LargeJob:
    source: Path
    target: Path | None
    options: Options
    is_named: bool  #: rather than found in a folder
    whole: Job | None = None  #: does a file in memory
    save: Callable[..., Any] | None = None
    nbytes: int = 2**63  #: so that it has the memory to itself

    def run(self, work: Work) -> Result | Job:
        """A job is what remains to be done in memory."""
        try:
            if find_spec("dask") is None and self.whole is not None:
                raise _ReadWhole(_NO_DASK)
            optional.library("dask", "Zarr and HDF5", "zarr,hdf5")
            with ExitStack() as stack:
                return _LargeFile(self, work, stack).result()
        except (_ReadWhole, NeedsWhole) as why:
            if self.whole is None:
                return Result.failure(self.source, self.target, why)
            note = _WHOLE.format(getattr(why, "reason", why))
            return replace(self.whole, deliver=partial(_with_note, self.whole.deliver, note))
        except Undecided as why:
            if self.is_named:
                return Result.failure(self.source, self.target, why)
            return Result(self.source, None, "skipped", notes=(f"{why}. It is passed over",))


def _with_note(deliver: Callable[..., dict[str, Any]], note: str, picture: Any) -> dict[str, Any]:
    fields = deliver(picture)
    return {**fields, "notes": (*fields.get("notes", ()), note)}


class _LargeFile(LargeRun):
    def __init__(self, job: LargeJob, work: Work, stack: ExitStack) -> None:
        super().__init__(job.options, work, stack)
        self.job = job
        self.notes += [_NO_SHEET] * (job.options.diagnoses is not None)
        self.volume = (
            None if work.finds_volumes and not self.options.volume else self.options.volume
        )
        if job.target is None:
            raise ValueError(
                "a store needs an output; for its arrays in memory, call denoise on them"
            )
        self.target = job.target
        self.kind = stores.kind_named(self.target.name)
        if not self.kind and not self.options.suffix:
            self.kind = stores.kind_of(job.source)

    def result(self) -> Result:
        source = self.job.source
        if (
            source.resolve() in self.target.resolve().parents
            or self.target.resolve() in source.resolve().parents
        ):
            raise ValueError(
                f"{self.target} and the input lie one within the other; choose another output"
            )
        if kind := stores.kind_of(source):
            self._of_store(kind)
        else:
            self._of_file()
        sigma, steps, noise, *_ = zip(*self.reports or [ImageReport()], strict=True)
        notes = tuple(dict.fromkeys([*notes_of(self.reports), *self.notes]))
        words = recipe.in_words(self.work.settings, self.reports)
        return Result(
            source, self.target, "denoised", sigma, steps, notes, noise=noise, recipe=words
        )

    def _of_store(self, kind: str) -> None:
        store: Any = (zarrs.ZarrStore if kind == stores.ZARR else hdf5.Hdf5Store)(
            self.job.source, self.options.datasets
        )
        self.stack.callback(getattr(store, "close", tuple))
        images: list[StoredImage] = store.images
        if self.kind != kind and images[1:]:
            raise ValueError(
                f"it holds {len(images)} images, and a new format takes one; give --dataset"
            )
        inputs = [large_inputs.of_image(image, self.volume, self.work.choices) for image in images]
        self.notes += [DENOISED_BEFORE] * store.was_denoised
        room = self.begin([self.job.source], self.target)
        if self.kind == kind == stores.ZARR:
            self.denoise(inputs, lambda k, *how: store.room(room.result, images[k], *how))
            store.finish(room.result, self.recipes)
            return room.publish(self.target, self.options.overwrite)
        # In one file, since each map holds one open.
        layouts = [
            (i.array.shape, result_dtype(np.zeros(0, i.array.dtype), self.work.choices.dtype))
            for i in images
        ]
        ends = np.cumsum([0, *(math.prod(shape) * dtype.itemsize for shape, dtype in layouts)])
        raw = self.scratch("result", [max(1, int(ends[-1]))], np.uint8)
        results = [
            raw[a:b].view(dtype).reshape(shape)
            for (a, b), (shape, dtype) in zip(pairwise(ends), layouts, strict=True)
        ]
        self.denoise(inputs, lambda k, *_: results[k])
        if self.kind == kind:
            self.notes += store.write(room.result, results, self.recipes, self.target)
            return room.publish(self.target, self.options.overwrite)
        self._convert(images[0]._replace(array=results[0]), inputs[0])

    def _convert(self, image: StoredImage, given: LargeInput) -> None:
        letters, spacing = given.axes.letters, given.choices.spacing
        self.notes.append(_CONVERTED)
        if self.kind is None:
            picture = npy.picture_of(image.array)
            if spacing and image.has_unit and letters.endswith("ZYX"):
                millimetres = tuple(size / 1000 for size in spacing)
                volumes = tuple(Volume(own.pages, millimetres) for own in picture.stacks[0].volumes)
                picture = replace(picture, stacks=(replace(picture.stacks[0], volumes=volumes),))
            return self._save(picture)
        # Axes of one entry that mean nothing would keep it from being OME-Zarr.
        own = [k for k, size in enumerate(image.array.shape) if size > 1 or letters[k] in "YX"]
        sizes: dict[int, Any] = dict(
            zip((k for k, a in enumerate(letters) if a in "ZYX"), spacing or (), strict=False)
        )
        image = image._replace(
            array=image.array[tuple(slice(None) if k in own else 0 for k in range(len(letters)))],
            names=[letters[k].lower() for k in own],
            sizes=[sizes.get(k, image.sizes and image.sizes[k]) for k in own],
        )
        remove(self.room.result)
        (zarrs if self.kind == stores.ZARR else hdf5).write_new(
            self.room.result, image, self.recipes[0]
        )
        self.room.publish(self.target, self.options.overwrite)

    def _save(self, picture: files.Picture) -> None:
        words = recipe.in_words(self.work.settings, self.reports)
        picture = replace(picture, recipe=self.work.settings, new_recipes=(words,))
        assert self.job.save is not None
        self.notes += self.job.save(picture)["notes"]
        self.room.done.clear()

    def _of_file(self) -> None:
        room, choices = self.begin([self.job.source], self.target), self.work.choices
        with mapped.on_disk(room.folder, self.maps):
            picture = files.read(
                self.job.source, max_pixels=self.options.max_pixels, any_array=True
            )
        if why := large_inputs.why_whole(picture, choices):
            raise _ReadWhole(why) if self.job.whole else ValueError(f"{why}, so keep its format")
        (stack,), result = picture.stacks, large_inputs.retyped(picture, choices.dtype)
        colour = self.scratch_like(stack.colour, result.stacks[0].colour.dtype)
        new = replace(result.stacks[0], colour=colour)
        parts = large_inputs.parts_of(stack, self.volume, choices)
        inputs = [large_inputs.of_part(part, stack, new, self.work) for part in parts]
        outputs = [part.view(new.colour) for part in parts]
        if not all(map(large_inputs.is_on_disk, outputs)) or (self.kind and parts[1:]):
            why = "the pages of its images are interleaved or belong to several"
            raise _ReadWhole(why) if self.job.whole else ValueError(f"{why}, so keep its format")
        if not large_inputs.is_on_disk(inputs[0].array) and self.job.whole:
            self.notes.append(_WHOLE.format("its pixels have to be converted first"))
        self.denoise(inputs, lambda k, *_: outputs[k])
        self.notes += large_inputs.notes_on(picture, parts, choices)
        if self.kind is None:
            return self._save(replace(result, stacks=(new,)))
        given, is_metric = inputs[0], choices.spacing is None and parts[0].spacing is not None
        if is_metric and given.choices.spacing:
            micrometres = [1000 * size for size in given.choices.spacing]
            given = given._replace(choices=replace(given.choices, spacing=micrometres))
        nodata = stack.nodata and stack.nodata.low
        self._convert(StoredImage("", outputs[0], nodata=nodata, has_unit=is_metric), given)
