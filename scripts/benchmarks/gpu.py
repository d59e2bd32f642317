"""Times on a real GPU, beside plain torch on it and beside the same machine's processor."""

import math
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from skimage import data
from torch import Tensor

import torchmonte as tm

from .first_run import command, make_images
from .folders import FILES, TIMED_SIDE, make_folder
from .images import SIGMA, add_noise, score, timing_image, yardstick
from .learned import ffdnet
from .measure import race, report, show

Build = Callable[..., tm.Denoiser]
FAST, BEST = (partial(tm.LearnedMONTE.pretrained, name) for name in ("fast", "best"))
MONTE = partial(tm.MONTE, steps=8)
ITERATIONS = 300


def _colour(count: int, height: int, width: int) -> tuple[Tensor, Tensor]:
    """Clean and noisy."""
    photograph = torch.from_numpy(data.astronaut()).movedim(-1, 0) / 255
    copies = (math.ceil(side / 512) for side in (height, width))
    clean = photograph.repeat(count, 1, *copies)[..., :height, :width].contiguous()
    return clean, add_noise(clean, SIGMA)


def _volume() -> tuple[Tensor, Tensor]:
    """A window that slides over a photograph."""
    photograph = torch.from_numpy(data.camera()) / 255
    clean = torch.stack([photograph[k : k + 256, 128:384] for k in range(256)])[None, None]
    return clean, add_noise(clean, SIGMA)


def _whole_calls() -> None:
    for title, (clean, x) in (
        ("512² colour", _colour(1, 512, 512)),
        ("64 of 512² colour", _colour(64, 512, 512)),
        ("24 megapixels in colour", _colour(1, 4000, 6000)),
        ("256³", _volume()),
    ):
        print(f"denoise with no options, {title}")
        sent = x.cuda()
        calls = {
            "GPU": partial(tm.denoise, sent),
            "GPU, with both copies": lambda x=x: tm.denoise(x.cuda()).cpu(),
        }
        show(race(calls, rounds=5) | race({"CPU": partial(tm.denoise, x)}, rounds=1, burst=2))
        torch.cuda.reset_peak_memory_stats()
        found, expected = tm.denoise(sent).cpu(), tm.denoise(x)
        report("  the GPU's peak memory", torch.cuda.max_memory_allocated() / 1e9, " GB")
        print(f"  PSNR {score(found, clean):.3f} dB, and on the CPU {score(expected, clean):.3f}")
        report("  the largest difference", 255 * float((found - expected).abs().max()), " of 255")


def _call(build: Build, backend: str, x: Tensor, learns: bool) -> Callable[[], object]:
    layer = build(learnable=learns, backend=backend).cuda()
    if not learns:
        return partial(layer, x, SIGMA)
    weights = list(layer.parameters())
    return lambda: torch.autograd.grad(layer(x, SIGMA).square().sum(), weights, allow_unused=True)


def _layers() -> None:
    one, many = timing_image().cuda(), timing_image().repeat(64, 1, 1, 1).cuda()
    for title, x in ("512²", one), ("64 of 512²", many):
        print(f"Layers on {title}")
        calls: dict[str, Callable[[], object]] = {"FFDNet": partial(ffdnet().cuda(), x)}
        for name, build in ("MONTE", MONTE), ("END", tm.END), ("fast", FAST), ("best", BEST):
            calls |= {f"{name}, {b}": _call(build, b, x, False) for b in ("auto", "torch")}
        calls["MONTE with a mask"] = partial(MONTE().cuda(), x, SIGMA, x < 0.9)
        calls["END with a mask"] = partial(tm.END().cuda(), x, SIGMA, x < 0.9)
        show(race(calls, rounds=5))
    show(race({"TV on the CPU, 512²": partial(yardstick, one.cpu())}, rounds=3))
    print("Forward and backward, on 16 of 512²")
    for name, build in ("MONTE", MONTE), ("END", tm.END), ("fast", FAST):
        calls = {f"{name}, {b}": _call(build, b, many[:16], True) for b in ("auto", "torch")}
        show(race(calls, rounds=3))


def _launches() -> None:
    """As the profiler sees them, with the copies, and with all that cuDNN and cuBLAS start."""
    end, x = tm.END(learnable=["chi"]).cuda(), _colour(1, 512, 512)[1].cuda()
    calls: list[tuple[str, Callable[[], object], int]] = [
        ("denoise with no options, 512² colour", partial(tm.denoise, x), 400),
        ("END learning χ, forward and backward", lambda: end(x[:, :1]).sum().backward(), 200),
    ]
    for name, call, most in calls:
        call()
        with torch.profiler.profile(acc_events=True) as profile:
            call()
            torch.cuda.synchronize()
        events = [e for e in profile.events() if e.device_type == torch.autograd.DeviceType.CUDA]
        report(f"{name}: launches", len(events), "", most=most)
        report("  the GPU is busy for", sum(e.device_time_total for e in events) / 1e3, " ms")


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _commands() -> None:
    """Each is a new process, and is timed once."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        words = "denoise", make_images(folder)[0], folder / "out.png", "--overwrite"
        for always, title in (False, "as it comes"), (True, "made to use the kernels"):
            call = partial(command, folder / title, *words, device="cuda", always=always)
            for turn in "first", "second":
                report(f"The {turn} command on a 512² PNG, {title}", _seconds(call), " s")


def _folder() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        source = make_folder(Path(scratch) / "noisy", FILES, TIMED_SIDE)
        for k, device in enumerate(("cuda", "cuda", "cpu")):
            job = tm.denoise_all(source, Path(scratch) / str(k), device=device)
            seconds = _seconds(job.finish)
            assert job.finish().denoised == FILES
            if k:  # the first loads the kernels
                report(f"{FILES:,} PNGs of {TIMED_SIDE}² RGB, no options, {device}", seconds, " s")


def _fits() -> None:
    clean = _colour(1, 512, 512)[0][0].unfold(1, 128, 128).unfold(2, 128, 128)
    clean = clean.flatten(1, 2).transpose(0, 1)
    for name, build in ("MONTE", MONTE), ("fast", FAST):
        for device in "cuda", "cpu":
            fit = partial(tm.fit, clean=clean, sigma=SIGMA, device=device, progress=False)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", tm.ResultWarning)  # a warm-up gains nothing
                fit(build(learnable=True), iterations=2)
            layer = build(learnable=True)
            seconds = _seconds(partial(fit, layer, iterations=ITERATIONS))
            reached = score(layer.cpu()(add_noise(clean, SIGMA), SIGMA), clean)
            report(
                f"{ITERATIONS} iterations of {name}, to {reached:.2f} dB, {device}", seconds, " s"
            )


def run() -> None:
    if not torch.cuda.is_available():
        print("There is no CUDA GPU.")
        return
    _whole_calls()
    _layers()
    _commands()
    _folder()
    _fits()
    _launches()  # last, because the profiler slows all later launches
