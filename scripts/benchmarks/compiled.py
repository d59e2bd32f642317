"""Layers under `torch.compile`, against their eager time."""

from functools import partial

import torch
from torch import Tensor, nn

import torchmonte as tm

from .images import SIGMA, timing_image
from .measure import race, report, show


def _train(layer: nn.Module, x: Tensor) -> None:
    layer(x, SIGMA).square().mean().backward()


def run() -> None:
    x = timing_image()
    batch = x.repeat(4, 1, 1, 1)
    for name, layer in (
        ("MONTE", tm.MONTE(steps=8, learnable=True)),
        ("fast", tm.LearnedMONTE.pretrained("fast")),
    ):
        torch.compiler.reset()
        both = {"eager": layer, "compiled": torch.compile(layer, fullgraph=True)}
        with torch.no_grad():
            t = show(race({k: partial(f, x, SIGMA) for k, f in both.items()}, rounds=25))
        report(f"{name}, compiled against eager", t["compiled"] / t["eager"], "×", most=1.1)
        with torch.no_grad():
            t = show(race({k: partial(f, batch, SIGMA) for k, f in both.items()}))
        report("  on four images", t["compiled"] / t["eager"], "×", most=1.1)
        t = show(race({k: partial(_train, f, x) for k, f in both.items()}))
        report("  with the backward pass", t["compiled"] / t["eager"], "×", most=1.1)
