"""Make the README's picture from scikit-image's astronaut, a public-domain NASA photograph."""

from pathlib import Path

import torch
from benchmarks.images import SIGMA, add_noise, score
from matplotlib.figure import Figure
from skimage.data import astronaut

import torchmonte as tm

TARGET = Path(__file__).parent.parent / "docs" / "before-after.jpg"


def main() -> None:
    clean = torch.from_numpy(astronaut()).permute(2, 0, 1)[None, :, 10:290, 110:410] / 255
    noisy = add_noise(clean, SIGMA)
    panels = {
        "noisy": noisy,
        "MONTE as published": tm.denoise(noisy, method="monte"),
        "learned MONTE, the default": tm.denoise(noisy),
    }
    figure = Figure(figsize=(9.3, 3.2), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(image[0].permute(1, 2, 0).clamp(0, 1), interpolation="nearest")
        axes.set_title(f"{name}: {score(image, clean):.1f} dB", fontsize=11)
        axes.axis("off")
    figure.savefig(TARGET, dpi=100, pil_kwargs={"quality": 95, "subsampling": 0})


if __name__ == "__main__":
    main()
