"""Train a learned model on colour photographs and clean volumes.

    pip install ".[benchmark,nifti]"
    python scripts/train.py fast PHOTOGRAPHS VOLUMES --validation SET12_FOLDER

`best` grows from the shipped `fast`; the others start afresh. Progress is saved every minute; run
the same command again to resume.
"""

import argparse
from pathlib import Path

import cv2
import torch
from benchmarks.images import load_folder, mean_psnr
from training.examples import PATCH, Examples
from training.growing import grow, start_colour_from_grey
from training.guide import train_guide
from training.patches import Patches
from training.recordings import load_recordings
from training.sources import load_sources

import torchmonte as tm
from torchmonte.learned import generations
from torchmonte.noise.words import model_named

ARCHITECTURES = {
    "instant": {
        "widths": (16, 16),
        "depths": (1, 1),
        "dilations": (1, 2, 1),
        "colour_widths": (24, 32),
        "chroma_dilations": (1, 4, 2),
    },
    "fast": {"widths": (32, 48, 48), "depths": (1, 1, 2), "dilations": (1, 2, 4, 2, 1)},
    "best": generations.BEST[-1],
}
#: The peak learning rate, and the iterations for grey and for colour.
RECIPES = {
    "instant": (0.007, 24_000, 14_000),
    "fast": (0.004, 64_000, 22_000),
    "best": (0.002, 74_000, 64_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("model", choices=RECIPES)
    parser.add_argument("images", type=Path, help="the training photographs")
    parser.add_argument("volumes", type=Path, nargs="?", help="clean scans, to simulate MRI with")
    parser.add_argument("--validation", type=Path, help="images to report the grey PSNR on")
    parser.add_argument("--output", type=Path, default=Path("runs"), help="default: runs")
    parser.add_argument("--length", type=float, default=1.0, help="scales the iterations")
    parser.add_argument("--start", type=Path, help="a trained model, no larger, to go on from")
    parser.add_argument("--rate", type=float, help="the peak learning rate")
    parser.add_argument("--iterations", type=int, nargs=2, metavar=("GREY", "COLOUR"))
    parser.add_argument(
        "--noise",
        action="append",
        default=[],
        type=lambda text: model_named(text).as_added(),
        help="also train on this noise, in 8-bit levels, such as poisson:gain=8; may be repeated",
    )
    args = parser.parse_args()
    rate, *iterations = RECIPES[args.model]
    rate, iterations = args.rate or rate, args.iterations or iterations
    grey_iterations, colour_iterations = (max(1, round(n * args.length)) for n in iterations)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(1)
    args.output.mkdir(parents=True, exist_ok=True)
    layer = tm.LearnedMONTE(**ARCHITECTURES[args.model])
    start = tm.load(args.start) if args.start else None
    if start is None and args.model == "best":
        start = tm.LearnedMONTE.pretrained("fast")
    if start is not None:
        grow(start, layer)
    sources = load_sources(args.images, args.volumes)
    patches = Patches(sources, PATCH)

    def train(channels: int, iterations: int, name: str) -> None:
        examples = Examples(patches, load_recordings(args.output, sources, channels), args.noise)
        guide, checkpoint = getattr(layer.step, name), args.output / f"{args.model}-{name}.ckpt"
        train_guide(layer, guide, examples.batch, iterations, rate, checkpoint)

    train(1, grey_iterations, "grey")
    if args.validation:
        for sigma in (15, 25, 50):
            score = mean_psnr(layer, load_folder(args.validation, 1), sigma / 255)
            print(f"validation, sigma {sigma}: {score:.2f} dB", flush=True)
    if start is None:
        start_colour_from_grey(layer)
    train(3, colour_iterations, "colour")
    target = args.output / f"{args.model}.safetensors"
    tm.save(layer.half(), target)
    print(f"wrote {target}")


if __name__ == "__main__":
    main()
