"""MONTE's speed, memory and start-up."""

import subprocess
import sys
from statistics import median

import torch

import torchmonte as tm

from .images import SIGMA, timing_image, yardstick
from .measure import in_new_process, peak_memory, race, report, show, threads

START_UP = """
import time, torch
x, start = torch.rand(1, 1, 512, 512), time.perf_counter()
import torchmonte as tm
imported = time.perf_counter()
tm.MONTE(steps=8)(x, 0.1)
print(imported - start, time.perf_counter() - imported)
"""


def _volume_memory() -> float:
    layer, volume = tm.MONTE(), torch.rand(1, 1, 256, 256, 256)
    layer(volume[..., :64, :64, :64], SIGMA)
    return peak_memory(lambda: layer(volume, SIGMA))[1] / volume.nbytes


def run() -> None:
    x, large, layer, power = (
        timing_image(),
        timing_image(4096),
        tm.MONTE(steps=8),
        tm.MONTE(1.8, steps=8),
    )
    batch = x.repeat(16, 1, 1, 1)

    def on_threads(count: int) -> None:
        with threads(count):
            layer(batch, SIGMA)

    calls = {
        "TV": lambda: yardstick(x),
        "MONTE": lambda: layer(x, SIGMA),
        "q = 1.8": lambda: power(x, SIGMA),
        "4096²": lambda: layer(large, SIGMA),
        "16 images, 1 thread": lambda: on_threads(1),
        "16 images, 2 threads": lambda: on_threads(2),
    }
    if torch.cuda.is_available():
        on_gpu = batch.cuda()
        calls["16 images, GPU"] = lambda: layer(on_gpu, SIGMA)
    t = show(race(calls, burst=5))
    report("8 steps at 512², faster than TV", t["TV"] / t["MONTE"], "×", least=20)
    report(
        "2 threads against 1", t["16 images, 1 thread"] / t["16 images, 2 threads"], "×", least=1.7
    )
    report("time per pixel, 4096² against 512²", t["4096²"] / 64 / t["MONTE"], "×", most=1.3)
    report("q = 1.8 against q = 1", t["q = 1.8"] / t["MONTE"], "×", most=2)
    report("memory added by a 256³ volume", in_new_process(_volume_memory), " volumes", most=1.25)
    runs = [subprocess.check_output([sys.executable, "-c", START_UP]).split() for _ in range(5)]
    report("import, after torch", median(float(run[0]) for run in runs), " s", most=0.2)
    report("first call, with a warm cache", median(float(run[1]) for run in runs), " s", most=1)
