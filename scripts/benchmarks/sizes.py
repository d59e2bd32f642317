"""How each method's time grows with the image."""

from functools import partial

from torchmonte.data.methods import NAMES, resolve

from .images import SIGMA, timing_image
from .measure import race, report

LARGE = 4096


def run() -> None:
    x, large = timing_image(), timing_image(LARGE)
    for name in (name for name in NAMES if name not in ("auto", "volume")):
        layer = resolve(name)
        # Under a tolerance, the two sizes may take different numbers of steps.
        steps = [layer.steps or int(layer.evolve(image, SIGMA).steps) for image in (x, large)]
        calls = {"small": partial(layer, x, SIGMA), "large": partial(layer, large, SIGMA)}
        small, big = (time.median for time in race(calls, rounds=3, burst=1).values())
        growth = (big / large.numel() / steps[1]) / (small / x.numel() / steps[0])
        report(f"{name}, time per pixel and step, {LARGE}² against 512²", growth, "×", most=1.3)
