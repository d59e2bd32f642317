"""What `--diagnose` writes for one picture: its sheet, its σ and what was removed."""

from pathlib import Path

import numpy as np

from torchmonte import files
from torchmonte.batch.compute import Task
from torchmonte.diagnosis import sheet
from torchmonte.diagnosis.views import Comparison
from torchmonte.files import Picture, Stack
from torchmonte.files.folders import diagnosis_files
from torchmonte.storage.atomic import atomic_write


def write(stem: Path, task: Task, denoised: Picture, strength: float) -> None:
    stacks: dict[str, list[Stack]] = {"sigma": [], "removed": []}
    images: list[Comparison] = []
    notes = list(task.notes())
    for stack, result in zip(task.picture.stacks, denoised.stacks, strict=True):
        if not (own := [image for image in task.images if image.source is stack.colour]):
            continue
        dtype = np.result_type(stack.colour.dtype, np.float32)
        with np.errstate(invalid="ignore", over="ignore"):  # in the holes
            removed = np.subtract(stack.colour, result.colour, dtype=dtype)
        sigma, valid = np.empty_like(removed), own[0].valid
        for image in own:
            assert image.sigma is not None
            image.put(image.sigma, sigma)
            parts = image.take(stack.colour), image.take(result.colour), image.sigma
            known = None if valid is None else image.take(valid)
            is_colour = image.shape[0] == 3 and image.rgb is not False
            name = f"{'volume' if image.shape[3:] else 'page'} {len(images)}" * bool(
                task.images[1:]
            )
            images.append(Comparison(*parts, known, is_colour, image.spacing, image.report, name))
        is_one_volume = stack.volumes[:1] and stack.volumes[0].pages == tuple(range(len(sigma)))
        volumes = stack.volumes if is_one_volume and not denoised.stacks[1:] else ()
        for kind, planes in ("sigma", sigma), ("removed", removed):
            if valid is not None:
                planes[~valid] = np.nan
            stacks[kind].append(Stack(planes, space=stack.space, volumes=volumes))
        if stack.scaling:
            slope, intercept = (
                f"{np.mean(n):.6g}" + " on average" * bool(np.ptp(n)) for n in stack.scaling
            )
            notes.append(
                f"numbers are stored levels; a real value is {slope} times that, plus {intercept}"
            )
    pages, *shape = task.images[0].source.shape
    sizes = " x ".join(str(n) for k, n in enumerate((pages, *shape)) if n > 1 or k > 1)
    title = f"{stem.name}: {sizes}"
    png = sheet.draw(images, title, [*dict.fromkeys(notes)], denoised.new_recipes[-1], strength)
    stem.parent.mkdir(parents=True, exist_ok=True)
    sheet_path, *paths = diagnosis_files(stem)
    for path, data in zip(paths, stacks.values(), strict=True):
        files.write(Picture("tif", tuple(data)), path, overwrite=True)
    with atomic_write(sheet_path) as temporary:
        temporary.write_bytes(png)
