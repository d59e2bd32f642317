"""Deblurring, filling and destriping beside their peers. torchmonte is never told the noise."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy.signal import fftconvolve
from skimage import restoration

import torchmonte as tm

from .images import load_folder
from .measure import report

Array = np.ndarray
WIENER_WEIGHTS = np.geomspace(1e-3, 1, 13)
LUCY_COUNTS = 10, 20, 40, 70, 100, 150, 220, 320, 480


def psnr(result: Array, clean: Array) -> float:
    """With the result clipped to [0, 1]."""
    return float(-10 * np.log10(np.mean((result.clip(0, 1) - clean) ** 2)))


def compare(what: str, peer: str, scores: Iterator[tuple[float, float]], least: Callable) -> None:
    theirs, ours = np.mean(list(scores), 0)
    report(f"{what}, {peer}", theirs, " dB")
    report(f"{what}, torchmonte", ours, " dB", least=round(least(theirs), 2))


def shaken(pictures: list[Array], kernels: list[Array], sigma: float) -> Iterator:
    for k, whole in enumerate(pictures):
        kernel = kernels[k % len(kernels)]
        reach, blurred = len(kernel) // 2, fftconvolve(whole, kernel, "valid")
        clean = whole[reach:-reach, reach:-reach]
        seen = np.float32(np.random.default_rng(k).normal(blurred, sigma / 255))
        # The Wiener filter wraps around, so its borders are extended and faded.
        pad = 3 * reach
        wide = np.pad(seen - seen.mean(), pad, "linear_ramp") + seen.mean()
        tries = (restoration.wiener(wide, kernel, w)[pad:-pad, pad:-pad] for w in WIENER_WEIGHTS)
        yield max(psnr(t, clean) for t in tries), psnr(tm.denoise(seen, psf=kernel), clean)


def doubted(pictures: list[Array], kernels: list[Array]) -> None:
    """How often a kernel gets a warning, in the middle of each picture at σ = 2.55."""
    bells = [np.exp(-(np.arange(-8, 9) ** 2) / (2 * width**2)) for width in (1.6, 2.4)]
    narrow, wide = (np.outer(bell, bell) / bell.sum() ** 2 for bell in bells)
    counts: Counter[str] = Counter()
    for k, whole in enumerate(pictures):
        own, other = (kernels[n % len(kernels)] for n in (k, k + 1))
        part = whole[len(whole) // 2 - 96 :, len(whole) // 2 - 96 :][:192, :192]
        for name, (blur, psf) in {
            "the right shake": (own, own),
            "another shake": (own, other),
            "the shake turned by 180°": (own, own[::-1, ::-1]),
            "a Gaussian half again too wide": (narrow, wide),
        }.items():
            seen = np.random.default_rng(k).normal(fftconvolve(part, blur, "valid"), 0.01)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", tm.ResultWarning)
                tm.denoise(np.float32(seen), psf=psf)
            counts[name] += bool(caught)
    for name, count in counts.items():
        print(f"warnings with {name}: {count} of {len(pictures)}")


def filled(clean: Array, valid: Array, guide: Array | None = None) -> tuple[float, float]:
    theirs = restoration.inpaint_biharmonic(clean * valid, ~valid)
    ours = tm.denoise(np.where(valid, clean, np.nan), fill=True, guide=guide)
    return psnr(theirs, clean), psnr(ours, clean)


def at_random(shape: tuple[int, ...], share: float, seed: int) -> Array:
    return np.random.default_rng(seed).random(shape) < share


def outside_squares(shape: tuple[int, ...], seed: int) -> Array:
    valid, random = np.ones(shape, bool), np.random.default_rng(seed)
    for side in random.integers(16, 33, 10):
        top, left = (random.integers(size - side) for size in shape)
        valid[top : top + side, left : left + side] = False
    return valid


def striped(pictures: list[Array]) -> Iterator:
    """Algotom's filter and its width are those that are best over all the pictures."""
    from algotom.prep import removal

    filters = [
        *(lambda x, n=n: removal.remove_stripe_based_normalization(x, n) for n in (3, 6, 12)),
        *(lambda x, n=n: removal.remove_stripe_based_sorting(x, n) for n in (7, 15, 31)),
        *(lambda x, n=n: removal.remove_stripe_based_filtering(x, 3, n) for n in (7, 15, 31)),
        *(lambda x, n=n: removal.remove_stripe_based_fft(x, n) for n in (5, 10, 20)),
        *(lambda x, n=n: removal.remove_stripe_based_wavelet_fft(x, n) for n in (3, 4, 5)),
    ]
    cleans, seen = [picture[-256:, -256:] for picture in pictures], []
    for k, clean in enumerate(cleans):
        random = np.random.default_rng(k)
        seen.append(np.float32(random.normal(clean, 5 / 255) + random.normal(0, 10 / 255, 256)))
    pairs = list(zip(seen, cleans, strict=True))
    # Some of its filters take data to be positive.
    theirs = [[psnr(tm.denoise(f(x + 1) - 1), clean) for x, clean in pairs] for f in filters]
    ours = (psnr(tm.denoise(x, destripe=True), clean) for x, clean in pairs)
    return zip(max(theirs, key=sum), ours, strict=True)


def cost_without_stripes(pictures: list[Array]) -> None:
    losses = []
    for k, clean in enumerate(pictures):
        seen = np.float32(np.random.default_rng(k).normal(clean, 5 / 255))
        losses.append(psnr(tm.denoise(seen), clean) - psnr(tm.denoise(seen, destripe=True), clean))
    report(f"no stripes, the most lost on one of {len(losses)}", max(losses), " dB", most=0.1)


def cells(shape: tuple[int, int, int] = (32, 64, 64), seed: int = 0) -> Array:
    """Nuclei, membranes, filaments and beads of up to 1, in the dark."""
    random, size = np.random.default_rng(seed), np.array(shape)
    places, scene = np.moveaxis(np.indices(shape), 0, -1), np.zeros(shape)
    for kind in 4 * ["nucleus", "membrane", "filament"] + 12 * ["bead"]:
        offsets = places - random.uniform(0.25, 0.75, 3) * size
        distance, radius = np.linalg.norm(offsets, axis=-1), random.uniform(3, 7)
        if kind == "filament":
            along = random.normal(size=3) * [0.3, 1, 1]
            across = np.linalg.norm(np.cross(offsets, along / np.linalg.norm(along)), axis=-1)
            shown = np.exp(-(across**2) / 1.5) * (distance < 14)
        elif kind == "membrane":
            shown = np.exp(-((distance - radius) ** 2)) / 2
        else:
            shown = (radius - distance).clip(0, 1) / 2 if kind == "nucleus" else 2 - distance
        scene = np.maximum(scene, random.uniform(0.5, 1) * shown.clip(0, 1))
    return scene


def widefield(psf: Array, photons: float = 1000, seed: int = 0) -> Iterator:
    """`photons` is what a voxel of 1 sends out."""
    clean, psf = cells(seed=seed), psf[17:48, 17:48, 17:48]
    psf = psf / psf.sum()
    rates = photons * fftconvolve(clean, psf, "same").clip(0)
    seen = np.float32(np.random.default_rng(seed).poisson(rates))
    theirs: list[float] = []
    for count in LUCY_COUNTS:
        result = restoration.richardson_lucy(seen, psf, count, clip=False)
        theirs.append(psnr(result / photons, clean))
        if theirs[-1] < max(theirs):
            break
    yield max(theirs), psnr(tm.denoise(seen, psf=psf) / photons, clean)


@torch.no_grad()
def run(data: Path) -> None:
    def pictures_in(folder: str) -> list[Array]:
        return [image[0, 0].numpy() for image in load_folder(data / folder, 1)]

    pictures, kernels = pictures_in("set12"), list(np.load(data / "blur/levin.npz").values())
    depths = np.load(data / "depth/middlebury.npz")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for sigma, least in (2.55, 31.3), (7.65, 27.1):
            scores = shaken(pictures, kernels, sigma)
            compare(f"camera shake, σ = {sigma}", "Wiener", scores, lambda _, least=least: least)
        doubted(pictures, kernels)
        scores = widefield(tifffile.imread(data / "blur/bead-psf.tif"))
        compare("a widefield stack", "Richardson–Lucy", scores, lambda theirs: theirs + 1)
        scores = (filled(x, at_random(x.shape, 0.5, k)) for k, x in enumerate(pictures[:7]))
        compare("half of the pixels missing", "biharmonic", scores, lambda _: 32.4)
        scores = (filled(x, outside_squares(x.shape, k)) for k, x in enumerate(pictures[:7]))
        compare("holes of 16 to 32 pixels", "biharmonic", scores, lambda theirs: theirs)
        scores = (
            filled((depth - depth.min()) / np.ptp(depth), at_random(depth.shape, 0.02, k), colour)
            for k, (depth, colour) in enumerate(zip(depths["depth"], depths["colour"], strict=True))
        )
        compare("depth from 2% of its pixels", "biharmonic", scores, lambda _: 25.7)
        compare("column stripes", "Algotom and then fast", striped(pictures), lambda _: 35.0)
        cost_without_stripes(pictures + pictures_in("bsd68"))
