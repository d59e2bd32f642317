"""The time and memory of the backward passes of MONTE and END."""

import os
from functools import partial
from unittest import mock

import torch

import torchmonte as tm

from .images import SIGMA, timing_image
from .measure import in_new_process, peak_memory, race, report, show

STEPS = 8


def _forward_and_backward(layer: tm.Denoiser, x: torch.Tensor) -> None:
    result = layer(x.requires_grad_(), SIGMA)
    torch.autograd.grad(result, [x, *layer.parameters()], torch.ones_like(result))


def _layer(backend: str) -> tm.MONTE:
    return tm.MONTE(steps=STEPS, learnable=True, backend=backend)


def _images_held(backend: str) -> float:
    layer, x = _layer(backend), timing_image()
    _forward_and_backward(layer, x[..., :400, :].clone())
    return peak_memory(partial(_forward_and_backward, layer, x))[1] / x.nbytes


def run() -> None:
    x, backends = timing_image(), ("torch", "fused")
    t = show(race({name: partial(_forward_and_backward, _layer(name), x) for name in backends}))
    report(
        "MONTE, forward and backward, faster than autograd", t["torch"] / t["fused"], "×", least=6
    )
    # Memory that the warm-up freed must go back to the system, or its reuse would pass unseen.
    with mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"):
        report("memory, autograd", in_new_process(_images_held, "torch"), " images")
        report("memory, fused", in_new_process(_images_held, "fused"), " images", most=STEPS + 6)
    layers = {name: tm.END(learnable=["chi"], backend=name) for name in backends}
    calls = {name: partial(_forward_and_backward, end, x) for name, end in layers.items()}
    t = show(race(calls, rounds=25))
    report("END with χ, faster than autograd", t["torch"] / t["fused"], "×", least=5)
