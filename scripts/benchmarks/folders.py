"""What denoising a folder costs beyond its parts, and whether its memory grows with the folder."""

import tempfile
import time
from pathlib import Path

import imagecodecs
import numpy as np
import torch
from skimage import data

import torchmonte as tm
from torchmonte.batch import denoise_all
from torchmonte.files import png

from .measure import in_new_process, peak_memory, report, threads

FILES = 1000
TIMED_SIDE, MEMORY_SIDE = 256, 64
DISTINCT_IMAGES = 50


def run() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        _print_times(Path(scratch))
        _print_memory(Path(scratch))


def _print_times(scratch: Path) -> None:
    source, output = make_folder(scratch / "timed", FILES, TIMED_SIDE), scratch / "denoised"
    denoise_all(source / "0.png", method="monte", device="cpu").finish()  # loads the kernel
    start = time.perf_counter()
    summary = denoise_all(source, output, method="monte", device="cpu").finish()
    seconds = time.perf_counter() - start
    assert summary.denoised == FILES, summary

    print(f"{FILES:,} PNGs, {TIMED_SIDE}×{TIMED_SIDE} RGB, {torch.get_num_threads()} threads")
    print(f"  denoising with monte, sigma estimated: {seconds:.2f} s")
    codecs, computation = _processor_seconds(source, scratch / "one by one")
    print(f"  on one thread: codecs {codecs:.2f} s, computation {computation:.2f} s")
    ideal = (codecs + computation) / torch.get_num_threads()
    report("the folder, against their sum over the cores", seconds / ideal, "×", most=1.25)


def _processor_seconds(source: Path, output: Path) -> tuple[float, float]:
    """What reading and writing the files takes, and what denoising their pixels does."""
    output.mkdir()
    begin, computation = time.thread_time(), 0.0
    with threads(1):
        for path in source.iterdir():
            pixels, start = imagecodecs.png_decode(path.read_bytes()), time.thread_time()
            pixels = tm.denoise(pixels, method="monte", rgb=True)
            computation += time.thread_time() - start
            (output / path.name).write_bytes(png.encode(pixels))
    return time.thread_time() - begin - computation, computation


def _peak_for_folder(source: Path, output: Path) -> int:
    def denoise() -> None:
        assert not denoise_all(source, output, method="monte", device="cpu").finish().failed

    return peak_memory(denoise)[0]


def _print_memory(scratch: Path) -> None:
    print(f"Peak memory of a process, on {MEMORY_SIDE}×{MEMORY_SIDE} RGB PNGs")
    peaks = []
    for count in (FILES, 10 * FILES):
        source = make_folder(scratch / f"{count}", count, MEMORY_SIDE)
        peaks.append(in_new_process(_peak_for_folder, source, scratch / f"{count} out"))
        print(f"  {count:,} files: {peaks[-1] / 2**20:.0f} MiB")
    report("ten times the files, peak memory", peaks[1] / peaks[0], "×", most=1.1)


def make_folder(folder: Path, count: int, side: int) -> Path:
    """Crops of a photograph, with noise of 25 levels."""
    photograph, random = data.astronaut(), np.random.default_rng(0)
    images = []
    for top, left in random.integers(0, len(photograph) - side, (DISTINCT_IMAGES, 2)):
        noisy = random.normal(photograph[top : top + side, left : left + side], 25)
        images.append(png.encode(noisy.round().clip(0, 255).astype(np.uint8)))
    folder.mkdir()
    for index in range(count):
        (folder / f"{index}.png").write_bytes(images[index % len(images)])
    return folder
