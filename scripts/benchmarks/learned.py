"""The pretrained models' speed and memory."""

from functools import partial

import numpy as np
import torch

import torchmonte as tm

from .images import SIGMA, timing_image, yardstick
from .measure import in_new_process, peak_memory, race, report, show

TIME_TARGETS = {"fast": 1, "best": 10}


def _peak_for_24_megapixels(name: str) -> int:
    """On photon noise, which needs a whole sigma map."""
    light = np.linspace(5, 180, 6000)[:, None].repeat(3, 1)
    rows = np.random.default_rng(0).poisson(light, (250, 6000, 3)).astype(np.uint8)
    image = np.tile(rows, (16, 1, 1))
    return peak_memory(lambda: tm.denoise(image, method=name, rgb=True))[0]


def _cost_of_estimating() -> None:
    from skimage.data import astronaut, camera

    grey, colour = torch.from_numpy(camera())[None], torch.from_numpy(astronaut()).movedim(2, 0)
    for title, clean in (("grey", grey), ("colour", colour)):
        for model in (tm.noise.Gaussian(25), tm.noise.PoissonGaussian(5)):
            x = model(clean.contiguous()[None].float(), torch.Generator().manual_seed(0)) / 255
            calls = {"given": partial(tm.denoise, x, SIGMA), "estimated": partial(tm.denoise, x)}
            given, estimated = (time.median for time in race(calls, rounds=15).values())
            name = f"estimating {model.kind} in {title} adds to fast's {given:.0f} ms"
            report(name, 100 * (estimated / given - 1), "%", most=20)


def run() -> None:
    x = timing_image()
    calls = {name: partial(tm.denoise, x, SIGMA, name) for name in TIME_TARGETS}
    if torch.cuda.is_available():
        calls |= {
            f"{name}, GPU": partial(tm.denoise, x.cuda(), SIGMA, name) for name in TIME_TARGETS
        }
    t = show(race({"TV": lambda: yardstick(x), **calls}))
    _cost_of_estimating()
    for name, target in TIME_TARGETS.items():
        report(f"{name} at 512², time against TV", t[name] / t["TV"], "×", most=target)
        peak = in_new_process(_peak_for_24_megapixels, name) / 1e9
        report(f"{name}, 24 megapixels in colour, peak of the process", peak, " GB", most=2)
        layer = tm.LearnedMONTE.pretrained(name, learnable=False)
        large = timing_image(1024)
        tiled, layer.tile = layer(large, SIGMA), None
        difference = (tiled - layer(large, SIGMA)).abs().max()
        print(f"{name}, tiled against untiled: {difference:.1g} at most")
