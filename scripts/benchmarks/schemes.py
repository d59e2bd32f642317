"""The speed of the other methods against scikit-image's TV."""

from functools import partial

import torchmonte as tm

from .images import SIGMA, timing_image, yardstick
from .measure import race, report, show

SPEED_TARGETS = {"tv": 8, "perona-malik": 12, "hyperbolic": 12, "instant": 3, "fast": 1}


def run() -> None:
    x = timing_image()
    calls = {name: partial(tm.denoise, x, SIGMA, name) for name in SPEED_TARGETS}
    t = show(race({"TV": lambda: yardstick(x), **calls}))
    for name, target in SPEED_TARGETS.items():
        report(f"{name} at 512², faster than TV", t["TV"] / t[name], "×", least=target)
