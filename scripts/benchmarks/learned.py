"""The pretrained models' speed, memory and cost of training."""

from functools import partial

import numpy as np
import torch
from torch import nn

import torchmonte as tm

from .images import SIGMA, timing_image
from .measure import in_new_process, peak_memory, race, report, show

MODELS = "instant", "fast", "best"


def ffdnet() -> nn.Module:
    """The grey network of Zhang, Zuo and Zhang's FFDNet, untrained, without its σ channel."""
    inner = [part for _ in range(13) for part in (nn.Conv2d(64, 64, 3, 1, 1), nn.ReLU(True))]
    first, last = nn.Conv2d(4, 64, 3, 1, 1), nn.Conv2d(64, 4, 3, 1, 1)
    layers = nn.PixelUnshuffle(2), first, nn.ReLU(True), *inner, last, nn.PixelShuffle(2)
    return nn.Sequential(*layers).requires_grad_(False).to(memory_format=torch.channels_last)


def _peak_for_24_megapixels(name: str) -> int:
    """On photon noise, which needs a whole sigma map."""
    light = np.linspace(5, 180, 6000)[:, None].repeat(3, 1)
    rows = np.random.default_rng(0).poisson(light, (250, 6000, 3)).astype(np.uint8)
    image = np.tile(rows, (16, 1, 1))
    return peak_memory(lambda: tm.denoise(image, method=name, rgb=True))[0]


def _cost_of_estimating() -> None:
    from skimage.data import astronaut, camera

    grey, colour = torch.from_numpy(camera())[None], torch.from_numpy(astronaut()).movedim(2, 0)
    for title, clean in (("grey", grey), ("colour", colour)):
        for model in (tm.noise.Gaussian(25), tm.noise.PoissonGaussian(5)):
            x = model(clean.contiguous()[None].float(), torch.Generator().manual_seed(0)) / 255
            calls = {"given": partial(tm.denoise, x, SIGMA), "estimated": partial(tm.denoise, x)}
            given, estimated = (time.median for time in race(calls, rounds=15).values())
            name = f"estimating {model.kind} in {title} adds to fast's {given:.0f} ms"
            report(name, 100 * (estimated / given - 1), "%", most=20)


def _cost_of_training(channels: int) -> None:
    """A step is the forward pass with gradients and the backward pass, for all the weights."""
    layer = tm.LearnedMONTE.pretrained("fast")
    patches = timing_image().unfold(2, 128, 128).unfold(3, 128, 128).reshape(16, 1, 128, 128)
    x = torch.cat([patches.roll(k, 0) for k in range(channels)], 1)

    def step() -> None:
        layer.zero_grad()
        (layer(x, SIGMA) - x).square().mean().backward()

    t = show(race({"step": step, "forward": torch.no_grad()(lambda: layer(x, SIGMA))}))
    what = f"a training step of fast on 16×{channels}×128², against its forward pass"
    report(what, t["step"] / t["forward"], "×", most=4)


def run() -> None:
    x = timing_image()
    calls = {"FFDNet": partial(ffdnet(), x), "best": partial(tm.denoise, x, SIGMA, "best")}
    t = show(race(calls, rounds=11))
    report(
        "best at 512², time against FFDNet's architecture", t["best"] / t["FFDNet"], "×", most=0.5
    )
    _cost_of_estimating()
    for channels in 1, 3:
        _cost_of_training(channels)
    for name in MODELS:
        peak = in_new_process(_peak_for_24_megapixels, name) / 1e9
        report(f"{name}, 24 megapixels in colour, peak of the process", peak, " GB", most=2)
        layer = tm.LearnedMONTE.pretrained(name, learnable=False)
        large = timing_image(1024)
        tiled, layer.tile = layer(large, SIGMA), None
        difference = (tiled - layer(large, SIGMA)).abs().max()
        print(f"{name}, tiled against untiled: {difference:.1g} at most")
