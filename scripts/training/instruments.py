"""Simulated pictures from cameras, microscopes, scanners and radars, with their true σ maps."""

import math
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage

from torchmonte import noise as models

from . import scenes
from .camera import camera_noise
from .patterns import lattice, stripes, with_patterns
from .scenes import Size, Sources, blur, log_uniform, normal, waves

#: Stripes, fringes and lattices must not pass for noise. This share of the scenes has some, and
#: that share of the pictures shows little else.
PATTERNED_SHARE, LATTICE_SHARE = 0.12, 0.08


class Shot(NamedTuple):
    """(D, H, W) arrays, and what the estimator should say of them."""

    clean: NDArray
    noisy: NDArray
    sigma: NDArray
    #: A σ below this does not matter, because the source has about that much noise of its own.
    floor: float
    by_brightness: bool = False
    by_position: bool = False
    by_depth: bool = False
    correlated: bool = False
    compressed: bool = False
    noiseless: bool = False


def jpeg(rng: Generator, image: NDArray, quality: float) -> NDArray:
    """Through JPEG, often on another grid than the image's own, as after cropping."""
    y, x = rng.integers(8, size=2) * (rng.random() < 0.3)
    levels = (255 * image).round().clip(0, 255).astype(np.uint8)
    levels = cv2.copyMakeBorder(levels, y, 0, x, 0, cv2.BORDER_REFLECT)
    coded = cv2.imencode(".jpg", levels, [cv2.IMWRITE_JPEG_QUALITY, int(quality)])[1]
    return cv2.imdecode(coded, cv2.IMREAD_UNCHANGED)[y:, x:].astype(np.float32) / 255


def _compressed(shot: Shot, quality: float) -> Shot:
    """A shot that went through JPEG. Its errors count as noise, which high qualities hardly add.

    At quality 75, the σ that undoes the most is about 5 levels.
    """
    error = 5 / 255 * ((100 - quality) / 25) ** 0.5 * min(1, max(0, (93 - quality) / 12))
    return shot._replace(sigma=np.hypot(shot.sigma, np.float32(error)), compressed=quality < 87)


def _quality(rng: Generator) -> float:
    return rng.choice([rng.uniform(45, 85), rng.uniform(68, 82), rng.uniform(85, 100)])


def _scene(rng: Generator, sources: Sources, size: Size, shares: dict) -> tuple[NDArray, float]:
    """A clean scene of one of the named kinds, and the noise that it has of its own."""
    kind = rng.choice(list(shares), p=np.array(list(shares.values())) / sum(shares.values()))
    scene, own = _plain_scene(rng, sources, size, kind)
    if kind != "drawing" and min(size) >= 32 and rng.random() < PATTERNED_SHARE:
        scene = with_patterns(rng, scene)
    return scene.clip(0, 1) if kind == "photograph" else scene, own


def _plain_scene(rng: Generator, sources: Sources, size: Size, kind: str) -> tuple[NDArray, float]:
    if kind == "anatomy":
        return scenes.anatomy(rng, sources, size), 1e-3
    if kind != "photograph":
        return getattr(scenes, kind)(rng, size), 1e-5
    zoom = log_uniform(rng, 0.2, 1) if rng.random() < 0.85 else rng.uniform(1, 2.5)
    colours = rng.dirichlet([0.7] * 3).astype(np.float32)
    scene = scenes.photograph(rng, sources, size, zoom) @ colours
    if rng.random() < 0.15:
        scene = scene * (1 + rng.uniform(0.1, 0.8) * (scenes.leaves(rng, size) - 0.5))
    elif rng.random() < 0.2:
        scene = scene * (1 + scenes.undergrowth(rng, size))
    if rng.random() < 0.35:
        scene = scene + rng.uniform(0, 2) * (scene - blur(scene, rng.uniform(0.5, 1.3)))
    return scene, 1 / 255


def _spectrum(rng: Generator, size: Size) -> NDArray:
    """The amplitudes of a filter that correlates noise and keeps its variance."""
    rows, columns = np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1])
    if rng.random() < 0.4:  # along the scan, or at a lower resolution in one direction
        shrink = rng.uniform(0, 1) * (rng.random() < 0.7)
        rows, columns = (rows * shrink, columns) if rng.random() < 0.6 else (rows, columns * shrink)
    radius = 2 * math.pi * np.hypot(rows, columns)
    kind = rng.random()
    if kind < 0.68:  # a blur, perhaps beside a finer one
        power = np.exp(-((radius * rng.uniform(0.3, 2.3)) ** 2))
        if rng.random() < 0.4:
            finer = np.exp(-((radius * rng.uniform(0, 0.6)) ** 2))
            power = power / power.mean() + log_uniform(rng, 0.1, 3) * finer / finer.mean()
    elif kind < 0.86:  # filtered back-projection
        power = (radius + 0.02) * np.exp(-((radius / rng.uniform(0.8, 3.5)) ** rng.uniform(2, 4)))
    else:  # zero-filling, or resampling to a finer grid
        cutoff = math.pi * rng.uniform(0.4, 0.95)
        extent = 2 * math.pi * np.maximum(abs(rows), abs(columns))
        power = 1 / (1 + (extent / cutoff) ** rng.uniform(6, 30))
    impulse = np.fft.irfft2(np.sqrt(power), size)
    return np.sqrt(power / np.sum(impulse**2)).astype(np.float32)


def _filtered(noise: NDArray, spectrum: NDArray | None) -> NDArray:
    if spectrum is None:
        return noise
    coefficients = torch.fft.rfft2(torch.from_numpy(noise)) * torch.from_numpy(spectrum)
    return torch.fft.irfft2(coefficients, noise.shape[-2:]).numpy()


def _field(rng: Generator, size: Size) -> NDArray:
    """A smooth factor on σ: a slope, a step, a bump, a bowl or gentle waves."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n, dtype=np.float32) for n in size), indexing="ij")
    kind, angle = rng.random(), rng.choice([0, math.pi / 2, math.pi, rng.uniform(0, 7)])
    if kind < 0.3:
        shape = math.cos(angle) * x + math.sin(angle) * y
        shape = (
            np.tanh(rng.uniform(3, 30) * (shape - rng.normal(0, 0.25))) if kind < 0.08 else shape
        )
    elif kind < 0.65:
        distance = np.hypot(y - rng.normal(0, 0.25), x - rng.normal(0, 0.25))
        shape = np.exp(-((distance / rng.uniform(0.35, 1.3)) ** rng.uniform(1, 2.5)))
        shape = shape if rng.random() < 0.65 else -shape
    else:
        shape = cv2.resize(
            normal(rng, rng.integers(2, 6, 2)), size[::-1], None, 0, 0, cv2.INTER_CUBIC
        )
    shape = (shape - shape.min()) / (np.ptp(shape) + 1e-9)
    ratio = log_uniform(rng, 1.5, 12)
    factor = 1 + (ratio - 1) * shape if rng.random() < 0.6 else ratio**shape
    return (factor / factor.mean()).astype(np.float32)


def _add(rng: Generator, model: models.NoiseModel, clean: NDArray) -> tuple[NDArray, NDArray]:
    """A model's noise, and its σ."""
    signal = torch.from_numpy(np.ascontiguousarray(clean, np.float32))
    generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
    return (model(signal, generator) - signal).numpy(), model.sigma_at(signal).numpy()


def _tails(rng: Generator, shape: tuple[int, ...]) -> NDArray | float:
    """Now and then a factor of mean square 1, as when each pixel of a sensor has its own noise."""
    if rng.random() > 0.12:
        return 1.0
    spread = rng.uniform(0.15, 0.6)
    return np.exp(spread * normal(rng, shape) - spread**2)


def _stack(rng: Generator, scene: NDArray, depth: int) -> NDArray:
    """Slices that drift across a scene."""
    shifts = (rng.normal(0, 8, 2) * np.arange(depth)[:, None]).astype(int)
    return np.stack([np.roll(scene, shift, (0, 1)) for shift in shifts]).astype(np.float32)


EVERYTHING = {"photograph": 10, "leaves": 2, "specimen": 2, "anatomy": 2, "terrain": 1}
EVERYTHING |= {"fields": 0.5, "drawing": 0.7}


def clean_picture(rng: Generator, sources: Sources, shape: tuple[int, ...]) -> Shot:
    shares = {"photograph": 12, "leaves": 2, "anatomy": 1, "specimen": 0.5, "terrain": 0.5}
    is_drawing = rng.random() < 0.15
    scene, own = _scene(rng, sources, shape[1:], {"drawing": 1} if is_drawing else shares)
    stored = scene if is_drawing else (255 * scene).round() / 255
    quality = 100.0
    if not is_drawing and rng.random() < 0.55:
        quality = rng.uniform(92, 100) if rng.random() < 0.8 else _quality(rng)
        stored = jpeg(rng, scene, quality)
    stored = _stack(rng, stored, shape[0])
    sigma = np.full(shape, 0 if is_drawing else 0.3 / 255, np.float32)
    shot = Shot(stored, stored, sigma, max(own, 0.7 / 255), noiseless=is_drawing)
    return _compressed(shot, quality)


def textured_picture(rng: Generator, sources: Sources, shape: tuple[int, ...]) -> Shot:
    """Texture that is much stronger than the noise, if there is any."""
    scene = scenes.ground(rng, sources, shape[1:])
    scene = jpeg(rng, scene, rng.uniform(93, 100)) if rng.random() < 0.6 else scene
    clean = _stack(rng, scene, shape[0])
    level = log_uniform(rng, 2, 30) / 255 if rng.random() < 0.6 else 0.3 / 255
    noisy = clean + level * normal(rng, shape)
    return Shot(clean, noisy, np.full(shape, level, np.float32), 1 / 255)


def lattice_picture(rng: Generator, sources: Sources, shape: tuple[int, ...]) -> Shot:
    """A pattern that fills the frame and outweighs the noise, as under an electron microscope."""
    size = shape[1], shape[2]
    scene, _ = _plain_scene(rng, sources, size, rng.choice(["photograph", "terrain", "specimen"]))
    scene = 0.5 + np.float32(0.6 * rng.random() ** 2) * (scene - scene.mean())
    pattern = lattice(rng, size) if rng.random() < 0.75 else stripes(rng, size, (2.2, 12))
    pattern = pattern * np.exp(rng.uniform(0, 0.5) ** 2 * waves(rng, size, 60))
    pattern = pattern * log_uniform(rng, 0.02, 0.4) * (1 if rng.random() < 0.5 else 2 * scene)
    clean = _stack(rng, (scene + pattern).clip(0.01), shape[0])
    level, by_brightness = pattern.std() * log_uniform(rng, 0.04, 1.5), rng.random() < 0.25
    sigma = (level * (2 * clean) ** (0.5 * by_brightness)).astype(np.float32)
    return Shot(clean, clean + sigma * normal(rng, shape), sigma, 0.01 * level, by_brightness)


def camera_frame(rng: Generator, sources: Sources, size: Size) -> Shot:
    """The three channels of a camera's JPEG, whose own filters hide the noise in flat parts."""
    clean = scenes.photograph(rng, sources, size, log_uniform(rng, 0.7, 4)).clip(0, 1)
    clean = clean * np.float32(rng.uniform(0.3, 1) ** 0.5)
    level, power = log_uniform(rng, 1.5, 16) / 255, rng.uniform(-0.5, 0.3) * (rng.random() < 0.6)
    sigma = (clean + 0.15) ** np.float32(power)
    sigma = sigma * (level / sigma.mean())
    grain = camera_noise(rng, torch.ones(3, *size)).permute(1, 2, 0).numpy()
    noisy = np.ascontiguousarray(clean + sigma * grain, np.float32)
    if rng.random() < 0.5:
        smooth = cv2.bilateralFilter(noisy, 5, level * rng.uniform(2, 6), rng.uniform(1, 2))
        noisy = noisy + np.float32(rng.uniform(0.3, 0.9)) * (smooth - noisy)
    quality = _quality(rng)
    if rng.random() < 0.3:  # the camera's own file, saved again
        noisy = jpeg(rng, noisy, rng.uniform(max(quality, 90), 100))
    noisy = jpeg(rng, noisy, quality)
    arrays = (a.transpose(2, 0, 1) for a in (clean, noisy, sigma))
    shot = Shot(*arrays, 1 / 255, by_brightness=abs(power) > 0.15, correlated=True)
    return _compressed(shot, quality)


def camera_picture(rng: Generator, sources: Sources, shape: tuple[int, ...]) -> Shot:
    shot, k = camera_frame(rng, sources, shape[1:]), rng.integers(3)
    return Shot(*(np.broadcast_to(planes[k], shape) for planes in shot[:3]), *shot[3:])


def instrument_picture(rng: Generator, sources: Sources, shape: tuple[int, ...]) -> Shot:
    size = shape[1], shape[2]
    law = rng.choice(["even", "photon", "speckle", "rician"], p=[0.46, 0.35, 0.13, 0.06])
    shares = {
        "even": EVERYTHING,
        "photon": {"photograph": 4, "specimen": 6, "anatomy": 0.5, "fields": 0.3, "leaves": 0.3},
        "speckle": {"photograph": 4, "fields": 3, "specimen": 1, "anatomy": 1},
        "rician": {"anatomy": 1},
    }[law]
    scene, own = _scene(rng, sources, size, shares)
    if law != "even" and own > 1e-3 and rng.random() < 0.4:
        scene = scene ** np.float32(rng.uniform(1, 3))
    clean = _stack(rng, scene.clip(0), shape[0])
    correlated = rng.random() < (0.5 if law == "speckle" else 0.32)
    spectrum = _spectrum(rng, size) if correlated else None
    by_position = law != "speckle" and rng.random() < (0.08 if law == "photon" else 0.25)
    factor = _field(rng, size)[None] if by_position else np.ones((1, 1, 1), np.float32)
    by_depth = shape[0] > 1 and law != "speckle" and rng.random() < 0.3
    if by_depth:
        factor = factor * _field(rng, (shape[0], 1))[:, :, None]
    level = log_uniform(rng, 0.002, 0.4) if rng.random() < 0.5 else rng.uniform(0.02, 0.22)
    level = max(level, 1.5 * own)

    if law == "even":
        noise, sigma = _add(rng, models.Gaussian(level), clean)
        if rng.random() < 0.04:
            noise = (rng.random(shape, np.float32) - 0.5) * np.float32(level * 12**0.5)
        noise = noise * _tails(rng, shape)
        noisy, sigma = clean + factor * _filtered(noise, spectrum), factor * sigma
    elif law == "photon":
        gain = 1 / log_uniform(
            rng, *((0.08, 2) if rng.random() < 0.13 else (1, 3000 if own < 1e-3 else 1000))
        )
        read = gain * log_uniform(rng, 0.1, 12) * (rng.random() < (0.7 if gain < 1 else 0.3))
        noise, sigma = _add(rng, models.PoissonGaussian(gain, read, 0), clean)
        noise = noise * _tails(rng, shape)
        noisy, sigma = clean + factor * _filtered(noise, spectrum), factor * sigma
    elif law == "speckle":
        noisy, sigma, clean = _speckled(rng, clean + 1e-4, spectrum)
        if rng.random() < 0.25:  # in decibels, as ultrasound is shown
            ratio, law = np.log(noisy / clean + 1e-4), "even"
            clean = np.log(clean + 1e-3) / 6
            noisy, sigma, own = clean + (ratio - ratio.mean()) / 6, ratio.std() / 6, 1e-5
    else:
        sigma = min(level, 0.2) * factor
        real, imaginary = (sigma * _filtered(normal(rng, shape), spectrum) for _ in range(2))
        noisy, snr2 = np.hypot(clean + real, imaginary), (clean / sigma) ** 2
        clean = np.sqrt(clean**2 + sigma**2 * (1 + 0.571 * np.exp(-snr2 / 3)))
        if rng.random() < 0.3:  # the sum of squares of several coils raises the air
            coils = int(rng.choice([2, 4, 8, 16]))
            others = rng.chisquare(2 * coils - 2, shape).astype(np.float32)
            noisy, clean = (
                np.sqrt(noisy**2 + sigma**2 * others),
                np.sqrt(clean**2 + sigma**2 * (2 * coils - 2)),
            )
            sigma = sigma * np.sqrt((snr2 + coils) / (snr2 + 2 * coils))
        else:
            sigma = sigma * np.sqrt(1 - 0.571 / (1 + snr2 / 3.5) ** 1.6)
    shot = Shot(clean, noisy, np.broadcast_to(sigma, shape), own, law != "even")
    shot = shot._replace(by_position=by_position, by_depth=by_depth, correlated=correlated)
    if shape[0] == 1 and min(size) > 60 and not correlated and rng.random() < 0.06:
        return _masked_and_resampled(rng, shot)
    return _damaged(rng, _stored(rng, shot, is_photograph=own > 1e-3))


def _masked_and_resampled(rng: Generator, shot: Shot) -> Shot:
    """Cut out, then registered with cubic splines, which ring far into the blank background."""
    size = shot.clean.shape[1:]
    inside = (
        shot.clean[0] + 0.1 * waves(rng, size, 50)
        if rng.random() < 0.5
        else waves(rng, size, max(size))
    )
    inside = blur(inside.astype(np.float32), 5)
    inside = inside > np.quantile(inside[::3, ::3], rng.uniform(0.3, 0.93))
    angle, zoom = rng.normal(0, 0.2) * (rng.random() < 0.6), rng.choice([1, rng.uniform(0.5, 1.1)])
    matrix = zoom * np.array(
        [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
    )
    offset = np.array(size) / 2 - matrix @ size / 2 + rng.random(2)

    def moved(plane: NDArray, order: int) -> NDArray:
        return ndimage.affine_transform(plane * inside, matrix, offset, None, np.float32, order)[
            None
        ]

    clean, noisy = moved(shot.clean[0], 3), moved(shot.noisy[0], 3)
    sigma, scored = moved(shot.sigma[0], 1), moved(np.ones(size, np.float32), 1) > 0.99
    left = ((noisy - clean)[scored] / (sigma[scored] + 1e-12)).std() if scored.sum() > 1 else 1
    sigma = np.where(scored, min(left, 1) * sigma, np.nan)
    return shot._replace(clean=clean, noisy=noisy, sigma=sigma, correlated=True)


def _speckled(rng: Generator, clean: NDArray, spectrum: NDArray | None) -> tuple[NDArray, ...]:
    """Intensity or amplitude: the noisy picture, its σ and its mean."""
    looks = int(rng.choice([1, 1, 2, 3, 4, 4, 8, 20]))
    if spectrum is None:
        noise, sigma = _add(rng, models.Speckle(looks), clean)
        noisy = clean + noise
    else:
        looks = min(looks, 4)
        echoes = _filtered(normal(rng, (2 * looks, *clean.shape)), spectrum)
        noisy, sigma = clean * np.mean(echoes**2, 0), clean / looks**0.5
    if rng.random() < 0.7:
        return noisy, sigma, clean
    mean = math.exp(math.lgamma(looks + 0.5) - math.lgamma(looks)) / looks**0.5
    return np.sqrt(noisy.clip(0)), np.sqrt(clean * (1 - mean**2)), mean * np.sqrt(clean)


def _stored(rng: Generator, shot: Shot, is_photograph: bool) -> Shot:
    """After what software does to a picture: a tone curve, clipping, rounding, compression."""
    clean, noisy, sigma = shot[:3]
    if rng.random() < (0.15 if shot.by_brightness else 0.05):
        power, toe = np.float32(rng.uniform(0.4, 0.8)), log_uniform(rng, 0.003, 0.05)
        low, high, noisy, clean = (
            (a.clip(0) + toe) ** power for a in (clean - sigma, clean + sigma, noisy, clean)
        )
        shot = shot._replace(clean=clean, sigma=(high - low) / 2, by_brightness=True)
    typical = float(np.median(shot.sigma))
    if rng.random() < 0.35 and is_photograph and 3 / 255 < typical < 40 / 255:
        quality = rng.uniform(40, 97)
        noisy = np.stack([jpeg(rng, plane, quality) for plane in noisy])
        return _compressed(shot._replace(noisy=noisy), quality)
    if rng.random() < 0.35:
        limits = (
            (0, 1)
            if is_photograph
            else np.quantile(noisy[..., ::3], rng.random(2) ** 3 * [0.2, -0.05] + [0, 1])
        )
        noisy = noisy.clip(*map(np.float32, limits))
    if rng.random() < 0.5 and typical > 0:
        step = np.float32(typical * log_uniform(rng, 0.02, 1.5))
        noisy = (noisy / step).round() * step
        shot = shot._replace(sigma=np.sqrt(shot.sigma**2 + step**2 / 12))
    return shot._replace(noisy=noisy)


def _damaged(rng: Generator, shot: Shot) -> Shot:
    """With what must not sway the estimate. A σ of NaN marks pixels that are not scored."""
    noisy, sigma = shot.noisy.astype(np.float32), shot.sigma.astype(np.float32)
    size, typical = noisy.shape[1:], float(np.median(sigma))
    if rng.random() < 0.1:  # rows or columns with an offset of their own
        lines = (*noisy.shape[:2], 1) if rng.random() < 0.5 else (1, 1, size[1])
        banding = typical * rng.uniform(0.05, 0.55)
        noisy, sigma = noisy + banding * normal(rng, lines), np.hypot(sigma, np.float32(banding))
    if rng.random() < 0.1:
        kind, density = rng.random(), log_uniform(rng, 1e-3, 0.05)
        spots = scenes.points(
            rng, size, density if kind < 0.7 else density / 100, rng.uniform(0, 4)
        )
        if kind < 0.2:  # salt and pepper
            noisy[:, spots > 0] = rng.choice([noisy.min(), noisy.max()], np.count_nonzero(spots))
        else:  # hot pixels, stars or a lamp
            spots = spots if kind < 0.7 else blur(spots, rng.uniform(0.6, 3))
            noisy += typical * log_uniform(rng, 10, 1e5) * spots
        sigma[:, spots > 0] = np.nan
    if rng.random() < 0.1 and min(size) > 40:  # a mask, a border or a blank background
        outside = waves(rng, size, max(size) * rng.uniform(0.3, 1))
        if rng.random() < 0.5:
            outside = (
                shot.clean[0] * -1 if rng.random() < 0.5 else np.indices(size)[rng.integers(2)]
            )
        outside = outside > np.quantile(outside[::3, ::3], rng.uniform(0.15, 0.9))
        noisy[:, outside], sigma[:, outside] = rng.choice([0, 0, 1, rng.random()]), np.nan
    return shot._replace(noisy=noisy, sigma=sigma)


def _enlarged(rng: Generator, sources: Sources, shape: tuple[int, ...]) -> Shot:
    """Noise and all, by repeating pixels or by cubic interpolation."""
    factor = int(rng.choice([2, 2, 3]))
    small = shape[0], *(math.ceil(side / factor) for side in shape[1:])
    shot, repeated = instrument_picture(rng, sources, small), rng.random() < 0.55

    def larger(planes: NDArray, how: int = cv2.INTER_NEAREST) -> NDArray:
        planes = np.ascontiguousarray(planes, np.float32)
        resized = [cv2.resize(plane, None, None, factor, factor, how) for plane in planes]
        return np.stack(resized)[:, : shape[1], : shape[2]]

    noisy = larger(shot.noisy, cv2.INTER_NEAREST if repeated else cv2.INTER_CUBIC)
    sigma = larger(shot.sigma) * (1 if repeated or shot.correlated else 0.88)
    return shot._replace(clean=larger(shot.clean), noisy=noisy, sigma=sigma, correlated=True)


def simulate(rng: Generator, sources: Sources, shape: tuple[int, ...]) -> Shot:
    if min(shape[1:]) >= 48 and rng.random() < 0.1:
        return textured_picture(rng, sources, shape)
    if min(shape[1:]) >= 32 and rng.random() < LATTICE_SHARE:
        return lattice_picture(rng, sources, shape)
    kind = rng.random()
    if kind < 0.16:
        return clean_picture(rng, sources, shape)
    is_camera = kind < 0.28 and shape[0] == 1 and min(shape[1:]) >= 16
    if not is_camera and min(shape[1:]) > 48 and rng.random() < 0.07:
        return _enlarged(rng, sources, shape)
    return (camera_picture if is_camera else instrument_picture)(rng, sources, shape)
