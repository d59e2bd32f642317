"""The pretrained models' quality on `bsd68` and `cbsd68`, with white noise."""

from functools import partial
from pathlib import Path

import torchmonte as tm

from .images import SIGMA, load_folder, mean_psnr
from .measure import report

# From the published figures: BM3D 31.07, 28.57 and 25.62 dB, TNRD 28.92 and CBM3D 30.70.
GREY_TARGETS = {
    "fast": {15: 30.97, 25: 28.57, 50: 25.52},
    "best": {15: 31.07, 25: 28.92, 50: 25.62},
}
COLOUR_TARGETS = {"fast": 30.4, "best": 30.7}


def run(data: Path) -> None:
    grey, colour = load_folder(data / "bsd68", 1), load_folder(data / "cbsd68", 3)
    for name, targets in GREY_TARGETS.items():
        method = partial(tm.denoise, method=name)
        for level, target in targets.items():
            known = mean_psnr(method, grey, level / 255)
            blind = mean_psnr(lambda x, _, method=method: method(x), grey, level / 255)
            report(f"{name}, BSD68, σ = {level}", known, " dB", least=target)
            report("  lost when σ is estimated", known - blind, " dB", most=0.15)
        figure = mean_psnr(method, colour, SIGMA)
        report(f"{name}, CBSD68, σ = 25", figure, " dB", least=COLOUR_TARGETS[name])
