"""The first command after an install, on one image, against a later one."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from torchmonte.kernels.compiling import ALWAYS

from .measure import race, report, show


def make_images(folder: Path) -> list[Path]:
    from skimage.data import astronaut, camera

    random, colour, grey = np.random.default_rng(0), folder / "colour.png", folder / "grey.tif"
    noisy = random.normal(astronaut(), 15).clip(0, 255).round()
    Image.fromarray(noisy.astype(np.uint8)).save(colour)
    tifffile.imwrite(grey, (100 + 16 * random.poisson(camera() / 2)).astype(np.uint16))
    return [colour, grey]


def command(cache: Path, *words: object, device: str = "cpu", always: bool = False) -> str:
    """Run the whole command in a new process, and return what it wrote to stderr."""
    line = [sys.executable, "-m", "torchmonte", *map(str, words), f"--device={device}"]
    own = os.environ | {ALWAYS: str(int(always)), "NUMBA_CACHE_DIR": str(cache)}
    own["TRITON_CACHE_DIR"] = str(cache / "triton")
    return subprocess.run(line, env=own, check=True, capture_output=True, text=True).stderr


def _with_an_empty_cache(folder: Path, *words: object) -> str:
    return command(Path(tempfile.mkdtemp(dir=folder)), *words)


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, warm = Path(name), Path(name, "warm")
        for image in make_images(folder):
            words = "denoise", image, folder / f"out{image.suffix}", "--overwrite"
            # A list of files always compiles, so the later command is sure to find its kernels.
            twin = image.with_stem("twin")
            twin.write_bytes(image.read_bytes())
            is_cold = not warm.exists()
            said = command(warm, "denoise", image, twin, f"{folder}/both/")
            if is_cold:
                report("lines that announce the compile", said.count("compiling"), "", least=1)
            calls = {
                "first": partial(_with_an_empty_cache, folder, *words),
                "later": partial(command, warm, *words),
            }
            t = show(race(calls, rounds=3, burst=1))
            if any(warm.rglob("*.tally")):
                raise SystemExit("the later command ran plain torch, so it is no yardstick")
            what = f"{image.name}, 512², the first command against a later one"
            report(what, t["first"] / t["later"], "×", most=1.5)
