"""Train the network that bounds the noise, on colour photographs and clean volumes.

    pip install ".[benchmark,nifti]"
    python scripts/train_bounds.py PHOTOGRAPHS VOLUMES

The simulated pictures and the progress are kept; run the same command again to resume.
"""

import argparse
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
from training.bounds import Lesson, Standardised, make_lesson, train
from training.sources import kept_lessons, load_sources


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("photographs", type=Path)
    parser.add_argument("volumes", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs"), help="default: runs")
    parser.add_argument("--files", type=int, default=136, help="of 1,600 simulated pictures each")
    parser.add_argument("--iterations", type=int, default=30_000)
    args = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(1)
    make = partial(make_lesson, load_sources(args.photographs, args.volumes))
    lessons = kept_lessons(args.output / "windows", args.files, make, [Lesson])
    layers = Standardised(lessons)
    train(layers, lessons, args.iterations, args.output / f"bounds-{args.iterations}.ckpt")
    target = args.output / "bounds.npz"
    np.savez(target, **{name: tensor.detach().numpy() for name, tensor in layers.folded().items()})
    print(f"wrote {target}")


if __name__ == "__main__":
    main()
