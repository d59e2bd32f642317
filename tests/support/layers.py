"""Layers that many tests share."""

from functools import partial

import torch

import torchmonte as tm
from torchmonte.learned import VolumeMONTE

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]

PRESETS = {
    "monte": tm.MONTE,
    "aos": tm.AOS,
    "end": tm.END,
    "m-itv": tm.NonflatADI,
    "m-abo": partial(tm.NonflatADI, "abo"),
    "m-heat": partial(tm.NonflatADI, "heat"),
    "perona-malik": tm.PeronaMalik,
    "tv": tm.TV,
    "hyperbolic": tm.Hyperbolic,
    "hyperbolic-2": partial(tm.Hyperbolic, form="second-order"),
    "hyperbolic-4": partial(tm.Hyperbolic, form="fourth-order"),
}
LAYERS = {**PRESETS, "fast": partial(tm.LearnedMONTE.pretrained, "fast", learnable=False)}


def small(name, **options):
    """A layer that is quick to trace."""
    if name == "learned":
        return tm.LearnedMONTE((4, 4), (1, 1), (1, 2), **options)
    if name == "volume":
        return VolumeMONTE((4, 4), (1, 1), (1, 2), **options)
    return LAYERS[name](steps=1, **options)


def tiny(gain=1.0, **options):
    layer = tm.LearnedMONTE((20, 6), (1, 1), (1, 3, 2), **options)
    for parameter in layer.step.grey.heads.parameters(), layer.step.colour.heads.parameters():
        for tensor in parameter:
            tensor.data *= 10 * gain
    return layer
