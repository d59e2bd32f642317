"""Train the volume model on photographs and clean volumes.

    pip install ".[benchmark,nifti]"
    python scripts/train_volume.py PHOTOGRAPHS VOLUMES

It starts from the grey network of `fast`. Progress is saved every minute; run the same command
again to resume.
"""

import argparse
from pathlib import Path

import cv2
import torch
from training.examples import PATCH, Examples
from training.growing import start_volume_from_grey
from training.guide import train_guide
from training.patches import Patches
from training.recordings import load_recordings
from training.sources import load_sources
from training.stacks import Stacks

import torchmonte as tm
from torchmonte.learned import VolumeMONTE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("images", type=Path, help="the training photographs")
    parser.add_argument("volumes", type=Path, nargs="?", help="clean scans")
    parser.add_argument("--output", type=Path, default=Path("runs"), help="default: runs")
    parser.add_argument("--start", type=Path, help="a model to go on from, in place of `fast`")
    parser.add_argument("--rate", type=float, default=0.003, help="the peak learning rate")
    parser.add_argument("--iterations", type=int, default=33_000)
    args = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(1)
    args.output.mkdir(parents=True, exist_ok=True)
    start = tm.load(args.start) if args.start else tm.LearnedMONTE.pretrained("fast")
    layer = start.requires_grad_() if isinstance(start, VolumeMONTE) else VolumeMONTE()
    if layer is not start:
        start_volume_from_grey(start, layer)
    sources = load_sources(args.images, args.volumes)
    slices = Examples(Patches(sources, PATCH), load_recordings(args.output, sources, 1))
    stacks, checkpoint = Stacks(args.output, sources, slices), args.output / "volume.ckpt"
    train_guide(layer, layer.step.guide, stacks.batch, args.iterations, args.rate, checkpoint)
    tm.save(layer.half(), target := args.output / "volume.safetensors")
    print(f"wrote {target}")


if __name__ == "__main__":
    main()
