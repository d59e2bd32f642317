"""The pretrained models' speed and memory."""

from functools import partial

import numpy as np
import torch

import torchmonte as tm

from .images import SIGMA, timing_image, yardstick
from .measure import in_new_process, peak_memory, race, report, show

TIME_TARGETS = {"fast": 2, "best": 10}


def _peak_for_24_megapixels(name: str) -> int:
    image = np.random.default_rng(0).integers(256, size=(4000, 6000, 3), dtype=np.uint8)
    return peak_memory(lambda: tm.denoise(image, method=name))[0]


def run() -> None:
    x = timing_image()
    calls = {name: partial(tm.denoise, x, SIGMA, name) for name in TIME_TARGETS}
    if torch.cuda.is_available():
        calls |= {
            f"{name}, GPU": partial(tm.denoise, x.cuda(), SIGMA, name) for name in TIME_TARGETS
        }
    t = show(race({"TV": lambda: yardstick(x), **calls}))
    for name, target in TIME_TARGETS.items():
        report(f"{name} at 512², time against TV", t[name] / t["TV"], "×", most=target)
        peak = in_new_process(_peak_for_24_megapixels, name) / 1e9
        report(f"{name}, 24 megapixels in colour, peak of the process", peak, " GB", most=2)
        layer = tm.LearnedMONTE.pretrained(name, learnable=False)
        large = timing_image(1024)
        tiled, layer.tile = layer(large, SIGMA), None
        difference = (tiled - layer(large, SIGMA)).abs().max()
        print(f"{name}, tiled against untiled: {difference:.1g} at most")
