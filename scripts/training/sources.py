"""The photographs and volumes that training starts from, and the lessons made of them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from benchmarks.images import load_folder
from tqdm import tqdm

from torchmonte import files
from torchmonte.storage.atomic import atomic_write

from .scenes import Sources

LESSONS_IN_A_FILE = 100


def load_sources(photographs: Path, volumes: Path | None) -> Sources:
    pictures = [(255 * x[0]).round().byte().permute(1, 2, 0) for x in load_folder(photographs, 3)]
    bodies = [files.read(p).colour[:, 0] for p in files.find_images(volumes)] if volumes else []
    return Sources(
        [picture.contiguous().numpy() for picture in pictures],
        [(body / np.percentile(body, 99.9)).astype(np.float32) for body in bodies],
    )


def kept_lessons(folder: Path, count: int, make: Callable[[int], tuple], types: list) -> list:
    """The lessons of `count` files in `folder`. Missing ones are made from their seeds."""
    folder.mkdir(parents=True, exist_ok=True)
    lessons = []
    for k in tqdm(range(count), "simulating"):
        if not (path := folder / f"lessons-{k}.pt").exists():
            seeds = range(k * LESSONS_IN_A_FILE, (k + 1) * LESSONS_IN_A_FILE)
            with atomic_write(path) as temporary:
                torch.save([make(seed) for seed in seeds], temporary)
        with torch.serialization.safe_globals(types):
            lessons += torch.load(path, mmap=True)
    return lessons
