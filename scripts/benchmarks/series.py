"""Series, with the noise not told: beside BM4D, PCA and DIPY, and on what moves or is rare."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray

import torchmonte as tm

from . import series_data
from .measure import race, report
from .series_data import SIGMA, decibels, noisy

TARGETS = {"Jasper Ridge": 38.8, "Samson": 41.5, "Diffusion MRI": 31.4, "Carphone": 32.8}


def _pca(x: NDArray) -> NDArray:
    """The components above the Marchenko–Pastur edge, with σ told."""
    flat = x.reshape(len(x), -1)
    mean = flat.mean(1, keepdims=True)
    left, values, right = np.linalg.svd(flat - mean, full_matrices=False)
    values[values < SIGMA * sum(np.sqrt(flat.shape))] = 0
    return np.asarray((left * values) @ right + mean).reshape(x.shape)


def _bm4d(x: NDArray) -> NDArray:
    from bm4d import bm4d

    return np.asarray(bm4d(x, SIGMA))


def _mp_pca(x: NDArray) -> NDArray:
    from dipy.denoise.localpca import mppca

    return np.asarray(mppca(np.ascontiguousarray(x.T), patch_radius=2).T)


def _recorded(data: Path) -> None:
    peers: dict[str, tuple[str, Callable[[NDArray], NDArray], float | None]] = {
        "Jasper Ridge": ("bm4d", _bm4d, 100),
        "Samson": ("PCA", _pca, None),
        "Diffusion MRI": ("DIPY's MP-PCA", _mp_pca, 3),
    }
    for name, (clean, axes) in series_data.recorded(data).items():
        x = noisy(clean)
        ours = partial(tm.denoise, x, axes=axes)
        report(name, decibels(ours(), clean), " dB", least=TARGETS[name])
        taken = race({name: ours}, rounds=2, burst=2)[name]
        print(f"  in {taken}; one by one {decibels(ours(joint=False), clean):.2f} dB")
        if x.ndim == 3:
            print(f"  as a volume {decibels(ours(axes='ZYX'), clean):.2f} dB")
        if name in peers:
            (peer, call, least), start = peers[name], time.perf_counter()
            score, seconds = decibels(call(x), clean), time.perf_counter() - start
            print(f"  {peer}: {score:.2f} dB, {seconds:.2f} s")
            report(f"  speed against {peer}", 1e3 * seconds / taken.median, "×", least=least)


def _restless(data: Path) -> None:
    for name, clean in series_data.restless(data).items():
        x = noisy(clean)
        ours, *others = (decibels(tm.denoise(x, axes=a), clean) for a in ("TYX", "NYX", "ZYX"))
        report(f"{name}, less the better other way", ours - max(others), " dB", least=-0.2)


def _rare(data: Path) -> None:
    clean, cells, events = series_data.transients()
    result = tm.denoise(np.random.default_rng(0).poisson(clean).astype(np.float32), axes="TYX")

    def height(movie: NDArray, lag: int) -> float:
        traces = [movie[:, cell].mean(1) for cell in cells]
        return float(
            np.mean([traces[c][t + lag] - traces[c][t - 8 : t - 4].mean() for c, t in events])
        )

    report("brief events, their peak", height(result, 0) / height(clean, 0), "", least=0.85)
    report("  a frame early", height(result, -1) / height(clean, 0), "", most=0.1)
    report("  rms error", float(np.sqrt(np.mean((result - clean) ** 2))), "", most=0.75)
    cube, axes = series_data.recorded(data)["Samson"]
    line = np.zeros_like(cube)
    line[60:64, 30:51, 40:61] = SIGMA / 2
    plain, dipped = (tm.denoise(noisy(x), axes=axes) for x in (cube, cube - line))
    depth = (plain - dipped)[line > 0].mean() / line.max()
    report("a line of σ/2 in 4 bands and 5% of the area, its depth", depth, "", least=0.9)
    movie = tifffile.imread(data / "series" / "calcium.tif").astype(np.float32)
    removed = (movie - tm.denoise(movie, axes="TYX")).std((1, 2))
    own = np.diff(movie, axis=0).std((1, 2)) / np.sqrt(2)
    for what, values in ("removed from a frame", removed), ("noise by frame differences", own):
        print(
            f"calcium, {what} (0, 5, 50, 95, 100%):",
            np.percentile(values, [0, 5, 50, 95, 100]).round(1),
        )


def _anisotropy() -> None:
    for directions in 20, 64:
        clean, design, _ = series_data.tensors(directions)
        x = np.hypot(*noisy(np.stack([clean, 0 * clean]), 0.05))  # Rician
        truth = series_data.anisotropy(clean, design)
        results = tm.denoise(x, axes="CZYX"), tm.denoise(x, axes="CZYX", joint=False), _mp_pca(x)
        ours, apart, peer = (
            float((series_data.anisotropy(r, design) - truth).mean()) for r in results
        )
        report(f"bias of FA with {directions} directions", abs(ours), "", most=0.01)
        print(f"  signed {ours:.4f}; one by one {apart:.4f}; MP-PCA {peer:.4f}")


def _growth() -> None:
    rng = np.random.default_rng(0)
    movies = {n: rng.poisson(series_data.transients(n)[0]).astype(np.uint16) for n in (500, 5000)}
    times = race({str(n): partial(tm.denoise, x, axes="TYX") for n, x in movies.items()}, 1, 1)
    print(f"500 frames of 64²: {times['500']}; 5,000: {times['5000']}")
    report("  ratio", times["5000"].median / times["500"].median, "×", most=10)


def run(data: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _recorded(data)
        _restless(data)
        _rare(data)
        _anisotropy()
        _growth()
