"""Launches, waits and memory of the GPU's code path, on a simulated GPU. They are not timings."""

import logging
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from PIL import Image
from skimage import data
from torch import Tensor

import torchmonte as tm

from .measure import report
from .simulated_gpu import GPU, Tally, simulated_gpu

FREE = 16e9


def _photograph() -> Tensor:
    clean = torch.from_numpy(data.astronaut()).movedim(-1, 0)[None].contiguous() / 255
    return tm.noise.Gaussian(0.1)(clean, torch.Generator().manual_seed(0))


def _whole_calls() -> None:
    """Each is counted the second time, when the weights are on the device."""
    warnings.simplefilter("ignore", tm.ResultWarning)  # the results are not real
    colour = _photograph()
    small = colour[0].unfold(1, 128, 128).unfold(2, 128, 128).flatten(1, 2).transpose(0, 1)
    photons = tm.noise.PoissonGaussian(0.05)(colour, torch.Generator().manual_seed(0))
    for name, images, arguments, most in (
        ("512² colour", colour, (), 400),
        ("512² colour, with photon noise", photons, (), 400),
        ("512² grey", colour[:, :1], (), 400),
        ("16 colour images of 128²", small, (), 400),
        ("512² colour, sigma given", colour, (0.1,), 250),
        ("end, sigma given", colour[:, :1], (0.1, "end"), 120),
        ("end, sigma not given", colour[:, :1], (None, "end"), 120),
    ):
        with simulated_gpu(FREE) as tally:
            x = images.contiguous().to(GPU)
            for _ in range(2):
                tally.reset()
                tm.denoise(x, *arguments)
        report(f"denoise, {name}: launches", tally.launches.total(), "", most=most)
        report("  waits", tally.waits.total(), "", most=6)


def _folder() -> None:
    """The simulation has one lane. Real CUDA has two, each with half of the memory."""
    picture = Image.fromarray((255 * _photograph()[0]).clamp(0, 255).byte().movedim(0, -1).numpy())
    logging.getLogger("torchmonte").setLevel(logging.ERROR)  # the results are not real
    with tempfile.TemporaryDirectory() as folder:
        for k in range(64):
            picture.save(Path(folder) / f"{k}.png", compress_level=0)
        for name, free in (("16 GB free", FREE), ("a lane's half of it", FREE / 2)):
            with simulated_gpu(free) as tally:
                assert tm.denoise_all(folder, device=GPU).finish().denoised == 64
            batches = sum(upload.shape[1:] == (3, 512, 512) for upload in tally.uploads)
            report(f"A folder of 64 colour images of 512², {name}: batches", batches, "", most=2)
            report("  bytes at the peak", tally.peak / 1e9, " GB", most=free / 1e9)


def _tally_of(layer: tm.Denoiser, shape: tuple[int, ...], free: float | None = FREE) -> Tally:
    """One call, with its backward pass if the layer learns. The input counts as memory too."""
    with simulated_gpu(free, computes=False) as tally:
        layer = layer.to(GPU)
        result = layer(torch.empty(shape, device=GPU), 0.1)
        if result.requires_grad:
            result.sum().backward()
    return tally


def _bare_layers() -> None:
    shipped = partial(tm.LearnedMONTE.pretrained, learnable=False)
    training = partial(tm.MONTE, steps=8, learnable=True)
    work: list[tuple[str, Callable[[], tm.Denoiser], tuple[int, ...], int | None, float]] = [
        ("MONTE training", training, (16, 3, 256, 256), 150, 0.3),
        ("END", tm.END, (1, 1, 4000, 6000), 60, 2.5),
        ("fast", partial(shipped, "fast"), (64, 3, 512, 512), None, FREE / 1e9),
        ("best", partial(shipped, "best"), (1, 3, 4000, 6000), None, FREE / 1e9),
        ("volume", partial(shipped, "volume"), (1, 1, 256, 256, 256), None, FREE / 1e9),
    ]
    for name, build, shape, launches, gigabytes in work:
        tally = _tally_of(build(), shape)
        title = f"{name}, {'×'.join(map(str, shape))}"
        report(f"{title}: launches", tally.launches.total(), "", most=launches)
        report("  bytes at the peak", tally.peak / 1e9, " GB", most=gigabytes)
        if pieces := tally.launches["walls_kernel"]:
            report("  pieces", pieces, "")
    tally = _tally_of(shipped("fast"), (64, 3, 512, 512), free=None)
    each = tally.launches.total() / tally.launches["walls_kernel"]
    report("fast, where the free memory is unknown: launches for each group", each, "", most=80)
    report("  bytes at the peak", tally.peak / 1e9, " GB", most=2)


def run() -> None:
    _whole_calls()
    _folder()
    _bare_layers()
