"""The papers' schemes, fitted with the defaults on `train`, and reported on `bsd68` at σ = 25."""

import time
from pathlib import Path

import torchmonte as tm

from .images import SIGMA, add_noise, load_folder, mean_psnr
from .measure import report


def unrolled(steps: int = 8) -> tm.MONTE:
    return tm.MONTE(steps=steps, learnable=True, per_step=True)


def run(data: Path) -> None:
    train = [image[0] for image in load_folder(data / "train", 1)]
    test = load_folder(data / "bsd68", 1)

    def fitted(name: str, layer: tm.Denoiser, **sources: list) -> tuple[float, float]:
        before, start = mean_psnr(layer, test, SIGMA), time.perf_counter()
        tm.fit(layer, **sources, sigma=SIGMA, progress=False)
        seconds = time.perf_counter() - start
        print(f"  {name}: {before:.2f} dB before, {seconds:.0f} s, {layer}")
        return mean_psnr(layer, test, SIGMA), seconds

    report(
        "END, χ alone", fitted("END", tm.END(learnable=["chi"]), clean=train)[0], " dB", least=27
    )
    noisy = [add_noise(image, SIGMA, 1000 + k) for k, image in enumerate(train)]
    for steps in (8, 12):
        supervised, seconds = fitted("MONTE", unrolled(steps), clean=train)
        report(f"per-step MONTE, {steps} steps", supervised, " dB", least=27.5)
        report("its fitting time", seconds, " s", most=120)
        alone, _ = fitted("MONTE, noisy images alone", unrolled(steps), noisy=noisy)
        report(f"from noisy images, {alone:.2f} dB, behind by", supervised - alone, " dB", most=0.2)
