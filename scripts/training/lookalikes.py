"""Noise that looks like structure, and structure that looks like noise."""

import math

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import lfilter

from . import instruments, optics, scenes
from .instruments import Shot, jpeg
from .patterns import lattice
from .scenes import Size, Sources, blur, log_uniform, normal, waves


def _frequencies(rng: Generator, size: Size, stretch: float = 1.0) -> tuple[NDArray, NDArray]:
    """Radians a pixel along two axes that may be turned. The second is `stretch` times coarser."""
    rows, columns = np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1])
    angle = rng.choice([0, math.pi / 2, rng.uniform(0, math.pi)])
    cos, sin = 2 * math.pi * math.cos(angle), 2 * math.pi * math.sin(angle)
    turned = cos * rows + sin * columns, stretch * (cos * columns - sin * rows)
    return turned[0].astype(np.float32), turned[1].astype(np.float32)


def _through(image: NDArray, amplitudes: NDArray) -> NDArray:
    return instruments._filtered(np.ascontiguousarray(image, np.float32), np.float32(amplitudes))


def _grain(rng: Generator, size: Size, amplitudes: NDArray) -> NDArray:
    grain = _through(normal(rng, size), amplitudes)
    return grain / (grain.std() + 1e-12)


def _low_pass(rng: Generator, radius: NDArray, cutoff: float) -> NDArray:
    """A window that ends near `cutoff`: Gaussian, Hann's, or nearly square."""
    if rng.random() < 0.3:
        return np.cos(math.pi / 2 * np.minimum(radius / (1.3 * cutoff), 1)) ** 2
    return np.exp(-np.minimum((1.4 * radius / cutoff) ** log_uniform(rng, 2, 8), 30))


def _shot(clean: NDArray, noise: NDArray, sigma: NDArray | float, floor: float = 0.0) -> Shot:
    arrays = clean, clean + noise, np.broadcast_to(sigma, clean.shape)
    return Shot(*(np.array(a, np.float32)[None] for a in arrays), floor)


def _rounded(shot: Shot, step: float) -> Shot:
    noisy = (shot.noisy / step).round() * np.float32(step)
    return shot._replace(noisy=noisy, sigma=np.hypot(shot.sigma, np.float32(step / 12**0.5)))


def _blanked(shot: Shot, outside: NDArray, value: float = 0.0) -> Shot:
    noisy, sigma = shot.noisy.copy(), shot.sigma.copy()
    noisy[:, outside], sigma[:, outside] = value, np.nan
    return shot._replace(noisy=noisy, sigma=sigma)


def _radius(rng: Generator, size: Size) -> NDArray:
    """The distance from about the middle, which is about 1 at the sides."""
    y, x = (np.linspace(-1, 1, n, dtype=np.float32) + np.float32(rng.normal(0, 0.1)) for n in size)
    return np.hypot(y[:, None] * np.float32(rng.uniform(0.8, 1.4)), x)


def _tissues(rng: Generator, sources: Sources, size: Size) -> NDArray:
    """A body in Hounsfield units: fat, muscle and organs, with vessels, lung and spongy bone."""
    if rng.random() < 0.15:
        return log_uniform(rng, 100, 1500) * scenes.anatomy(rng, sources, size) - 1000
    length = log_uniform(rng, 8, 70)
    body = 30 + log_uniform(rng, 3, 40) * np.tanh(3 * waves(rng, size, 1.5 * length))
    for value, least in (-100, rng.uniform(0, 1.5)), (rng.uniform(80, 300), rng.uniform(1, 3)):
        body = np.where(waves(rng, size, length * rng.uniform(0.5, 2)) > least, value, body)
    if rng.random() < 0.5:
        body = body + rng.uniform(-150, 250) * scenes.filaments(rng, size)
    if rng.random() < 0.4:
        vessels = scenes.filaments(rng, size) + 8 * blur(scenes.points(rng, size, 0.02, 4), 1)
        lung = waves(rng, size, 3 * length) > rng.uniform(-0.5, 1)
        body = np.where(lung, rng.uniform(200, 800) * vessels.clip(0, 1.2) - 870, body)
    bone = waves(rng, size, length) - rng.uniform(0.9, 2.2)
    marrow = 250 + rng.uniform(0, 120) * waves(rng, size, rng.uniform(1.5, 4))
    body = np.where(bone > rng.uniform(0.1, 1), marrow, np.where(bone > 0, 900, body))
    outline = _radius(rng, size) + 0.04 * waves(rng, size, 60)
    return np.where(outline < rng.uniform(0.6, 1.6), body, -1000).astype(np.float32)


def tomography(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Filtered back-projection: band-limited, and streaked along the longest paths."""
    along, across = _frequencies(rng, size)
    radius, cutoff = np.hypot(along, across), log_uniform(rng, 0.6, 4.5)
    window = _low_pass(rng, radius, cutoff)
    body = _tissues(rng, sources, size)
    clean = _through(blur(body, rng.uniform(0.3, 1)), window)
    # Iterative methods leave more of the low frequencies.
    ramp = window * (radius + 0.02) ** np.float32(rng.choice([0.5, rng.uniform(-0.3, 0.5)]))
    turn, streaks = np.arctan2(along, across), 3 * rng.random() ** 2
    one, other = (
        _grain(rng, size, ramp * np.exp(streaks * np.cos(2 * turn + rng.uniform(0, 7))))
        for _ in range(2)
    )
    mixing = 0.7 * waves(rng, size, max(size) / 2)
    depth = cv2.blur(np.float32(body > -500), (max(size) // 3,) * 2)
    level = log_uniform(rng, 3, 70)
    sigma = level * np.exp(rng.uniform(0, 1.5) * (depth - 1) + 0.1 * waves(rng, size, 60))
    shot = _shot(clean, sigma * (one * np.cos(mixing) + other * np.sin(mixing)), sigma, 0.3)
    if rng.random() < 0.25:  # exported through a display window
        low, width = rng.choice([-160, -160, -1000]), log_uniform(rng, 300, 1500)
        return _as_bytes(rng, Shot((shot.clean - low) / width, (shot.noisy - low) / width,
                                   shot.sigma / width, 0.3 / 255))  # fmt: skip
    if rng.random() < 0.5:
        shot = shot._replace(noisy=shot.noisy.clip(rng.choice([-1000, -1024])))
    shot = _rounded(shot, 1) if rng.random() < 0.8 else shot
    return _blanked(shot, _radius(rng, size) > 1, -2000) if rng.random() < 0.3 else shot


def _as_bytes(rng: Generator, shot: Shot) -> Shot:
    if rng.random() < 0.3:
        quality = rng.uniform(70, 98)
        coded = shot._replace(noisy=jpeg(rng, shot.noisy[0], quality)[None])
        return instruments._compressed(coded, quality)
    return _rounded(shot._replace(noisy=shot.noisy.clip(0, 1)), 1 / 255)


def echoes(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Ultrasound or optical coherence tomography: speckle in decibels, or as a power of it."""
    shares = {"fields": 2, "anatomy": 2, "specimen": 1, "photograph": 2, "terrain": 1}
    scene = instruments._scene(rng, sources, size, shares)[0].clip(0).astype(np.float32)
    strength = (scene / (scene.max() + 1e-9) + log_uniform(rng, 0.005, 0.3)) ** rng.uniform(0.5, 2)
    along, across = _frequencies(rng, size, log_uniform(rng, 1, 4))
    beam = np.exp(-np.minimum((along**2 + across**2) * log_uniform(rng, 0.4, 3) ** 2 / 2, 30))
    looks = int(rng.choice([1, 1, 1, 2, 3]))
    speckle = sum(_grain(rng, size, beam) ** 2 for _ in range(2 * looks)) / (2 * looks)
    strength = _through(strength**2, beam**0.5).clip(strength.min() ** 2)
    power = rng.choice([0.02, 0.02, rng.uniform(0.1, 0.5)])
    clean, factor = strength**power, (speckle + 1e-4) ** power
    if rng.random() < 0.6:  # scan conversion
        factor = blur(factor.astype(np.float32), rng.uniform(0.4, 1.3))
    clean, factor = clean * factor.mean(), factor / factor.mean() - 1
    low, high = np.quantile((clean * (1 + factor))[::3, ::3], [0.4 * rng.random() ** 3, 0.999])
    span = (high - low) * rng.uniform(0.9, 1.8)
    shot = _shot((clean - low) / span, clean * factor / span, clean * factor.std() / span, 1e-3)
    if rng.random() < 0.6:
        y, x = np.indices(size)
        fan = abs(np.arctan2(x - size[1] / 2, y + size[0] * rng.uniform(0, 0.5)))
        shot = _blanked(shot, fan > rng.uniform(0.4, 0.8))
    return _as_bytes(rng, shot) if rng.random() < 0.8 else shot


def radar(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Speckle on a linear scale, which is as skewed as stars are, over rough and built-up land."""
    shares = {"fields": 3, "photograph": 3, "terrain": 1, "leaves": 1}
    scene = instruments._scene(rng, sources, size, shares)[0].clip(0).astype(np.float32)
    land = (scene / (scene.mean() + 1e-9) + 0.05) ** np.float32(rng.uniform(0.5, 2.5))
    land = land * np.exp(rng.uniform(0, 0.6) * waves(rng, size, log_uniform(rng, 2, 15)))
    along, across = _frequencies(rng, size, log_uniform(rng, 1, 2))
    band = _low_pass(rng, np.maximum(abs(along), abs(across)), log_uniform(rng, 1.5, 6))
    looks = int(rng.choice([1, 1, 1, 2, 4]))
    speckle = sum(_grain(rng, size, band) ** 2 for _ in range(2 * looks)) / (2 * looks)
    power = np.float32(rng.choice([1, 1, 0.5]))
    land, speckle = land**power, speckle**power
    targets = log_uniform(rng, 3, 300) * scenes.points(rng, size, log_uniform(rng, 1e-5, 3e-3), 4)
    clean = land * speckle.mean() + blur(targets, 0.6) * (rng.random() < 0.6)
    return _shot(clean, land * (speckle - speckle.mean()), land * speckle.std())


def scanned(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Counts with a random gain, which a slow detector smears along each line, and hot pixels."""
    shares = {"photograph": 3, "specimen": 3, "terrain": 3, "leaves": 1}
    scene = blur(np.float32(instruments._scene(rng, sources, size, shares)[0]), rng.uniform(0.5, 3))
    scene = scene.clip(0) / (scene.max() + 1e-9) + log_uniform(rng, 0.05, 3)
    if rng.random() < 0.25:
        scene = scene * (1 + rng.uniform(0.05, 0.9) * blur(lattice(rng, size), 1))
    light = scene * (log_uniform(rng, 0.3, 300) / scene.mean())
    counts, excess = rng.poisson(light), rng.random() * (rng.random() < 0.5) + 1e-3
    noise, variance = rng.gamma(counts / excess, excess) - light, light * (1 + excess)
    if rng.random() < 0.35:  # a poor dark frame leaves them of either sign
        hot = scenes.points(rng, size, log_uniform(rng, 0.003, 0.15), rng.uniform(0.5, 3))
        hot *= rng.choice([1, 1, -1]) * log_uniform(rng, 3, 20) * variance.mean() ** 0.5
        noise, variance = noise + hot - hot.mean(), variance + hot.var()
    before = noise.std()
    if rng.random() < 0.6:
        noise = lfilter([1, rng.uniform(0, 0.8)], [1, -rng.uniform(-0.1, 0.8)], noise)
        noise += 0.3 * rng.random() ** 2 * noise.std() * normal(rng, (size[0], 1))
    sigma = np.sqrt(variance) * noise.std() / before
    shot = _shot(light, noise, sigma)
    if rng.random() < 0.5:
        return shot
    low, high = np.quantile(shot.noisy[0, ::3, ::3], [0.05 * rng.random() ** 2, 0.999])
    span = (high - low + 1e-6) * rng.uniform(0.9, 2)
    clean, noisy = ((a - low) / span for a in shot[:2])
    return _as_bytes(rng, Shot(clean, noisy, shot.sigma / span, 0))


def coarse_grain(rng: Generator, sources: Sources, size: Size) -> Shot:
    """A scene and its noise through one filter. The scene may be far the fainter of the two."""
    scene, own = instruments._scene(rng, sources, size, instruments.EVERYTHING)
    along, across = _frequencies(rng, size, log_uniform(rng, 1, 2.5) ** (rng.random() < 0.4))
    radius = np.hypot(along, across)
    if is_faint := rng.random() < 0.4:  # from a series of tilts about one axis, or a micrograph
        window = _low_pass(rng, radius, log_uniform(rng, 1.5, 10))
        ramp = (abs(across) if rng.random() < 0.6 else radius) + 0.05
    else:
        window, ramp = _low_pass(rng, radius, log_uniform(rng, 0.5, 2.5)), radius + 0.05
    power = rng.uniform(-0.3, 1) * (is_faint or rng.random() < 0.3)
    level = (scene.std() + 1e-3) * log_uniform(rng, *((0.5, 12) if is_faint else (0.04, 1.5)))
    sigma = level * (instruments._field(rng, size) if rng.random() < 0.15 else 1)
    noise = sigma * _grain(rng, size, window * ramp ** np.float32(power))
    shot = _shot(_through(scene, window), noise, sigma, own / 3)
    return _rounded(shot, level * log_uniform(rng, 0.003, 0.3)) if rng.random() < 0.6 else shot


def enlarged(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Any other picture, noisy or clean, on a finer grid."""
    factor = rng.choice([2, 3, 4, log_uniform(rng, 1.1, 6)])
    small = tuple(max(16, math.ceil(side / factor) + 1) for side in size)
    shot = _ordinary(rng, sources, small) if rng.random() < 0.75 else stars(rng, sources, small)
    how = rng.choice([cv2.INTER_CUBIC, cv2.INTER_LANCZOS4, cv2.INTER_LINEAR, cv2.INTER_NEAREST],
                     p=[0.35, 0.35, 0.22, 0.08])  # fmt: skip

    def larger(planes: NDArray, how: int) -> NDArray:
        plane = np.ascontiguousarray(planes[0], np.float32)
        return cv2.resize(plane, None, None, factor, factor, how)[None, : size[0], : size[1]]

    kept = {cv2.INTER_LINEAR: 0.68, cv2.INTER_NEAREST: 1}.get(how, 0.87) ** (
        1 - shot.correlated / 2
    )
    sigma = kept * larger(shot.sigma, cv2.INTER_NEAREST)
    shot = Shot(larger(shot.clean, how), larger(shot.noisy, how), sigma, kept * shot.floor)
    spread = np.subtract(*np.quantile(shot.noisy[0, ::3, ::3], [0.999, 0.001])) + 1e-9
    return _rounded(shot, spread / log_uniform(rng, 80, 1000)) if rng.random() < 0.6 else shot


def noisy_in_part(rng: Generator, sources: Sources, size: Size) -> Shot:
    """A render that has converged but in its soft shadows, or a mosaic of unlike exposures."""
    shares = {"terrain": 3, "drawing": 1, "photograph": 2, "anatomy": 0.5}
    scene, own = instruments._scene(rng, sources, size, shares)
    edge = waves(rng, size, max(size) * rng.uniform(0.15, 0.6)) + rng.normal(0, 0.5)
    lit = np.clip(0.5 + edge * log_uniform(rng, 0.5, 4), 0, 1)
    if rng.random() < 0.5:
        rays, lit = int(log_uniform(rng, 2, 200)), lit * lit * (3 - 2 * lit)
        noise = 0.9 * scene * (rng.binomial(rays, lit.clip(0, 1)) / rays - lit)
        sigma = 0.9 * abs(scene) * np.sqrt((lit * (1 - lit)).clip(0) / rays)
        shot = _shot(scene * (0.1 + 0.9 * lit), noise, sigma, max(own, 3e-4))
    else:
        sigma = log_uniform(rng, 0.02, 0.2) * (log_uniform(rng, 0.005, 0.3) + (lit > 0.7))
        shot = _shot(scene, sigma * normal(rng, size), sigma, max(own, 3e-4))
    return _rounded(shot, 1 / 255) if rng.random() < 0.4 else shot


def _detected(rng: Generator, clean: NDArray, level: float, floor: float = 0.0) -> Shot:
    """With a detector's noise, and now and then resampled along with it."""
    sigma = np.full_like(clean, level)
    if rng.random() < 0.5:
        above = (clean - np.quantile(clean[::3, ::3], 0.05)).clip(0)
        sigma = level * np.sqrt(1 + above / (level * log_uniform(rng, 3, 200)))
    noise = sigma * normal(rng, clean.shape)
    if rng.random() < 0.35:
        width, before = rng.uniform(0.4, 0.9), noise.std()
        clean, noise = blur(clean, width), blur(noise, width)
        sigma = sigma * (noise.std() / before)
    shot = _shot(clean, noise, sigma, floor)
    return _rounded(shot, level * log_uniform(rng, 0.03, 1)) if rng.random() < 0.5 else shot


def stars(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Stars, molecules or pores, from a few to so many that they merge."""
    width, density = log_uniform(rng, 0.4, 2.5), log_uniform(rng, 0.002, 1)
    crowding = np.ones(size, np.float32)
    if (kind := rng.random()) < 0.25:  # a cluster
        crowding = 1 / (1 + (_radius(rng, size) / log_uniform(rng, 0.1, 0.8)) ** 2)
    elif kind < 0.5:  # lanes of dust
        crowding = np.exp(rng.uniform(0, 0.7) * waves(rng, size, log_uniform(rng, 15, 100)))
    count = int(density / max(width, 0.6) ** 2 * size[0] * size[1] / 2) + 5
    light = np.minimum(1 + rng.pareto(rng.uniform(0.7, 3), count), log_uniform(rng, 10, 3000))
    places = rng.integers(size[0] * size[1], size=count)
    light *= rng.random(count) < crowding.flat[places]
    points = np.bincount(places, light, size[0] * size[1]).reshape(size).astype(np.float32)
    sky = blur(points, width) + rng.uniform(0, 0.4) ** 2 * blur(points, 3 * width)
    sky = sky / (np.subtract(*np.quantile(sky[::2, ::2], [0.97, 0.2])) + 0.05 * sky.std() + 1e-9)
    sky = sky + log_uniform(rng, 0.01, 3) * (crowding + waves(rng, size, 150))
    if (kind := rng.random()) < 0.25:  # a photographic plate, or a picture for print
        sky = np.arcsinh((sky - sky.min()) * np.float32(log_uniform(rng, 0.2, 3)))
    shot = _detected(rng, sky.astype(np.float32), log_uniform(rng, 0.003, 0.5), 1e-3)
    return shot._replace(clean=-shot.clean, noisy=-shot.noisy) if rng.random() < 0.25 else shot


def _packed(rng: Generator, size: Size) -> NDArray:
    """Grains or cells that touch, with a tone each and a seam between them."""
    fine = 2 * size[0], 2 * size[1]
    seeds = scenes.points(rng, fine, 1 / log_uniform(rng, 3, 30) ** 2, 1) == 0
    distance, labels = cv2.distanceTransformWithLabels(seeds.astype(np.uint8), cv2.DIST_L2, 3)
    tones = normal(rng, (labels.max() + 1,))
    tones = (tones + rng.uniform(-0.4, 0.4) * tones**2)[labels]
    packed = rng.random() * tones + rng.normal() * distance / distance.std()
    return cv2.resize(blur(packed, rng.uniform(0.4, 2.5)), size[::-1], interpolation=cv2.INTER_AREA)


def all_detail(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Texture without a smooth patch. A floor of fine noise, if any, shows that it is signal."""
    if (kind := rng.random()) < 0.25:
        detail = _packed(rng, size)
    elif kind < 0.45:
        detail = scenes.ground(rng, sources, size)
    elif kind < 0.55:
        detail = scenes.leaves(rng, size)
    elif kind < 0.7:
        detail = optics.fluorescence(rng, scenes.leaves(rng, size))
    else:  # a rough surface, turbulence or a labyrinth
        radius = np.hypot(*_frequencies(rng, size, log_uniform(rng, 1, 3) ** (rng.random() < 0.4)))
        is_rough = kind < 0.87
        slope = rng.uniform(0.6, 2) if is_rough else rng.uniform(-1, 0.5)
        window = _low_pass(rng, radius, log_uniform(rng, *((1, 10) if is_rough else (0.4, 2))))
        detail = _grain(rng, size, window / (radius + 0.03) ** np.float32(slope))
        bent = np.tanh(rng.uniform(0.3, 3) * (detail + rng.normal(0, 0.7)))
        detail = rng.choice([1, -1]) * [detail, bent, np.exp(detail / 2)][rng.integers(3)]
        if not is_rough:
            level = detail.std() * log_uniform(rng, 0.03, 0.7)
            return _shot(detail, level * normal(rng, size), level)
    detail = detail.astype(np.float32)
    contrast = (detail - blur(detail, 3)).std() + 1e-6
    return _detected(rng, detail, contrast * log_uniform(rng, 0.01, 1), 0.02 * contrast)


def sand(rng: Generator, sources: Sources, size: Size) -> Shot:
    """A clean photograph of grains finer than a pixel, with their shadows and glints."""
    grain = blur(normal(rng, size), rng.uniform(0.3, 0.7))
    grain /= grain.std()
    for sign in -1, 1:
        specks = scenes.points(rng, size, log_uniform(rng, 0.002, 0.1), 2)
        grain += sign * rng.uniform(0, 14) * rng.random() * blur(specks, rng.uniform(0.4, 0.9))
    grain += rng.uniform(0, 1) * (grain - blur(grain, 0.8))
    grain *= np.exp(rng.uniform(0.03, 0.2) * waves(rng, size, log_uniform(rng, 15, 150)))
    grain += sum(rng.uniform(0.03, 0.4) * waves(rng, size, length) for length in (3, 9, 30, 100))
    scene = rng.uniform(0.3, 0.7) + np.float32(log_uniform(rng, 0.015, 0.1)) * grain
    if rng.random() < 0.6:
        subject = scenes.photograph(rng, sources, size, log_uniform(rng, 0.3, 1)).mean(2)
        scene = np.where(waves(rng, size, max(size) * 0.2) > rng.uniform(0.7, 2), subject, scene)
    scene = jpeg(rng, scene, rng.uniform(88, 100)) if rng.random() < 0.6 else scene.clip(0, 1)
    return _rounded(_shot(scene, 0 * scene, 0.3 / 255, 1 / 255), 1 / 255)


def density_map(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Chains of atoms at a limited resolution, in a crystal or as one particle in ice."""
    radius = np.hypot(*_frequencies(rng, size))
    cutoff = log_uniform(rng, 0.9, 3.5)
    window = _low_pass(rng, radius, cutoff) * (radius + 0.1) ** np.float32(rng.uniform(0, 0.7))
    atoms = np.float32(_grain(rng, size, window) > rng.uniform(0.4, 1.6))
    atoms = atoms + scenes.filaments(rng, size) * (rng.random() < 0.3)
    extent = _radius(rng, size) + 0.15 * waves(rng, size, 20) - rng.uniform(0.3, 1.5)
    extent = extent if rng.random() < 0.6 else waves(rng, size, 25) - rng.uniform(0, 2)
    clean = _through(atoms * (extent < 0), window)
    level = (clean.max() + 1e-6) * log_uniform(rng, 0.003, 0.15)
    is_masked = rng.random() < 0.5
    mask = blur(np.float32(extent < 0.15), rng.uniform(0.3, 3)) if is_masked else np.float32(1)
    return _shot(mask * clean, mask * level * _grain(rng, size, window), mask * level, level / 30)


def coarse_scan(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Anatomy with so few pixels that each differs from the next, and often without its air."""
    side = int(min(*size, log_uniform(rng, 24, 160)))
    tiles = math.ceil(size[0] / side), math.ceil(size[1] / side)
    body = scenes.anatomy(rng, sources, (3 * side, 3 * side))
    body = body ** rng.uniform(1, 3) if rng.random() < 0.5 else (body > 0.1) * (1.3 - body) ** 2
    body = cv2.resize(np.float32(body), (side, side), interpolation=cv2.INTER_AREA)
    body = np.pad(body, [(0, side * (n - 1)) for n in tiles], "symmetric")[: size[0], : size[1]]
    if rng.random() < 0.5:  # real tissue is rougher than a template, which is a mean of many
        body = body * (1 + rng.uniform(0.1, 1) * (scenes.leaves(rng, size) - 0.5))
    shot = _detected(rng, body, (body.max() + 1e-3) * log_uniform(rng, 0.003, 0.1), 1e-3)
    return _blanked(shot, body < 0.05 * body.max()) if rng.random() < 0.7 else shot


def fluorescence(rng: Generator, sources: Sources, size: Size) -> Shot:
    texture = scenes.photograph(rng, sources, size, log_uniform(rng, 0.3, 2)).mean(2)
    light = log_uniform(rng, 0.5, 500) * optics.fluorescence(rng, texture)
    read = log_uniform(rng, 0.1, 4)
    noise = rng.poisson(light) - light + read * normal(rng, size)
    return _rounded(_shot(light, noise, np.sqrt(light + read**2)), log_uniform(rng, 0.05, 1))


def particle(rng: Generator, sources: Sources, size: Size) -> Shot:
    """A sharpened map of one molecule, so coarse that its density is nearly Gaussian."""
    radius = np.hypot(*_frequencies(rng, size, log_uniform(rng, 1, 1.6)))
    window = _low_pass(rng, radius, log_uniform(rng, 1.2, 4.5))
    density = _grain(rng, size, window * (radius + 0.1) ** np.float32(rng.uniform(-0.3, 0.7)))
    density = density + rng.uniform(0, 0.3) * density**2 + rng.uniform(0, 0.8)
    extent = _radius(rng, size) + 0.2 * waves(rng, size, log_uniform(rng, 6, 30))
    extent -= rng.uniform(0.4, 1.2)
    clean = density * blur(np.float32(extent < 0), rng.uniform(0.3, 4))
    level = log_uniform(rng, 0.02, 0.5)
    shot = _shot(clean, level * _grain(rng, size, window), level, level / 10)
    return _blanked(shot, extent > rng.uniform(-0.1, 0.1)) if rng.random() < 0.6 else shot


def undersampled(rng: Generator, sources: Sources, size: Size) -> Shot:
    """Anatomy or texture on a grid that is too coarse for it, so that its detail is aliased."""
    stride = int(rng.integers(2, 5))
    side = stride * int(min(*size, log_uniform(rng, 20, 110)))
    make = rng.choice([scenes.anatomy, scenes.anatomy, scenes.ground])
    scene = blur(np.float32(make(rng, sources, (side, side))), stride * rng.uniform(0.05, 0.3))
    scene = np.pad(scene[::stride, ::stride], [(0, n) for n in size], "symmetric")
    scene = scene[: size[0], : size[1]]
    shot = _detected(rng, scene, (scene.std() + 1e-3) * log_uniform(rng, 0.01, 0.5), 1e-3)
    return _blanked(shot, scene < 0.03 * scene.max()) if rng.random() < 0.7 else shot


def _ordinary(rng: Generator, sources: Sources, size: Size) -> Shot:
    return instruments.simulate(rng, sources, (1, *size))


SHARES = {
    _ordinary: 36,
    tomography: 9,
    echoes: 5,
    radar: 3,
    scanned: 6,
    coarse_grain: 6,
    enlarged: 6,
    noisy_in_part: 3,
    stars: 9,
    all_detail: 9,
    sand: 2,
    density_map: 4,
    coarse_scan: 4,
    fluorescence: 3,
}
#: With more of what is hardest to tell apart.
HARD_SHARES = SHARES | {_ordinary: 22, fluorescence: 7, radar: 6, particle: 5, undersampled: 7}


def simulate(rng: Generator, sources: Sources, size: Size, shares: dict) -> Shot:
    odds = np.array(list(shares.values()))
    return list(shares)[rng.choice(len(odds), p=odds / odds.sum())](rng, sources, size)
