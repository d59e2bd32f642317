"""Every method's speed against scikit-image's TV, and how its time grows with the image."""

from functools import partial

from torchmonte.data.methods import NAMES, resolve

from .images import SIGMA, timing_image, yardstick
from .measure import race, report, show

SPEED_TARGETS = {"tv": 8, "perona-malik": 12, "hyperbolic": 12}
LARGE = 4096


def run() -> None:
    x, large = timing_image(), timing_image(LARGE)
    calls = {name: partial(resolve(name), x, SIGMA) for name in SPEED_TARGETS}
    t = show(race({"TV": lambda: yardstick(x), **calls}))
    for name, target in SPEED_TARGETS.items():
        report(f"{name} at 512², faster than TV", t["TV"] / t[name], "×", least=target)
    for name in NAMES:
        layer = resolve(name)
        # Under a tolerance, both sizes have to take the same number of steps to compare.
        steps = [int(layer.evolve(image, SIGMA).steps) for image in (x, large)]
        calls = {"small": partial(layer, x, SIGMA), "large": partial(layer, large, SIGMA)}
        small, big = (time.median for time in race(calls, rounds=3, burst=1).values())
        growth = (big / large.numel() / steps[1]) / (small / x.numel() / steps[0])
        report(f"{name}, time per pixel and step, {LARGE}² against 512²", growth, "×", most=1.3)
