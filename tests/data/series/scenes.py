import numpy as np
from scipy import ndimage


def texture(shape, width=2.0, seed=0):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return smooth / smooth.std()


def cube(bands=32, sizes=(40, 40)):
    """Three materials with smooth spectra, and the bands first."""
    shares = np.stack([texture(sizes, seed=k) > 0 for k in range(3)]) * 0.3
    spectra = 0.6 + 0.4 * np.sin(np.linspace(0, 5, bands)[:, None] * [1, 1.7, 2.3] + [0, 1, 2])
    return 0.1 + np.tensordot(spectra, shares, 1)


def noisy(clean, sigma=0.05, seed=0):
    noise = np.random.default_rng(100 + seed).normal(size=clean.shape)
    return (clean + sigma * noise).astype(np.float32)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
