"""Clean pictures that are textured all over, which are the hardest to tell from noise."""

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from . import scenes
from .scenes import Size, Sources, blur, log_uniform, normal, waves


def _least_detail(picture: NDArray) -> float:
    """How busy the quietest tenth of a picture is."""
    detail = abs(picture[1:, 1:, 1] - picture[:-1, :-1, 1])
    return np.quantile(cv2.resize(detail, (6, 6), interpolation=cv2.INTER_AREA), 0.1)


def _photographed(rng: Generator, sources: Sources, size: Size) -> NDArray:
    """The busiest of some small crops, repeated."""
    tile, zoom = (int(rng.integers(48, 128)),) * 2, log_uniform(rng, 0.25, 1)
    chosen = rng.integers(len(sources.photographs), size=rng.choice([10, 30]))
    crops = (scenes.crop(rng, sources.photographs[k], tile, zoom) for k in chosen)
    piece = max(crops, key=_least_detail).mean(2) / 255
    piece = np.pad(piece, [(0, side) for side in size], "symmetric")
    return (piece - blur(piece, 8))[: size[0], : size[1]] * np.float32(rng.uniform(0.4, 1.3))


def _unresolved(rng: Generator, _: Sources, size: Size) -> NDArray:
    grain = scenes.undergrowth(rng, size, everywhere=True) * np.float32(rng.uniform(0.3, 0.8))
    if rng.random() < 0.5:
        grain += log_uniform(rng, 0.05, 0.5) * (scenes.leaves(rng, size) - 0.5)
    return grain


def _rough(rng: Generator, _: Sources, size: Size) -> NDArray:
    """Bark, rock or turf: detail at every scale, bright on its ridges and dark in its cracks."""
    finest, growth, stretch = rng.uniform(0.4, 1), rng.uniform(-0.25, 0.2), log_uniform(rng, 0.5, 2)
    grain = np.zeros(size, np.float32)
    for octave in range(4):
        width = finest * 2**octave
        layer = cv2.GaussianBlur(normal(rng, size), (0, 0), width * stretch, None, width / stretch)
        layer /= layer.std() + 1e-9
        if rng.random() < 0.3:
            layer = (abs(layer) - 0.8) * np.float32(rng.choice([-1.6, 1.6]))
        layer *= np.exp(rng.uniform(0.05, 0.35) * waves(rng, size, width * rng.uniform(4, 16)))
        grain += layer * np.float32(2 ** (growth * octave) * rng.uniform(0.6, 1.3))
        stretch = stretch ** rng.uniform(-0.5, 1)
    grain += rng.uniform(0, 0.6) * np.exp(0.3 * waves(rng, size, 10)) * normal(rng, size)
    return grain * np.float32(log_uniform(rng, 0.02, 0.14) / (grain.std() + 1e-9))


def ground(rng: Generator, sources: Sources, size: Size) -> NDArray:
    """A lawn, gravel or bark that fills the frame, so that no smooth part shows the noise."""
    make = (_photographed, _unresolved, _rough)[rng.choice(3, p=[0.35, 0.15, 0.5])]
    grain = make(rng, sources, size)
    grain = grain + rng.uniform(0, 1.5) * (grain - blur(grain, rng.uniform(0.5, 1)))
    # Distance and focus fade the texture, which then looks like noise that varies with position.
    if rng.random() < 0.5:
        defocus = 0.5 + 0.5 * np.tanh(waves(rng, size, max(size) * rng.uniform(0.2, 1)) - 0.5)
        grain = grain + defocus * (blur(grain, rng.uniform(0.6, 2)) - grain)
    fading = np.exp(rng.uniform(0, 0.4) * waves(rng, size, max(size) * rng.uniform(0.2, 1)))
    lengths = rng.uniform(3, 8), rng.uniform(10, 30), 150
    shade = sum(
        length**0.25 * rng.uniform(0.05, 0.25) * waves(rng, size, length) for length in lengths
    )
    scene = rng.uniform(0.25, 0.65) + grain * fading + grain.std() * shade
    if rng.random() < 0.6:  # with a subject in it
        subject = scenes.photograph(rng, sources, size, log_uniform(rng, 0.3, 1)).mean(2)
        subject += rng.uniform(0.2, 1) * np.roll(grain, 17, 0)
        extent = waves(rng, size, max(size) * 0.3)
        scene = np.where(
            extent > np.quantile(extent[::4, ::4], rng.uniform(0.6, 0.98)), subject, scene
        )
    return scene.clip(0, 1).astype(np.float32)
