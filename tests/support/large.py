"""Small arrays that stand for large ones, under a budget that no image fits."""

import warnings

import dask
import numpy as np
from scipy import ndimage

import torchmonte as tm

QUICK = {"method": "instant"}


def counts(shape, seed=0):
    """Shapes and shading with photon noise, whose σ varies from place to place."""
    random = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(random.normal(size=shape), 4)
    return random.poisson((100 + 60 * (field > 0) + 15 * field / field.std()).clip(1)).astype("f4")


def movie(frames, size=(40, 48)):
    random = np.random.default_rng(0)
    scene = 100 + 300 * ndimage.gaussian_filter(random.normal(size=size), 3)
    light = scene * (1 + 0.3 * np.sin(np.arange(frames) / 9))[:, None, None]
    return (light + 10 * random.normal(size=light.shape)).astype("f4")


def smallest_pieces():
    return dask.config.set({"torchmonte.memory": 1})


def with_notes(*args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tm.denoise(*args, **options)
    return result, [(str(own.message), own.category) for own in caught]


def pieces_of(lazy):
    return sum(key[0].startswith("piece") for key in lazy.dask)
