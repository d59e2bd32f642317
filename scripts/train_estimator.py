"""Reproduce the noise estimator's weights from colour photographs and clean volumes.

    pip install ".[benchmark,nifti]"
    python scripts/train_estimator.py PHOTOGRAPHS VOLUMES

The simulated pictures and the progress are kept; run the same command again to resume.
"""

import argparse
from pathlib import Path

import cv2
import numpy as np
import torch
from tqdm import tqdm
from training.estimator import Lesson, make_lesson, new_network, train
from training.scenes import Sources
from training.sources import load_sources

from torchmonte.noise.blocks import Blocks
from torchmonte.storage.atomic import atomic_write

LESSONS_IN_A_FILE = 100


def lessons_in(path: Path, sources: Sources, first_seed: int) -> list[Lesson]:
    if not path.exists():
        seeds = range(first_seed, first_seed + LESSONS_IN_A_FILE)
        with atomic_write(path) as temporary:
            torch.save([make_lesson(sources, seed) for seed in seeds], temporary)
    with torch.serialization.safe_globals([Lesson, Blocks]):
        return torch.load(path, mmap=True)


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
    args.output.mkdir(parents=True, exist_ok=True)
    sources, lessons = load_sources(args.photographs, args.volumes), []
    for k in tqdm(range(args.files), "simulating"):
        lessons += lessons_in(args.output / f"lessons-{k}.pt", sources, k * LESSONS_IN_A_FILE)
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
