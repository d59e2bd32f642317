"""Print the papers' tables beside torchmonte's results, as Markdown.

    python scripts/paper_tables.py SET12_FOLDER

The papers use the 512×512 Lena and Barbara, which are 08.png and 09.png in Set12.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import torch
import torch.nn.functional as F
from benchmarks.images import add_noise, load
from torch import Tensor

import torchmonte as tm
from torchmonte import equation as eq
from torchmonte import steps
from torchmonte.evaluation import psnr

DRAWS = 7


def table(title: str, header: list[str], rows: Iterable[list]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in row), "|")


def sigma_for(decibels: float) -> float:
    return 10 ** (-decibels / 20)


def outcome(layer: tm.Denoiser, clean: Tensor, sigma: float) -> str:
    """The median PSNR and steps over several draws: one pixel can decide when a run stops."""
    run = layer.evolve(torch.cat([add_noise(clean, sigma, seed) for seed in range(DRAWS)]), sigma)
    return f"{psnr(run.image, clean).median().item():.2f} ({run.steps.median().item()})"


def best_iterate(layer: tm.Denoiser, clean: Tensor, noisy: Tensor) -> tuple[float, int]:
    scores = psnr(layer.evolve(noisy, iterates=True).iterates[:, 0], clean)
    return scores.max().item(), int(scores.argmax())


def kim_and_kwon(lena: Tensor) -> None:
    flat = tm.Denoiser(steps.FlatExplicit(eq.Equation(eq.ITV(), None, eq.Residual())))
    rows = []
    for noise, monte, dt, aos in (
        (27.27, "32.83 (4)", 0.44, "32.14 (6)"),
        (21.25, "29.48 (7)", 0.41, "28.83 (12)"),
        (16.81, "26.95 (9)", 0.42, "26.22 (15)"),
    ):
        case = lena, sigma_for(noise)
        ours = [outcome(layer, *case) for layer in (tm.MONTE(), tm.AOS(dt), flat)]
        rows.append([noise, monte, ours[0], dt, aos, ours[1], ours[2]])
    header = [
        "Noisy",
        "MONTE, paper",
        "ours",
        "AOS Δt",
        "AOS, paper",
        "ours",
        "Flat explicit, ours",
    ]
    table("Kim and Kwon, table 1: Lena", header, rows)


def kim(lena: Tensor) -> None:
    case, rows = (lena, sigma_for(22.8)), []
    papers = zip(
        (0, 0.5, 1, 1.4, 1.8),
        ("27.0", "27.2", "27.8", "28.2", "28.3"),
        ("29.8", "29.8", "30.1", "30.2", "30.3"),
        strict=True,
    )
    for q, ccad, end in papers:
        plain = steps.AlternatingDirections(eq.Equation(eq.CCAD(q, 0.05), None, eq.Constant(0.75)))
        ours = [outcome(f, *case) for f in (tm.Denoiser(plain), tm.END(q), tm.END(q, steps=None))]
        rows.append([f"{q:g}", ccad, ours[0], end, *ours[1:]])
    header = ["q", "CCAD, paper", "ours, β = 0.75", "END, paper", "ours", "ours, to the tolerance"]
    table("Kim, table 1: Lena at 22.8 dB", header, rows)


def cha_and_kim(images: dict[str, Tensor]) -> None:
    rows = []
    for name, clean in images.items():
        noisy = add_noise(clean, sigma_for(24.8))
        layers = [
            tm.NonflatADI(m, chi, steps=12) for chi in (0, 0.6) for m in ("itv", "abo", "heat")
        ]
        rows.append([name, *("{:.2f} ({})".format(*best_iterate(f, clean, noisy)) for f in layers)])
    header = ["Image", "ITV", "ABO", "Heat", "M-ITV", "M-ABO", "M-Heat"]
    table("Cha and Kim, table 1: the best step, from 24.8 dB", header, rows)


def barbu(barbara: Tensor) -> None:
    sigma = 0.023**0.5

    def windows(x: Tensor) -> Tensor:
        return F.pad(x, (1, 1, 1, 1), "replicate").unfold(2, 3, 1).unfold(3, 3, 1).flatten(4)

    def wiener(x: Tensor) -> Tensor:
        variance, mean = torch.var_mean(windows(x), 4, correction=0)
        return torch.lerp(mean, x, (1 - variance.mean() / variance).clamp_min(0))

    bell = torch.exp(-torch.tensor([2.0, 1, 2, 1, 0, 1, 2, 1, 2]) / (2 * 0.5**2))
    methods = [
        ("Hyperbolic", 26.81, tm.Hyperbolic()),
        ("Hyperbolic, second order", "", tm.Hyperbolic(form="second-order")),
        ("Hyperbolic, fourth order", "", tm.Hyperbolic(form="fourth-order")),
        ("Gaussian 3×3", 22.38, lambda x: windows(x) @ (bell / bell.sum())),
        ("Average 3×3", 23.17, lambda x: windows(x).mean(4)),
        ("Median 3×3", 23.98, lambda x: windows(x).median(4).values),
        ("Wiener 3×3", 24.70, wiener),
        ("Perona–Malik", 25.89, lambda x: tm.PeronaMalik()(x, sigma)),
        ("TV", 25.27, lambda x: tm.TV()(x, sigma)),
    ]
    inputs = [add_noise(barbara + mean, sigma) for mean in (0.21, 0)]
    rows = [[n, paper, *(psnr(f(x), barbara).item() for x in inputs)] for n, paper, f in methods]
    header = ["Method", "Paper", "Ours, noise of mean 0.21", "Ours, mean 0"]
    table("Barbu, table 1: Barbara, noise of variance 0.023", header, rows)


def speckle(images: dict[str, Tensor]) -> None:
    rows = []
    for name, clean in images.items():
        for strength in (0.05, 0.15):
            noisy = clean + clean.sqrt() * add_noise(torch.zeros_like(clean), strength)
            scores = [
                max(
                    psnr(tm.END(dt=2 ** (k / 2), speckle=on)(noisy), clean).item()
                    for k in range(-8, 7)
                )
                for on in (False, True)
            ]
            rows.append([name, strength, psnr(noisy, clean).item(), *scores])
    header = ["Image", "std of v", "Noisy", "ψ = 1", "ψ for speckle"]
    table("END on speckle `u + √u·v`, each at its best Δt", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--lena", default="08.png", help="its name in the folder")
    parser.add_argument("--barbara", default="09.png", help="its name in the folder")
    args = parser.parse_args()
    images = {}
    for name, file in (("Lena", args.lena), ("Barbara", args.barbara)):
        if not (args.folder / file).is_file():
            parser.error(f"there is no {args.folder / file}; name the image with --{name.lower()}")
        images[name] = load(args.folder / file, 1)
    kim_and_kwon(images["Lena"])
    kim(images["Lena"])
    cha_and_kim(images)
    barbu(images["Barbara"])
    speckle(images)


if __name__ == "__main__":
    main()
