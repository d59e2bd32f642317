"""MONTE's speed, memory and start-up."""

import subprocess
import sys
from functools import partial
from statistics import median

import torch

import torchmonte as tm

from .images import SIGMA, timing_image, yardstick
from .measure import in_new_process, peak_memory, race, report, show, threads

START_UP = """
import time, torch
x, start = torch.rand(1, 1, 512, 512), time.perf_counter()
import torchmonte as tm
tm.MONTE
imported = time.perf_counter()
tm.MONTE(steps=8)(x, 0.1)
print(imported - start, time.perf_counter() - imported)
"""


def _volume_memory() -> float:
    layer, volume = tm.MONTE(), torch.rand(1, 1, 256, 256, 256)
    layer(volume[..., :64, :64, :64], SIGMA)
    return peak_memory(lambda: layer(volume, SIGMA))[1] / volume.nbytes


def run() -> None:
    x, layer, power = timing_image(), tm.MONTE(steps=8), tm.MONTE(1.8, steps=8)
    batch = x.repeat(16, 1, 1, 1)

    def on_threads(count: int) -> None:
        with threads(count):
            layer(batch, SIGMA)

    calls = {
        "TV": lambda: yardstick(x),
        "MONTE": lambda: layer(x, SIGMA),
        "q = 1.8": lambda: power(x, SIGMA),
        "16 images, 1 thread": lambda: on_threads(1),
        "16 images, 2 threads": lambda: on_threads(2),
    }
    t = show(race(calls, burst=5))
    report("8 steps at 512², faster than TV", t["TV"] / t["MONTE"], "×", least=30)
    report(
        "2 threads against 1", t["16 images, 1 thread"] / t["16 images, 2 threads"], "×", least=1.7
    )
    report("q = 1.8 against q = 1", t["q = 1.8"] / t["MONTE"], "×", most=2)
    report("memory added by a 256³ volume", in_new_process(_volume_memory), " volumes", most=1.25)
    runs = [subprocess.check_output([sys.executable, "-c", START_UP]).split() for _ in range(5)]
    report("import, after torch", median(float(run[0]) for run in runs), " s", most=0.2)
    report("first call, with a warm cache", median(float(run[1]) for run in runs), " s", most=1)
    commands = {"--help": ["-m", "torchmonte", "--help"], "import torch": ["-c", "import torch"]}
    start = partial(subprocess.run, check=True, capture_output=True)
    calls = {name: partial(start, [sys.executable, *words]) for name, words in commands.items()}
    t = show(race(calls, rounds=3, burst=1))
    report("--help against importing torch", t["--help"] / t["import torch"], "×", most=0.2)
