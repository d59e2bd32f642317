"""Clean one-channel scenes: photographs, and what microscopes, scanners and screens show."""

import math
import string
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Size = tuple[int, int]


class Sources(NamedTuple):
    photographs: Sequence[NDArray]  #: (H, W, 3) uint8
    volumes: Sequence[NDArray]  #: (D, H, W), from 0 to about 1


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def normal(rng: Generator, size: Sequence[int]) -> NDArray:
    return rng.standard_normal(size, np.float32)


def blur(image: NDArray, width: float) -> NDArray:
    return cv2.GaussianBlur(image, (0, 0), width)


def splines(pixels: int, cells: int, length: float) -> NDArray:
    """For each pixel, the weights of the cells around it."""
    distance = np.arange(pixels)[:, None] / length + 1 - np.arange(cells)
    weights = np.exp(-np.minimum(1.5 * distance**2, 30))
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


def waves(rng: Generator, size: Size, length: float) -> NDArray:
    """A smooth random field of about unit variance, with features about `length` pixels long."""
    cells = [math.ceil(side / length) + 3 for side in size]
    down, across = (splines(side, count, length) for side, count in zip(size, cells, strict=True))
    return down @ normal(rng, cells) @ across.T


def _crop(rng: Generator, image: NDArray, size: Size, zoom: float) -> NDArray:
    image = np.rot90(image, int(rng.integers(4)))
    zoom = max(zoom, size[0] / image.shape[0], size[1] / image.shape[1])
    rows, columns = (max(1, int(side / zoom)) for side in size)
    y, x = rng.integers(image.shape[0] - rows + 1), rng.integers(image.shape[1] - columns + 1)
    patch = np.ascontiguousarray(image[y : y + rows, x : x + columns], np.float32)
    return cv2.resize(
        patch, size[::-1], interpolation=cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC
    )


def photograph(rng: Generator, sources: Sources, size: Size, zoom: float) -> NDArray:
    """(H, W, 3) in [0, 1]. Of a few crops, often the busiest: texture is what misleads."""
    crops = [
        _crop(rng, sources.photographs[rng.integers(len(sources.photographs))], size, zoom)
        for _ in range(rng.choice([1, 1, 3]))
    ]
    return max(crops, key=lambda crop: np.median(abs(np.diff(crop[::5, :, 1].ravel())))) / 255


def leaves(rng: Generator, size: Size) -> NDArray:
    """Overlapping discs and strokes of all sizes, like gravel, foliage or grass."""
    tile = min(size[0], 192) * 2, min(size[1], 192) * 2
    canvas, least = np.full(tile, 0.5, np.float32), log_uniform(rng, 1.5, 8)
    count = int(min(1500, tile[0] * tile[1] / (12 * least**2)) + 3)
    radii = np.minimum(least / np.sqrt(1 - rng.random(count)), 100)
    strokes, heading = rng.random() < 0.35, rng.uniform(0, math.pi)
    angles = heading + rng.uniform(0.1, 1.5) * rng.standard_normal(count)
    places = (rng.random((count, 2)) * tile[::-1]).astype(int).tolist()
    for (x, y), r, angle, tone in zip(places, radii, angles, rng.random(count), strict=True):
        if strokes:
            end = int(x + 8 * r * math.cos(angle)), int(y + 8 * r * math.sin(angle))
            cv2.line(canvas, (x, y), end, tone, max(1, int(least / 2)))
        else:
            cv2.circle(canvas, (x, y), int(r), tone, -1)
    canvas = cv2.resize(blur(canvas, rng.uniform(0.4, 1.6)), None, None, 0.5, 0.5, cv2.INTER_AREA)
    return np.pad(
        canvas, [(0, a - b) for a, b in zip(size, canvas.shape, strict=True)], "symmetric"
    )


def undergrowth(rng: Generator, size: Size, everywhere: bool = False) -> NDArray:
    """Grass, fur or bark too fine to resolve: like noise, but patchy, and absent in places."""
    grain = normal(rng, size)
    grain = cv2.GaussianBlur(
        grain, (0, 0), log_uniform(rng, 0.2, 1), None, log_uniform(rng, 0.2, 1)
    )
    grain = grain / (grain.std() + 1e-6) + rng.uniform(0, 0.8) * waves(rng, size, rng.uniform(1, 4))
    grain = grain + rng.uniform(0, 0.25) * (grain**2 - 1)
    patches = sum(rng.uniform(0.1, 0.45) * waves(rng, size, length) for length in (3, 8, 40))
    patches *= rng.uniform(0.4, 1) if everywhere else 1
    extent = waves(rng, size, max(size) * rng.uniform(0.2, 0.8))
    inside = everywhere | (extent > np.quantile(extent[::4, ::4], rng.uniform(0.02, 0.5)))
    return (log_uniform(rng, 0.03, 0.25) * grain * np.exp(patches) * inside).astype(np.float32)


def _least_detail(picture: NDArray) -> float:
    """How busy the quietest tenth of a picture is."""
    detail = abs(picture[1:, 1:, 1] - picture[:-1, :-1, 1])
    return np.quantile(cv2.resize(detail, (6, 6), interpolation=cv2.INTER_AREA), 0.1)


def ground(rng: Generator, sources: Sources, size: Size) -> NDArray:
    """A lawn, gravel or bark that fills the frame, so that no smooth part shows the noise."""
    if rng.random() < 0.5:
        tile, zoom = (int(rng.integers(48, 128)),) * 2, log_uniform(rng, 0.25, 1)
        chosen = rng.integers(len(sources.photographs), size=rng.choice([10, 30]))
        piece = max(
            (_crop(rng, sources.photographs[k], tile, zoom) for k in chosen), key=_least_detail
        )
        piece = np.pad(piece.mean(2) / 255, [(0, side) for side in size], "symmetric")
        grain = (piece - blur(piece, 8))[: size[0], : size[1]] * np.float32(rng.uniform(0.4, 1.3))
    else:
        grain = undergrowth(rng, size, everywhere=True) * np.float32(rng.uniform(0.3, 0.8))
        if rng.random() < 0.5:
            grain += log_uniform(rng, 0.05, 0.5) * (leaves(rng, size) - 0.5)
    grain = grain + rng.uniform(0, 1.5) * (grain - blur(grain, rng.uniform(0.5, 1)))
    # Distance and focus fade the texture, which then looks like noise that varies with position.
    fading = np.exp(rng.uniform(0, 0.5) * waves(rng, size, max(size) * rng.uniform(0.2, 1)))
    lengths = rng.uniform(3, 8), rng.uniform(10, 30), 150
    shade = sum(
        length**0.25 * rng.uniform(0.05, 0.25) * waves(rng, size, length) for length in lengths
    )
    scene = rng.uniform(0.25, 0.65) + grain * fading + grain.std() * shade
    if rng.random() < 0.6:  # with a subject in it
        subject = photograph(rng, sources, size, log_uniform(rng, 0.3, 1)).mean(2)
        subject += rng.uniform(0.2, 1) * np.roll(grain, 17, 0)
        extent = waves(rng, size, max(size) * 0.3)
        scene = np.where(
            extent > np.quantile(extent[::4, ::4], rng.uniform(0.6, 0.98)), subject, scene
        )
    return scene.clip(0, 1).astype(np.float32)


def _texture(rng: Generator, size: Size) -> NDArray:
    """Positive, with a mean near 1."""
    finest, growth = log_uniform(rng, 2, 8), rng.uniform(0.3, 1)
    field = sum(waves(rng, size, finest * 3**k) * 3 ** (growth * (k - 2)) for k in range(3))
    return np.exp(rng.uniform(0, 0.6) * field)


def _bodies(rng: Generator, size: Size) -> NDArray:
    canvas, radius = np.zeros(size, np.float32), log_uniform(rng, 3, 60)
    for _ in range(int(min(200, log_uniform(rng, 0.03, 1) * canvas.size / (3 * radius**2))) + 1):
        centre = int(rng.integers(size[1])), int(rng.integers(size[0]))
        axes = tuple(int(radius * rng.uniform(0.5, 1.4)) for _ in range(2))
        angle, tone = rng.uniform(0, 180), rng.uniform(0.2, 1)
        cv2.ellipse(canvas, centre, axes, angle, 0, 360, tone, -1 if rng.random() < 0.85 else 2)
    return canvas * _texture(rng, size)


def filaments(rng: Generator, size: Size) -> NDArray:
    canvas, length = np.zeros(size, np.float32), int(log_uniform(rng, 3, 40))
    count = int(min(400, log_uniform(rng, 0.005, 0.5) * canvas.size / (4 * length))) + 1
    turns = rng.uniform(0.03, 0.5) * rng.standard_normal((count, length)).cumsum(1)
    angles = turns + rng.uniform(0, 7) + rng.uniform(0.1, 3) * rng.standard_normal((count, 1))
    paths = 4 * np.stack([np.cos(angles), np.sin(angles)], 2).cumsum(1)
    for path in (paths + rng.random((count, 1, 2)) * size[::-1]).astype(np.int32):
        cv2.polylines(canvas, [path], False, log_uniform(rng, 0.15, 1), int(rng.integers(1, 3)))
    return canvas


def points(rng: Generator, size: Size, density: float, spread: float) -> NDArray:
    """Single pixels whose brightness spans `spread` e-folds below 1."""
    canvas, count = np.zeros(size, np.float32), int(density * size[0] * size[1]) + 1
    canvas.flat[rng.integers(canvas.size, size=count)] = np.exp(-spread * rng.random(count) ** 0.5)
    return canvas


def specimen(rng: Generator, size: Size) -> NDArray:
    """Cells, filaments or points, through a lens, over a dark background."""
    makers: list[Callable[[], NDArray]] = [
        lambda: _bodies(rng, size),
        lambda: filaments(rng, size),
        lambda: 20 * points(rng, size, log_uniform(rng, 3e-4, 0.05), rng.uniform(0.5, 6)),
    ]
    chosen = rng.choice(3, rng.integers(1, 4), replace=False)
    scene = sum(makers[k]() * log_uniform(rng, 0.2, 1) for k in chosen)
    if rng.random() < 0.5:
        scene = scene * (0.5 + 0.5 * np.tanh(2 * waves(rng, size, rng.uniform(40, 200))))
    scene = blur(scene, log_uniform(rng, 0.6, 3)) + rng.uniform(0, 1) ** 2 * blur(scene, 6)
    return scene / (scene.max() + 1e-9) + log_uniform(rng, 0.001, 0.3)


def fields(rng: Generator, size: Size) -> NDArray:
    """Patches of even brightness over several decades, as radar sees farmland."""
    seeds = points(rng, size, log_uniform(rng, 1e-4, 4e-3), 1) == 0
    labels = cv2.distanceTransformWithLabels(seeds.astype(np.uint8), cv2.DIST_L2, 3)[1]
    tones = np.exp(-rng.uniform(0.5, 7) * rng.random(labels.max() + 1, np.float32))
    return tones[labels] * (_texture(rng, size) if rng.random() < 0.5 else 1)


def anatomy(rng: Generator, sources: Sources, size: Size) -> NDArray:
    """A body in air: a slice of a brain, or tissues within a bright rim."""
    if rng.random() < 0.5 and sources.volumes:
        volume = sources.volumes[rng.integers(len(sources.volumes))]
        volume = np.moveaxis(volume, int(rng.integers(3)), 0)
        body = volume[int(len(volume) * rng.uniform(0.2, 0.8))]
        scene = _crop(rng, body, size, rng.uniform(0.5, 1.2) * max(size) / len(body)).clip(0)
        scene = scene * (1 + rng.uniform(0, 0.8) * np.sin(rng.uniform(4, 14) * scene))
        return (scene + rng.uniform(0, 2) * (scene - blur(scene, 1))).clip(0)
    y, x = (np.linspace(-1, 1, side, dtype=np.float32) / rng.uniform(0.4, 1) for side in size)
    radius = np.hypot(y[:, None], x) + 0.04 * waves(rng, size, 60)
    tissue = rng.uniform(0.2, 0.6) + sum(
        rng.uniform(0, 0.2) * np.tanh(rng.uniform(1, 8) * waves(rng, size, length) + offset)
        for length, offset in ((log_uniform(rng, 4, 16), 0), (log_uniform(rng, 12, 60), 2))
    )
    rim = (radius > rng.uniform(0.88, 1)) * np.float32(rng.uniform(0, 1))
    return blur(((radius < 1) * (tissue.clip(0.02) + rim)).astype(np.float32), rng.uniform(0.3, 1))


def terrain(rng: Generator, size: Size) -> NDArray:
    """Smooth hills, or nothing but a slope."""
    scene = sum(waves(rng, size, length) * length for length in (rng.uniform(12, 40), 120, 400))
    return 0.5 + log_uniform(rng, 1e-3, 0.5) * scene / (abs(scene).max() + 1e-9)


def drawing(rng: Generator, size: Size) -> NDArray:
    """Boxes, lines, discs and text in a few tones, with or without anti-aliasing."""
    canvas = np.full(size, rng.integers(256), np.uint8)
    style = cv2.LINE_AA if rng.random() < 0.5 else cv2.LINE_8
    shapes = rng.choice(4, rng.integers(1, 5), replace=False)
    for _ in range(int(log_uniform(rng, 1, 3 + canvas.size / 800))):
        a, b = (tuple(int(rng.integers(side)) for side in size[::-1]) for _ in range(2))
        tone, shape = int(rng.integers(256)), rng.choice(shapes)
        if shape == 0:
            cv2.rectangle(canvas, a, b, tone, -1)
        elif shape == 1:
            cv2.line(canvas, a, b, tone, int(rng.integers(1, 4)), style)
        elif shape == 2:
            cv2.circle(canvas, a, int(log_uniform(rng, 2, 80)), tone, -1, style)
        else:
            text = "".join(rng.choice(list(string.ascii_letters + "   "), 40))
            cv2.putText(canvas, text, (a[0] // 4, a[1]), 0, rng.uniform(0.3, 1), tone, 1, style)
    return canvas.astype(np.float32) / 255
