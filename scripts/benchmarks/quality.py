"""The pretrained models' quality on `bsd68`, `cbsd68` and the camera noise in `real`."""

from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor

import torchmonte as tm

from .images import SIGMA, load, load_folder, mean_psnr, score
from .measure import report

# From the published figures: BM3D 31.07, 28.57 and 25.62 dB, TNRD 28.92 and CBM3D 30.70.
GREY_TARGETS = {
    "fast": {15: 30.97, 25: 28.57, 50: 25.52},
    "best": {15: 31.07, 25: 28.92, 50: 25.62},
}
COLOUR_TARGETS = {"fast": 30.4, "best": 30.7}


def run(data: Path) -> None:
    grey, colour = load_folder(data / "bsd68", 1), load_folder(data / "cbsd68", 3)
    pairs = [
        (load(path, 3), load(path.with_name(path.name.replace("_real", "_mean")), 3))
        for path in sorted((data / "real").glob("*_real.*"))
    ]
    report("camera noise, as shot", float(np.mean([score(*pair) for pair in pairs])), " dB")
    for name, targets in GREY_TARGETS.items():
        method = partial(tm.denoise, method=name)
        for level, target in targets.items():
            known = mean_psnr(method, grey, level / 255)
            blind = mean_psnr(lambda x, _, method=method: method(x), grey, level / 255)
            report(f"{name}, BSD68, σ = {level}", known, " dB", least=target)
            report("  lost when σ is estimated", known - blind, " dB", most=0.15)
        figure = mean_psnr(method, colour, SIGMA)
        report(f"{name}, CBSD68, σ = 25", figure, " dB", least=COLOUR_TARGETS[name])

        def as_saved(x: Tensor, method: partial = method) -> Tensor:
            return method((255 * x).round().byte()) / 255

        figure = float(np.mean([score(as_saved(shot), reference) for shot, reference in pairs]))
        report(f"{name}, camera noise, no options", figure, " dB", least=37.4)
        references = [reference for _, reference in pairs]
        for title, images in (
            ("camera references", references),
            ("CBSD68", colour),
            ("BSD68", grey),
        ):
            scores = np.array([score(as_saved(x), x) for x in images])
            below = (
                f"{(scores <= 40).sum()} of {len(scores)} at or below 40, least {scores.min():.1f}"
            )
            report(f"  clean {title} ({below}), median", float(np.median(scores)), " dB", least=40)
