"""What `--diagnose` writes for one picture: its sheet, its σ and what was removed."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchmonte import files
from torchmonte.batch.compute import Image, Task
from torchmonte.diagnosis import sheet
from torchmonte.diagnosis.views import Comparison
from torchmonte.files import Picture, Stack
from torchmonte.files.folders import diagnosis_files
from torchmonte.storage.atomic import atomic_write

_MAGNITUDES = "the pictures show the magnitudes of the complex values"


def write(stem: Path, task: Task, denoised: Picture, strength: float) -> None:
    stacks: dict[str, list[Stack]] = {"sigma": [], "removed": []}
    images: list[Comparison] = []
    notes = list(task.notes)
    for number, batches in task.batches.items():
        stack, result = task.picture.stacks[number], denoised.stacks[number]
        dtype = np.result_type(stack.colour.dtype, np.float32)
        with np.errstate(invalid="ignore", over="ignore"):  # in the holes
            removed = np.subtract(stack.colour, result.colour, dtype=dtype)
        sigma = np.empty_like(removed.real)
        for part, target, own in batches:
            levels, after = np.empty(target.shape, sigma.dtype), part.take(result.colour)
            for image in own:
                assert image.sigma is not None
                valid = True if image.valid is None else image.valid
                levels[image.index] = np.where(valid, image.sigma, np.nan)
                images += _comparisons(image, after[image.index], len(images))
            part.put(levels, sigma)
        removed[np.isnan(sigma)] = np.nan
        notes += [_MAGNITUDES] * (dtype.kind == "c")
        is_one_volume = stack.volumes[:1] and stack.volumes[0].pages == tuple(range(len(sigma)))
        volumes = stack.volumes if is_one_volume and not denoised.stacks[1:] else ()
        for kind, planes in ("sigma", sigma), ("removed", removed):
            stacks[kind].append(Stack(planes, space=stack.space, volumes=volumes))
        if stack.scaling:
            slope, intercept = (
                f"{np.mean(n):.6g}" + " on average" * bool(np.ptp(n)) for n in stack.scaling
            )
            notes.append(
                f"numbers are stored levels; a real value is {slope} times that, plus {intercept}"
            )
    pages, *shape = task.picture.stacks[min(task.batches)].colour.shape
    sizes = " x ".join(str(n) for k, n in enumerate((pages, *shape)) if n > 1 or k > 1)
    title = f"{stem.name}: {sizes}"
    images = images if images[1:] else [replace(images[0], name="")]
    images = [replace(image, is_filled=denoised.is_filled) for image in images]
    png = sheet.draw(images, title, [*dict.fromkeys(notes)], task.recipe, strength)
    stem.parent.mkdir(parents=True, exist_ok=True)
    sheet_path, *paths = diagnosis_files(stem)
    for path, data in zip(paths, stacks.values(), strict=True):
        files.write(Picture("tif", tuple(data)), path, overwrite=True)
    with atomic_write(sheet_path) as temporary:
        temporary.write_bytes(png)


def _comparisons(image: Image, after: np.ndarray, first: int) -> Iterator[Comparison]:
    assert image.sigma is not None
    frames, channels, *sizes = image.source.shape
    kind = "volume" if sizes[2:] else "frame" if frames > 1 else "page"
    is_colour = channels == 3 and image.rgb is not False
    before, after = (np.abs(a) if a.dtype.kind == "c" else a for a in (image.source, after))
    for row, report in enumerate(image.reports):
        valid = None if image.valid is None else image.valid[row]
        arrays = before[row], after[row], image.sigma[row], valid
        yield Comparison(*arrays, is_colour, image.spacing, report, f"{kind} {first + row}")
