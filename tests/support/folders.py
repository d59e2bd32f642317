"""Folders of images."""

import numpy as np
from PIL import Image


def noisy_levels(*shape, seed=0):
    return np.random.default_rng(seed).normal(128, 20, shape).clip(0, 255).astype(np.uint8)


def save_images(folder, *names):
    for seed, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(noisy_levels(12, 16, seed=seed)).save(folder / name)
    return folder


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
