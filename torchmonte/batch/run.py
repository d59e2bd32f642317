"""`denoise_all`, and the lazy run that it returns."""

import logging
import math
import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from torchmonte import files
from torchmonte.batch import report as reports
from torchmonte.batch.compute import Work
from torchmonte.batch.dataset_jobs import list_dataset, with_paths_listed
from torchmonte.batch.file_jobs import list_files
from torchmonte.batch.jobs import JobList, Options
from torchmonte.batch.lanes import Lanes
from torchmonte.batch.pipeline import Pipeline
from torchmonte.batch.results import ALREADY_DONE, Result, Summary
from torchmonte.core.part import is_stock
from torchmonte.core.ranks import Rank, choose_device
from torchmonte.data.choices import Choices, Destripe
from torchmonte.data.layouts import read_axes
from torchmonte.data.methods import Method, resolve
from torchmonte.data.stages import denoise_batch
from torchmonte.diagnosis import recipe
from torchmonte.layer.weights import on_device
from torchmonte.learned import VolumeMONTE
from torchmonte.learned.automatic import AutoMONTE
from torchmonte.noise.words import NoiseChoice
from torchmonte.storage.text import printable

PathName = str | os.PathLike[str]

logger = logging.getLogger("torchmonte")

_NOT_STARTED = "nothing is denoised until you iterate over the run or call its finish()"


def denoise_all(
    source: PathName | Iterable[Any] | Dataset,
    output: PathName | None = None,
    *,
    sigma: float | None = None,
    method: Method = "auto",
    noise: NoiseChoice | None = None,
    strength: float = 1.0,
    rgb: bool | None = None,
    mask: Any = None,
    despike: bool = False,
    spacing: Sequence[float] | None = None,
    dtype: Any = None,
    axes: str | None = None,
    joint: bool | None = None,
    destripe: Destripe = False,
    fill: bool = False,
    psf: Any = None,
    guide: Any = None,
    device: str | torch.device | None = None,
    volume: bool = False,
    dataset: str | Sequence[str] | None = None,
    format: str | None = None,
    overwrite: bool = False,
    report: PathName | None = None,
    diagnose: PathName | None = None,
    memory: int = 2**31,
    max_pixels: int = files.MAX_PIXELS,
    share: bool = True,
) -> "Run":
    """Denoise a file, every image in and below a folder, or every item of a dataset or iterable.

    The work is done as the returned run is iterated, which yields a `Result` for each image in
    order. `denoise_all(...).finish()` does it all at once. An image that fails is logged and
    yields a failed result, and the rest goes on; only a full disk ends the run, with `OSError`.

    Args:
        source: A list of files and folders goes into the output folder, as with `cp`. A
            dataset's item is a tensor, an array or a PIL image; or a tuple that starts
            with one; or a dict that has one under "image".
        output: The file or folder to write. Without it, each result carries its image.
        sigma: The noise's standard deviation in the data's own levels. None estimates it for
            each page or volume.
        method: A method's name, a saved model's file or a layer.
        noise, strength, despike, dtype, joint, destripe, fill: As for `denoise`.
        psf, guide: An array or a file, which serves all the images. A volume's pages come first.
        rgb: Whether three channels are colour. By default the file says, or else the data.
        mask: An array or an image file, not 0 where the images are valid. It has their rows and
            columns, and their pages, those of one volume, or one for all. A file's own holes are
            added to it.
        spacing: The size of a pixel or voxel as (z, y, x), in place of the file's own.
        axes: As for `denoise`, for an item, or for a file's array as its field's usual reader gives
            it. It overrides what the file says, and `volume`. With one more letter in front, as in
            "TYX", a folder's single pictures are one series.
        device: By default a CUDA GPU if there is one, and otherwise the CPU.
        volume: Denoise the pages of a file, or a folder's single slices, as a volume with its voxel
            spacing. The method "volume" always does that, and "auto" does it for a file that
            gives a voxel size.
        dataset: The name of the array to denoise in a Zarr store or an HDF5 file that has several,
            or a list of names, which may hold `*`.
        format: The format to write, such as "png". By default, that of each input.
        overwrite: Replace outputs that exist. By default, their inputs are skipped.
        report: A JSON Lines file, which gets a line for each image done, failed or with a note.
        diagnose: A folder, which gets the sheet of `diagnose` for each image that is denoised, and
            its σ and what was removed as TIFF files.
        memory: About how many bytes the images under way may take. A larger image runs alone.
            A store, and a larger TIFF, MRC or NumPy file, goes piece by piece through Dask.
        max_pixels: A file that declares more pixels, over all its pages, is refused.
        share: Under torchrun, do only this rank's share. False if only one rank makes the call.
    """
    if sigma is not None and not 0 <= sigma < math.inf:
        raise ValueError(f"sigma must be 0 or more, not {sigma}; leave it out to estimate it")
    if memory <= 0:
        raise ValueError(f"the memory budget must be above 0, not {memory}")
    if format is not None:
        files.format_named(format)
    source = with_paths_listed(source)
    sources = source if isinstance(source, list | tuple) else [source]
    if any(
        isinstance(name, str) and not name
        for name in (*sources, output, report, mask, diagnose, psf, guide)
    ):
        raise ValueError("a path is empty, as an unset variable is; write . for the working folder")
    if diagnose is not None and not isinstance(diagnose, str | os.PathLike):
        raise TypeError(f"diagnose is the folder for the sheets; give a path, not {diagnose!r}")
    if diagnose is not None and os.path.exists(diagnose) and not os.path.isdir(diagnose):
        raise ValueError(f"{diagnose} is a file; --diagnose needs a folder for the sheets")
    psf, guide = (a.numpy(force=True) if isinstance(a, torch.Tensor) else a for a in (psf, guide))
    spacing = None if spacing is None else tuple(spacing)
    pages = _as_pages(mask)
    choices = Choices(
        sigma,
        noise,
        strength,
        rgb,
        pages,
        despike,
        spacing,
        dtype,
        axes,
        joint,
        destripe,
        fill,
        psf,
        guide,
    )
    chosen_device = choose_device(device)
    layer = resolve(method, chosen_device)
    options = Options(
        output=None if output is None else Path(output),
        suffix=format and "." + format.lower().lstrip("."),
        overwrite=overwrite,
        volume=volume or isinstance(layer, VolumeMONTE),
        max_pixels=max_pixels,
        rank=Rank.current() if share else Rank(),
        recipe=recipe.settings(method, layer, choices, volume),
        diagnoses=None if diagnose is None else Path(diagnose),
        axes=axes and axes.upper(),
        restores=choices.restores,
        # The slices of a mask belong to those of a whole volume, which therefore is not cut.
        memory=memory if pages is None or len(pages) == 1 else sys.maxsize,
        budget=memory,
        datasets=(dataset,) if isinstance(dataset, str) else tuple(dataset or ()),
        layer=resolve(method),
        device=None if device is None else chosen_device,
    )
    also_read = [Path(name) for name in (mask, psf, guide) if isinstance(name, str | os.PathLike)]
    job_list = _list_jobs(source, options, str(output).endswith(("/", os.sep)), also_read)
    if options.diagnoses:
        options.diagnoses.mkdir(parents=True, exist_ok=True)  # fail before any work
    layer = on_device(layer, chosen_device)
    denoise = partial(denoise_batch, layer=layer, device=chosen_device, report=True)
    # A user's own module may not bear being called from two threads.
    lanes = Lanes.on(chosen_device) if is_stock(layer) else Lanes()
    finds_volumes, keeps_sigma = isinstance(layer, AutoMONTE), diagnose is not None
    work = Work(
        denoise, choices, chosen_device, memory, lanes, finds_volumes, options.recipe, keeps_sigma
    )
    return Run(job_list, work, None if report is None else Path(report))


def _as_pages(mask: Any) -> np.ndarray | None:
    if mask is None:
        return None
    if isinstance(mask, str | os.PathLike):
        return files.read_mask(mask)
    mask = mask.numpy(force=True) if isinstance(mask, torch.Tensor) else np.asarray(mask)
    mask = np.atleast_2d(np.nan_to_num(mask) != 0)
    return np.asarray(read_axes(mask, "pages").to_batch(mask))


def _list_jobs(
    source: PathName | Iterable[Any] | Dataset,
    options: Options,
    into_folder: bool,
    also_read: list[Path],
) -> JobList:
    if isinstance(source, list | tuple) and all(isinstance(s, str | os.PathLike) for s in source):
        return list_files([Path(name) for name in source], options, into_folder, also_read)
    if not isinstance(source, str | os.PathLike):
        return list_dataset(source, options)
    path = Path(source)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; name an image or a folder of images")
    if not path.is_dir() and not path.is_file():
        raise ValueError(f"{path} is a pipe or a device; save the image as a file first")
    return list_files(path, options, into_folder, also_read)


class Run(Iterator[Result]):
    """The results of `denoise_all`, computed as they are asked for.

    Attributes:
        total: How many results there will be, if that is known.
        summary: The counts so far. They run ahead of the results that have been yielded.
    """

    _is_started = True  # so that a run whose arguments were refused does not warn as well

    def __init__(self, job_list: JobList, work: Work, report: Path | None) -> None:
        if report is not None:
            reports.prepare(report)
        self.total = job_list.total
        self.summary = Summary(ignored=job_list.ignored)
        record = partial(_record, summary=self.summary, report=report, lock=threading.Lock())
        self._results = Pipeline(work, record).run(job_list)
        self._is_started = False

    def __next__(self) -> Result:
        self._is_started = True
        return next(self._results)

    def finish(self) -> Summary:
        """Do all that is left, and return the counts."""
        for _ in self:
            pass
        return self.summary

    def close(self) -> None:
        """Stop early, once the files that are being written are whole."""
        self._is_started = True
        self._results.close()

    def __repr__(self) -> str:
        return f"<Run: {self.summary!r}>" if self._is_started else f"<Run: {_NOT_STARTED}>"

    def __del__(self) -> None:
        if not self._is_started:
            warnings.warn(f"denoise_all: {_NOT_STARTED}", RuntimeWarning, stacklevel=2)


def _record(result: Result, summary: Summary, report: Path | None, lock: threading.Lock) -> None:
    with lock:
        if result.error:
            logger.error("error: %s: %s", result.name, printable(result.error))
        for note in result.notes:
            if note not in summary.notes:  # the summary counts the files that repeat it
                logger.warning("note: %s: %s", result.name, printable(note))
        summary.count(result)
        is_news = result.status != "skipped" or result.notes not in ((), (ALREADY_DONE,))
        if report is not None and is_news:
            reports.append(report, result)
