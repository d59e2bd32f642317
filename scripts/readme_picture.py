"""Make the README's picture, with no options given to `denoise`.

    python scripts/readme_picture.py FRAME STACK

The photograph is scikit-image's astronaut, with added noise. The other two keep their own.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from skimage.data import astronaut

import torchmonte as tm
from torchmonte import files

TARGET = Path(__file__).parent.parent / "docs" / "before-after.jpg"
SIDE = 240


def _middle(image: NDArray) -> NDArray:
    top, left = ((size - SIDE) // 2 for size in image.shape[:2])
    return image[top : top + SIDE, left : left + SIDE]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("frame", type=Path, help="a noisy grey microscope frame")
    parser.add_argument("stack", type=Path, help="a noisy grey z-stack")
    args = parser.parse_args()
    photograph = np.random.default_rng(0).normal(astronaut()[:280, 80:360] / 255, 25 / 255)
    frame, stack = (files.read(path).colour[:, 0] for path in (args.frame, args.stack))
    columns = {
        "Photograph": (photograph, tm.denoise(photograph).clip(0, 1)),
        "Microscope frame": (frame[0], tm.denoise(frame[0], dtype="float32")),
        "Slice of a volume": tuple(x[len(x) // 2] for x in (stack, tm.denoise(stack))),
    }
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    for column, (name, pair) in zip(figure.subplots(2, 3).T, columns.items(), strict=True):
        low, high = np.percentile(_middle(pair[1]), [0.1, 99.8])
        for axes, image, stage in zip(column, pair, ("before", "after"), strict=True):
            shown = ((_middle(image) - low) / (high - low)).clip(0, 1)
            axes.imshow(shown, "gray", vmin=0, vmax=1, interpolation="nearest")
            axes.set_title(f"{name}, {stage}", fontsize=11)
            axes.axis("off")
    figure.savefig(TARGET, dpi=100, pil_kwargs={"quality": 92, "subsampling": 0})


if __name__ == "__main__":
    main()
