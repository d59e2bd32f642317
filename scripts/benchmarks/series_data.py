"""Series with a known truth, for the benchmark."""

from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray
from scipy import ndimage, signal

from .images import load_folder

SIGMA = 0.1


def noisy(clean: NDArray, sigma: float = SIGMA) -> NDArray:
    return (clean + np.random.default_rng(0).normal(0, sigma, clean.shape)).astype(np.float32)


def decibels(result: NDArray, clean: NDArray) -> float:
    """The mean of the members' PSNR, for members along the first axis."""
    return float(-10 * np.log10(((result - clean) ** 2).reshape(len(clean), -1).mean(1)).mean())


def recorded(data: Path) -> dict[str, tuple[NDArray, str]]:
    """Each with its axes, and with its members first."""
    import nibabel

    names = "jasper-ridge", "samson", "carphone"
    jasper, samson, video = (tifffile.imread(data / "series" / f"{name}.tif") for name in names)
    scan = nibabel.load(data / "series" / "diffusion.nii.gz").get_fdata()[24:88, 24:88, 8:24].T
    return {
        "Jasper Ridge": (jasper / jasper.max(), "CYX"),
        "Samson": (samson / samson.max(), "CYX"),
        "Diffusion MRI": (np.ascontiguousarray(scan / np.percentile(scan[1:], 99)), "CZYX"),
        "Carphone": (video / 255, "TYX"),
    }


def moving_cells(count: int, speed: float, frames: int = 40, side: int = 128) -> NDArray:
    """Textured blobs on random walks."""
    rng, (y, x) = np.random.default_rng(1), np.mgrid[:side, :side]
    movie = np.full((frames, side, side), 0.15)
    for _ in range(count):
        steps = ndimage.gaussian_filter1d(rng.normal(0, 3 * speed, (frames, 2)), 3, axis=0)
        texture, radius = (
            ndimage.gaussian_filter(rng.normal(0, 1, (64, 64)), 1.5),
            rng.uniform(5, 11),
        )
        for frame, (row, column) in zip(
            movie, rng.uniform(0, side, 2) + steps.cumsum(0), strict=True
        ):
            inside = ndimage.map_coordinates(texture, [y - row + 32, x - column + 32], order=1)
            frame += (
                (0.4 + 0.6 * inside) * (1 - np.tanh(np.hypot(y - row, x - column) - radius)) / 2
            )
    return movie


def restless(data: Path) -> dict[str, NDArray]:
    """Frames that share little, or share it only in some places."""
    photographs = [x[0, 0].numpy() for x in load_folder(data / "bsd68", 1)[:9]]

    def pan(speed: int) -> NDArray:
        return np.stack([photographs[8][60:188, k * speed :][:, :128] for k in range(30)])

    return {
        "moving cells": moving_cells(25, 1.5),
        "a few moving cells": moving_cells(3, 1.5),
        "a slow pan": pan(1),
        "a fast pan": pan(5),
        "unrelated pictures": np.stack([x[:256, :256] for x in photographs[:8]]),
    }


def transients(frames: int = 100) -> tuple[NDArray, NDArray, list[tuple[int, int]]]:
    """Photons expected from nine cells that brighten by a fifth; the cells; and (cell, frame)."""
    y, x = np.mgrid[:64, :64]
    centres = [(12 + 20 * (k // 3), 12 + 20 * (k % 3)) for k in range(9)]
    cells = np.stack([(1 - np.tanh(np.hypot(y - a, x - b) - 4)) / 2 for a, b in centres])
    events = [(c, t + 2 * c) for c in range(9) for t in range(10, frames - 20, 30)]
    spikes = np.zeros((9, frames))
    spikes[tuple(np.transpose(events))] = 0.2
    courses = 0.6 + signal.lfilter([1], [1, -np.exp(-1 / 6)], spikes)
    return 50 * (0.4 + np.tensordot(courses.T, cells, 1)), cells > 0.5, events


def tensors(directions: int, b: float = 1.0) -> tuple[NDArray, NDArray, NDArray]:
    """Diffusion MRI of fibre bundles in grey matter: the volumes, the design, and the bundles."""
    k = np.arange(directions) + 0.5
    height, turn = k / directions, np.pi * (1 + 5**0.5) * k
    radius = np.sqrt(1 - height**2)
    g = np.stack([radius * np.cos(turn), radius * np.sin(turn), height], 1)
    g = np.concatenate([np.zeros((1, 3)), g])
    rng = np.random.default_rng(2)
    fields = ndimage.gaussian_filter(rng.normal(size=(5, 16, 48, 48)), (0, 3, 4, 4))
    fields /= fields.std((1, 2, 3), keepdims=True)
    axis = fields[:3] / np.linalg.norm(fields[:3], axis=0)
    share = (1 + np.tanh(4 * fields[3])) / 2
    along, across = 0.85 + 0.85 * share, 0.75 - 0.45 * share
    decay = (
        across * (g**2).sum(1)[:, None, None, None]
        + (along - across) * np.tensordot(g, axis, 1) ** 2
    )
    design = np.concatenate(
        [np.ones((len(g), 1)), -b * (g[:, :, None] * g[:, None]).reshape(-1, 9)], 1
    )
    return (1 - 0.2 * share + 0.05 * fields[4]) * np.exp(-b * decay), design, share


def anisotropy(volumes: NDArray, design: NDArray) -> NDArray:
    """Fractional anisotropy, from a least-squares fit to the logarithms."""
    fit = np.tensordot(np.linalg.pinv(design), np.log(volumes.clip(1e-3)), 1)[1:]
    values = np.linalg.eigvalsh(np.moveaxis(fit, 0, -1).reshape(*fit.shape[1:], 3, 3))
    return np.sqrt(4.5 * values.var(-1) / (values**2).sum(-1))
