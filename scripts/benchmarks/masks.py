"""What a mask and coupled channels cost the papers' schemes, against their plain calls."""

from functools import partial

import torch

import torchmonte as tm

from .images import SIGMA, add_noise, timing_image
from .measure import race, report, show

#: Each with a fixed count of steps, so that all its calls do the same work.
LAYERS = {"MONTE": partial(tm.MONTE, steps=8), "END": tm.END, "TV": tm.TV}
TARGETS = {"MONTE": 2, "END": 2}


def _compare(name: str, calls: dict[str, partial], most: float | None) -> None:
    """Report each call against the first."""
    (_, plain), *others = show(race(calls, burst=5)).items()
    for label, time in others:
        report(f"{name}, {label}, against the plain call", time / plain, "×", most=most)


def run() -> None:
    from skimage.data import astronaut

    x, colour = timing_image(), torch.from_numpy(astronaut()).permute(2, 0, 1)[None] / 255
    colour = add_noise(colour.contiguous(), SIGMA)
    scattered = torch.rand(512, 512, generator=torch.Generator().manual_seed(0)) >= 0.03
    around = torch.ones_like(scattered)
    around[100:300, 150:400] = False
    with_nan, sigmas = x.where(scattered, torch.nan), torch.full_like(x, SIGMA)
    for name, build in LAYERS.items():
        layer, most = build(), TARGETS.get(name)
        calls = {
            "plain": partial(layer, x, SIGMA),
            "3% scattered holes": partial(layer, x, SIGMA, scattered),
            "one large hole": partial(layer, x, SIGMA, around),
            "3% NaN": partial(layer, with_nan, SIGMA),
        }
        _compare(name, calls, most)
        calls = {
            "plain": partial(layer, x, sigmas),
            "3% scattered holes": partial(layer, x, sigmas, scattered),
        }
        _compare(f"{name} with a σ map", calls, most)
        calls = {
            "plain": partial(layer, colour, SIGMA),
            "coupled": partial(build(coupled=True), colour, SIGMA),
            "coupled with holes": partial(build(coupled=True), colour, SIGMA, scattered),
        }
        _compare(f"{name} in colour", calls, most)
    denoise = partial(tm.denoise, x, SIGMA, LAYERS["MONTE"]())
    calls = {"plain": denoise, "3% scattered holes": partial(denoise, mask=scattered)}
    _compare("denoise with MONTE", calls, TARGETS["MONTE"])
