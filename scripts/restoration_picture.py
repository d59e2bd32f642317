"""Make the picture in docs/restoration.md.

    python scripts/restoration_picture.py DATA

DATA holds stripes/neutron-sinogram.tif from sarepy, and blur/bead.tif and blur/bead-psf.tif from
Flowdec.
"""

import argparse
from pathlib import Path

import numpy as np
import tifffile
from matplotlib.figure import Figure

import torchmonte as tm

TARGET = Path(__file__).parent.parent / "docs" / "restoration.jpg"
BROKEN = [314, 346]  # as the note of `destripe` names them


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    sinogram = tifffile.imread(data / "stripes/neutron-sinogram.tif")
    valid = np.ones(sinogram.shape, bool)
    valid[:, BROKEN] = False
    mended = tm.denoise(sinogram, destripe="columns", mask=valid, fill=True)
    bead = tifffile.imread(data / "blur/bead.tif")
    sharp = tm.denoise(bead, psf=data / "blur/bead-psf.tif")

    figure = Figure((9, 2.5), layout="constrained")
    pairs = (
        ("Sinogram", "destripe and fill", sinogram, mended, np.s_[60:260, 220:420]),
        ("Bead, from the side", "psf", bead, sharp, np.s_[12:44, 31, 16:48]),
    )
    for row, (name, options, *images, part) in zip(
        figure.subplots(1, 4).reshape(2, 2), pairs, strict=True
    ):
        for axes, title, image in zip(row, (name, options), images, strict=True):
            axes.imshow(image[part], "gray", interpolation="nearest")
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(TARGET, dpi=110, pil_kwargs={"quality": 85})


if __name__ == "__main__":
    main()
