"""Clean volumes: anatomy, materials, specimens under a microscope, and photographs in motion."""

import math

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from . import scenes
from .scenes import Sources, log_uniform, normal, splines

SIDE = 64
_SHAPE = 3 * (SIDE,)
_PLACES = np.indices(_SHAPE, np.float32) - (SIDE - 1) / 2


def waves(rng: Generator, length: float, stretch: float = 0.0) -> NDArray:
    """A random field of about unit variance, with features about `length` voxels long."""
    lengths = np.maximum(1, length * np.exp(stretch * rng.standard_normal(3)))
    field = normal(rng, [math.ceil(SIDE / own) + 3 for own in lengths])
    for own in lengths:
        field = np.tensordot(field, splines(SIDE, len(field), own), (0, 1))
    return field


def blur(volume: NDArray, width: float | tuple[float, ...]) -> NDArray:
    return ndimage.gaussian_filter(volume, width, truncate=3)


def _rough(rng: Generator, length: float) -> NDArray:
    """`waves`, with finer ones on them."""
    fall, stretch = rng.uniform(0.05, 0.6), rng.uniform(0, 0.6)
    field = sum(fall**k * waves(rng, length / 2.5**k, stretch) for k in range(3))
    return field / field.std()


def _turned_places(rng: Generator, bend: float) -> NDArray:
    """Each voxel's coordinates, as (3, D, H, W), in a frame that may be turned and bent."""
    turn = Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    turn = turn if rng.random() < 0.8 else np.eye(3)[rng.permutation(3)]
    places = np.tensordot(turn.astype(np.float32), _PLACES, 1)
    length = log_uniform(rng, 8, 40)
    return places + np.stack([bend * length * waves(rng, length) for _ in range(3)])


def _sampled(source: NDArray, places: NDArray) -> NDArray:
    """An image or a volume at coordinates in its pixels. It repeats as in a mirror."""
    sizes = np.array(source.shape, np.float32)
    grid = torch.from_numpy((np.moveaxis(places, 0, -1) * (2 / sizes) - 1)[..., ::-1].copy())
    grid, mode = (grid.flatten(0, 1), "bicubic") if source.ndim == 2 else (grid, "bilinear")
    planes = torch.from_numpy(np.ascontiguousarray(source, np.float32))[None, None]
    return F.grid_sample(planes, grid[None], mode, "reflection", False).reshape(_SHAPE).numpy()


def _inside(field: NDArray, softness: float) -> NDArray:
    """The share of each voxel in which a smooth field is above 0."""
    slope = np.sqrt(sum(along**2 for along in np.gradient(field))) + 1e-6
    return 0.5 + 0.5 * np.tanh(field / (softness * slope))


def _sharpened(rng: Generator, volume: NDArray, most: float) -> NDArray:
    return volume + rng.uniform(0, most) * (volume - blur(volume, rng.uniform(0.6, 1.5)))


def anatomy(rng: Generator, sources: Sources) -> NDArray:
    """A template at other sizes and contrasts. It is an average, so finer detail is added."""
    body = sources.volumes[rng.integers(len(sources.volumes))]
    centre = (np.array(body.shape) * rng.uniform(0.3, 0.7, 3)).astype(np.float32)
    zoom = log_uniform(rng, 0.7, 2.2)
    places = zoom * _turned_places(rng, rng.uniform(0, 0.08)) + centre[:, None, None, None]
    scene = _sharpened(rng, _sampled(body, places), 2 / zoom).clip(0)
    tissue = (scene / 0.25).clip(0, 1)
    if rng.random() < 0.6:
        knots = np.linspace(0, 1.3, rng.integers(5, 12))
        tones = knots + rng.uniform(0.03, 0.2) * rng.standard_normal(len(knots)) * (knots > 0)
        scene = blur(np.interp(scene, knots, abs(tones)).astype(np.float32), rng.uniform(0.2, 0.5))
    if rng.random() < 0.6:
        scene = scene + log_uniform(rng, 0.005, 0.06) * tissue * _rough(
            rng, log_uniform(rng, 2, 12)
        )
    if rng.random() < 0.4:  # vessels
        scene = scene + rng.normal(0, 1) * tissue * blur(_filaments(rng), rng.uniform(0.4, 1))
    if rng.random() < 0.2:  # a mask's hard edge
        scene = scene * (blur(tissue, 1.5) + 0.1 * waves(rng, 10) > rng.uniform(0.5, 0.9))
    return scene


def _region(rng: Generator, softness: float) -> NDArray:
    """Blobs, sheets or tubes, as the share of each voxel that they fill."""
    length, kind = log_uniform(rng, 4, 40), rng.random()
    field = _rough(rng, length)
    if kind < 0.55:
        return _inside(field - rng.uniform(-0.5, 2), softness)
    thickness = log_uniform(rng, 0.4, 3) / length
    if kind < 0.85:
        field = field - rng.uniform(0, 1.5)
        sheet = _inside(field + thickness, softness) - _inside(field - thickness, softness)
        return sheet * (waves(rng, 2 * length) + rng.uniform(0, 2)).clip(0, 1)
    return _inside(3 * thickness - np.hypot(field, waves(rng, length)), softness)


def material(rng: Generator, _: Sources) -> NDArray:
    """Tissues, foam or rock: a few phases, each with a grain of its own."""
    scene, softness = np.full(_SHAPE, rng.random() ** 2, np.float32), log_uniform(rng, 0.3, 1.5)
    for _phase in range(rng.integers(1, 6)):
        grain = log_uniform(rng, 0.003, 0.15) * _rough(rng, log_uniform(rng, 2, 30))
        scene += _region(rng, softness) * (rng.random() + grain - scene)
    return scene


def parts(rng: Generator, _: Sources) -> NDArray:
    """Overlapping balls, rods, plates and boxes, as in grains, phantoms and machined parts."""
    scene, least = np.full(_SHAPE, rng.random(), np.float32), log_uniform(rng, 1.5, 10)
    frame, softness = _turned_places(rng, rng.uniform(0, 0.03)), log_uniform(rng, 0.05, 1)
    tones, stretch = rng.random(rng.choice([2, 3, 50])), rng.uniform(0, 0.9)
    for _part in range(int(log_uniform(rng, 0.1, 1) * 800 / least**1.5) + 2):
        radii = least * np.exp(rng.exponential(0.4) + stretch * rng.standard_normal(3))
        centre, extent = rng.integers(SIDE, size=3), int(1.8 * radii.max()) + 3
        box = tuple(slice(max(0, c - extent), c + extent) for c in centre)
        a, b, c = (
            abs(f[box] - f[tuple(centre)]) / float(r) for f, r in zip(frame, radii, strict=True)
        )
        disc = np.sqrt(a**2 + b**2)
        norm = (np.sqrt(disc**2 + c**2), np.maximum(disc, c), np.maximum(np.maximum(a, b), c))
        edge = (1 - norm[rng.choice([0, 0, 1, 2])]) * float(radii.min() / softness)
        scene[box] += (0.5 + 0.5 * np.tanh(edge)) * (float(rng.choice(tones)) - scene[box])
    return scene + log_uniform(rng, 0.001, 0.05) * _rough(rng, log_uniform(rng, 2, 30))


def _filaments(rng: Generator) -> NDArray:
    count, length = int(log_uniform(rng, 3, 150)), int(log_uniform(rng, 20, 200))
    turns = rng.uniform(0.01, 0.2) * rng.standard_normal((count, length, 3)).cumsum(1)
    headings = turns + rng.standard_normal((count, 1, 3)) + rng.normal(0, 1, 3)
    headings /= 2 * np.linalg.norm(headings, axis=2, keepdims=True)
    path = (headings.cumsum(1) + SIDE * rng.random((count, 1, 3))).astype(int) % SIDE
    canvas = np.zeros(_SHAPE, np.float32)
    np.add.at(canvas, tuple(path.T), rng.uniform(0.1, 0.5, count))
    return canvas


def points(rng: Generator, density: float, spread: float) -> NDArray:
    return scenes.points(rng, (SIDE, SIDE**2), density, spread).reshape(_SHAPE)


def specimen(rng: Generator, _: Sources) -> NDArray:
    """Nuclei, membranes, filaments or beads, through a lens that blurs most along its axis."""
    makers = [
        lambda: _region(rng, 0.5) * np.exp(rng.uniform(0, 0.6) * _rough(rng, rng.uniform(2, 12))),
        lambda: 10 * _filaments(rng),
        lambda: 50 * points(rng, log_uniform(rng, 5e-5, 0.01), rng.uniform(0.5, 4)),
    ]
    chosen = rng.choice(3, rng.integers(1, 4), replace=False, p=[0.5, 0.25, 0.25])
    scene = sum(makers[k]() * log_uniform(rng, 0.2, 1) for k in chosen)
    width = log_uniform(rng, 0.5, 2)
    scene = blur(scene, (width * log_uniform(rng, 0.8, 3), width, width))
    scene = scene + rng.uniform(0, 1) ** 2 * blur(scene, (6, 4, 4))
    return scene / (np.quantile(scene[::2, ::2, ::2], 0.999) + 1e-9) + log_uniform(rng, 1e-3, 0.2)


def _picture(rng: Generator, sources: Sources) -> NDArray:
    if rng.random() < 0.2:
        return scenes.specimen(rng, (192, 192))
    zoom = log_uniform(rng, 0.3, 1)
    pictures = (scenes.photograph(rng, sources, (192, 192), zoom).mean(2) for _ in range(3))
    return max(pictures, key=lambda picture: picture[64:128, 64:128].std())


def _moving(rng: Generator, picture: NDArray) -> NDArray:
    """A picture that stands still, drifts, shakes or flows."""
    speed = log_uniform(rng, 0.03, 4) * (rng.random() < 0.8)
    shake = log_uniform(rng, 0.1, 2) * (rng.random() < 0.25)
    path = (speed * rng.normal(0, 0.7, (2, 1)) + shake * rng.standard_normal((2, SIDE))).cumsum(1)
    places = _PLACES[1:] + 96 + (path - path.mean(1, keepdims=True))[:, :, None, None]
    if rng.random() < 0.5:
        places = places + np.stack([min(8, 6 * speed) * waves(rng, 30, 0.3) for _ in range(2)])
    return _sampled(picture, places.astype(np.float32))


def film(rng: Generator, sources: Sources) -> NDArray:
    """A time-lapse: layers that move, light that flickers, and now and then a cut."""
    scene = _moving(rng, _picture(rng, sources))
    if rng.random() < 0.6:
        outline = scenes.waves(rng, (192, 192), log_uniform(rng, 8, 50)) > rng.uniform(0, 1.5)
        cover, motion = cv2.blur(outline.astype(np.float32), (2, 2)), int(rng.integers(2**31))
        layers = _picture(rng, sources), cover
        front, share = (_moving(np.random.default_rng(motion), layer) for layer in layers)
        scene += share.clip(0, 1) * (front - scene)
    if rng.random() < 0.15:
        cut = rng.integers(8, SIDE - 8)
        scene[cut:] = _moving(rng, _picture(rng, sources))[cut:]
    if rng.random() < 0.25:
        scene *= 1 + log_uniform(rng, 0.005, 0.15) * normal(rng, (SIDE, 1, 1))
    if rng.random() < 0.25:  # what blinks is in one frame only
        sparks = blur(points(rng, log_uniform(rng, 1e-4, 2e-3), 1), (0, *2 * [rng.uniform(0.8, 2)]))
        scene += log_uniform(rng, 0.2, 1) * sparks / sparks.max()
    return scene


def carving(rng: Generator, sources: Sources) -> NDArray:
    """Photographs drawn through space in a few directions, for the statistics of real detail."""
    layers = [
        _sampled(_picture(rng, sources), _turned_places(rng, rng.uniform(0, 0.15))[:2] + 96)
        for _ in range(rng.integers(2, 4))
    ]
    return (np.max, np.min, np.mean)[rng.integers(3)](layers, 0)


#: The share of each kind of volume.
SHARES = {anatomy: 0.3, material: 0.17, parts: 0.08, specimen: 0.16, film: 0.19, carving: 0.1}
#: The kinds whose first axis is unlike the others.
DIRECTED = specimen, film
