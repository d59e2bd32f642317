"""Train the noise estimator on colour photographs and clean volumes.

    pip install ".[benchmark,nifti]"
    python scripts/train_estimator.py PHOTOGRAPHS VOLUMES

The simulated pictures and the progress are kept; run the same command again to resume.
"""

import argparse
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
from training.estimator import Lesson, make_lesson, new_network, train
from training.sources import kept_lessons, load_sources

from torchmonte.noise.blocks import Blocks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("photographs", type=Path)
    parser.add_argument("volumes", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs"), help="default: runs")
    parser.add_argument("--files", type=int, default=36, help="of 1,600 simulated pictures each")
    parser.add_argument("--iterations", type=int, default=26_000)
    parser.add_argument("--start", type=Path, help="an estimator.npz to go on from")
    parser.add_argument("--pace", type=float, default=1.0, help="scales the learning rates")
    args = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(1)
    make = partial(make_lesson, load_sources(args.photographs, args.volumes))
    lessons = kept_lessons(args.output, args.files, make, [Lesson, Blocks])
    layers = new_network()
    if args.start:
        layers.load_state_dict({k: torch.from_numpy(a) for k, a in np.load(args.start).items()})
    checkpoint = args.output / f"estimator-{args.iterations}.ckpt"
    train(layers, lessons, args.iterations, args.pace, checkpoint)
    target = args.output / "estimator.npz"
    np.savez(target, **{name: tensor.numpy() for name, tensor in layers.state_dict().items()})
    print(f"wrote {target}")


if __name__ == "__main__":
    main()
