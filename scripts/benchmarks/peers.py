"""Quality against time, for torchmonte and its peers: BSD68 at σ = 25, and one 512×512 image."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchmonte as tm
from torchmonte.data.methods import NAMES

from .fitting import unrolled
from .images import SIGMA, load_folder, mean_psnr, timing_image
from .measure import race
from .plot import Point, draw

PLOT = Path("benchmark.png")
#: Each peer's main parameter is tuned on every so many of the test images, which favours it.
TUNING_STRIDE = 12
FITTED_STEPS = 3, 8


class Peer(NamedTuple):
    library: str
    name: str
    denoise: Callable  #: (a 2D float32 array, a setting) → an array
    settings: Sequence

    def method(self, setting: object) -> Callable[..., Tensor]:
        return lambda x, _=None: torch.as_tensor(self.denoise(x[0, 0].numpy(), setting)).view_as(x)


def _peers() -> list[Peer]:
    import bm3d
    import cv2
    import kornia
    import SimpleITK as sitk
    from deepinv.models import TVDenoiser
    from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

    def opencv_means(x: np.ndarray, h: float) -> np.ndarray:
        # It takes only 8 bits; an offset and a scale keep the noise from being clipped.
        levels = np.rint(np.clip((x + 0.25) / 1.5, 0, 1) * 255).astype(np.uint8)
        return cv2.fastNlMeansDenoising(levels, None, h / 1.5, 5, 13) * np.float32(1.5 / 255) - 0.25

    def diffusion(x: np.ndarray, conductance: float) -> np.ndarray:
        image = sitk.GradientAnisotropicDiffusion(
            sitk.GetImageFromArray(x), 0.125, conductance, 1, 10
        )
        return sitk.GetArrayFromImage(image)

    def kornia_bilateral(x: np.ndarray, width: float) -> Tensor:
        return kornia.filters.bilateral_blur(torch.from_numpy(x)[None, None], 7, width, (1.5, 1.5))

    def deepinv_tv(x: np.ndarray, weight: float) -> Tensor:
        # A new one each time, because it starts from its last result. The default cap of 1000
        # iterations would be several times slower, for the same quality.
        return TVDenoiser(n_it_max=200)(torch.from_numpy(x)[None, None], weight)

    def means(x: np.ndarray, h: float) -> np.ndarray:
        return denoise_nl_means(x, patch_size=5, patch_distance=6, h=h * SIGMA, sigma=SIGMA)

    weights, widths = (0.05, 0.06, 0.07, 0.08, 0.09), (0.15, 0.2, 0.25, 0.3, 0.4)
    return [
        Peer("scikit-image", "TV", denoise_tv_chambolle, weights),
        Peer("scikit-image", "non-local means", means, (0.4, 0.5, 0.6, 0.7, 0.8, 0.9)),
        Peer("OpenCV", "bilateral", lambda x, s: cv2.bilateralFilter(x, 7, s, 1.5), widths),
        Peer("OpenCV", "non-local means", opencv_means, (21, 24, 27, 30, 33)),
        Peer("SimpleITK", "anisotropic diffusion", diffusion, (1, 1.3, 1.6, 2, 2.5)),
        Peer("kornia", "bilateral", kornia_bilateral, widths),
        Peer("deepinv", "TV", deepinv_tv, (0.06, 0.07, 0.08, 0.1, 0.12)),
        Peer("bm3d", "BM3D", bm3d.bm3d, (SIGMA,)),
    ]


@torch.no_grad()
def _measure(methods: dict[tuple[str, str], Callable], images: list[Tensor]) -> list[Point]:
    x = timing_image()
    times = race(
        {" ".join(key): partial(f, x, SIGMA) for key, f in methods.items()}, rounds=3, burst=2
    )
    return [
        Point(*key, mean_psnr(f, images, SIGMA), times[" ".join(key)]) for key, f in methods.items()
    ]


def run(data: Path) -> None:
    images = load_folder(data / "bsd68", 1)
    names = [name for name in NAMES if name not in ("auto", "volume")]
    methods: dict = {("torchmonte", name): partial(tm.denoise, method=name) for name in names}
    for steps in FITTED_STEPS:
        methods["torchmonte", f"monte, {steps} fitted steps"] = fitted = unrolled(steps)
        tm.fit(fitted, clean=data / "train", sigma=SIGMA, grey=True, progress=False)
    for peer in _peers():
        setting = peer.settings[0]
        if len(peer.settings) > 1:
            sample = images[::TUNING_STRIDE]
            setting = max(peer.settings, key=lambda s: mean_psnr(peer.method(s), sample, SIGMA))
            print(f"  {peer.library} {peer.name}: chose {setting} of {peer.settings}", flush=True)
        methods[peer.library, peer.name] = peer.method(setting)
    points = sorted(_measure(methods, images), key=lambda point: point.time.median)
    print("| Library | Method | PSNR, dB | Time, median (quartiles) |\n|---|---|---|---|")
    for point in points:
        print(f"| {point.library} | {point.name} | {point.psnr:.2f} | {point.time} |")
    draw(points, PLOT)
    print(f"wrote {PLOT}")
