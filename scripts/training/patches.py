"""Clean patches: photographs at many scales, drawn by their detail, and generated pictures."""

import math

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from . import scenes
from .patterns import stripes
from .scenes import Size, Sources, blur, log_uniform, waves

#: Each photograph is kept at these scales. The smaller ones are also turned and stretched.
SCALES = 1, 0.8, 0.65, 0.55, 0.45, 0.38, 0.3
#: A place is drawn in proportion to this power of its detail, since much of a photograph is sky.
DETAIL_POWER = 1.0
GENERATED, GENERATED_SIDE = 600, 192
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_CELL = 16


def _rescaled(rng: Generator, photograph: NDArray, scale: float) -> NDArray:
    if scale == 1:
        return photograph
    height, width = photograph.shape[:2]
    if scale < 0.7 and rng.random() < 0.4:
        turn = cv2.getRotationMatrix2D((width / 2, height / 2), rng.uniform(-45, 45), 1)
        flags, border = cv2.INTER_LANCZOS4, cv2.BORDER_REFLECT
        photograph = cv2.warpAffine(photograph, turn, (width, height), None, flags, border)
    stretch = math.exp(rng.uniform(-0.2, 0.2))
    size = int(width * min(1, scale * stretch)), int(height * min(1, scale / stretch))
    # Through twice the size, because averaging over areas alone blurs at scales near 1.
    doubled = cv2.resize(photograph, None, None, 2, 2, cv2.INTER_LANCZOS4)
    return cv2.resize(doubled, size, interpolation=cv2.INTER_AREA)


def _collage(rng: Generator, sources: Sources, size: Size) -> NDArray:
    """Pieces of photographs, some of them striped, with sharp borders."""
    canvas = None
    for _ in range(rng.integers(2, 6)):
        piece = scenes.photograph(rng, sources, size, log_uniform(rng, 0.4, 1))
        if rng.random() < 0.7:
            contrast = log_uniform(rng, 0.03, 0.35) * np.exp(0.3 * waves(rng, size, 50))
            piece = 0.15 + 0.7 * piece + (contrast * stripes(rng, size))[..., None]
        cover = blur((waves(rng, size, log_uniform(rng, 25, 120)) > 0.2).astype(np.float32), 0.6)
        canvas = piece if canvas is None else canvas + cover[..., None] * (piece - canvas)
    return canvas


def _graphic(rng: Generator, size: Size) -> NDArray:
    """Saturated shapes and ramps, whose channels have little to do with each other."""

    def ramp() -> NDArray:
        hills = waves(rng, size, log_uniform(rng, 20, 300))
        return 0.5 + rng.uniform(0.2, 0.9) * hills

    makers = [ramp, ramp, lambda: scenes.drawing(rng, size), lambda: scenes.leaves(rng, size)]
    shapes = rng.choice(len(makers), rng.integers(1, 3))
    planes = np.stack([makers[rng.choice(shapes)]() for _ in range(3)], 2).clip(0, 1)
    if rng.random() < 0.5:
        return planes
    hue = np.stack([360 * planes[..., 0], 1 - 0.3 * planes[..., 1], np.ones(size, np.float32)], 2)
    return cv2.cvtColor(hue.astype(np.float32), cv2.COLOR_HSV2RGB) * rng.uniform(0.5, 1)


def _generated(rng: Generator, sources: Sources, graphic: bool) -> NDArray:
    size = GENERATED_SIDE, GENERATED_SIDE
    picture = _graphic(rng, size) if graphic else _collage(rng, sources, size)
    return (255 * picture).round().clip(0, 255).astype(np.uint8)


def dihedral(rng: Generator, planes: NDArray) -> NDArray:
    """(C, H, W) planes, turned and mirrored at random."""
    down, across, swap = 2 * rng.integers(2, size=3) - 1
    planes = planes[:, ::down, ::across]
    return planes.swapaxes(1, 2) if swap > 0 else planes


class Patches:
    """Draws (C, side, side) float32 patches in about [0, 1]."""

    def __init__(self, sources: Sources, side: int) -> None:
        rng, self.side = np.random.default_rng(0), side
        pairs = [(photograph, scale) for photograph in sources.photographs for scale in SCALES]
        self.photographs, odds, places = [], [], []
        for photograph, scale in pairs:
            picture = _rescaled(rng, photograph, scale)
            if min(picture.shape[:2]) < side + _CELL:
                continue
            detail = self._detail(picture)
            odds.append((detail.ravel() + 1) ** DETAIL_POWER / scale)
            cells = np.indices(detail.shape).reshape(2, -1).T
            places.append(np.c_[np.full(len(cells), len(self.photographs)), _CELL * cells])
            self.photographs.append(picture)
        self.places, self.odds = np.concatenate(places), np.concatenate(odds).cumsum(dtype=float)
        self.collages, self.graphics = (
            [_generated(rng, sources, graphic) for _ in range(GENERATED)] for graphic in (0, 1)
        )

    def _detail(self, picture: NDArray) -> NDArray:
        """The root mean square of fine detail, in levels, in a patch at each cell."""
        luminance = picture @ LUMA
        energy = cv2.blur((luminance - blur(luminance, 2)) ** 2, (self.side, self.side))
        inner = slice(self.side // 2, 1 - self.side // 2 - _CELL, _CELL)
        return np.sqrt(energy[inner, inner].clip(0))

    def photograph(self, rng: Generator) -> NDArray:
        index, y, x = self.places[np.searchsorted(self.odds, rng.random() * self.odds[-1])]
        y, x = rng.integers(_CELL, size=2) + np.array([y, x])
        patch = self.photographs[index][y : y + self.side, x : x + self.side] / np.float32(255)
        if rng.random() < 0.4:  # as cameras and scanners sharpen
            patch = patch + np.float32(rng.uniform(0, 1)) * (
                patch - blur(patch, rng.uniform(0.5, 1))
            )
        return dihedral(rng, patch.transpose(2, 0, 1))

    def generated(self, rng: Generator, graphic: bool) -> NDArray:
        picture = (self.graphics if graphic else self.collages)[rng.integers(GENERATED)]
        y, x = rng.integers(GENERATED_SIDE - self.side + 1, size=2)
        patch = picture[y : y + self.side, x : x + self.side] / np.float32(255)
        return dihedral(rng, patch.transpose(2, 0, 1))
