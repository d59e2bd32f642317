"""Where the first release kept things. Its pickles and its programs still look for them there."""

import sys
from importlib import import_module

from . import learned, steps

MOVED_MODULES = {
    "coefficient": "core.coefficient",
    "denoiser": "layer.denoiser",
    "evolution": "layer.evolution",
    "part": "core.part",
    "saving": "layer.saving",
    "state": "core.state",
    "stencil": "core.stencil",
    "steps.guide": "learned.network",
    "steps.learned": "learned.step",
}


def install() -> None:
    for old, new in MOVED_MODULES.items():
        sys.modules[f"{__package__}.{old}"] = import_module(f"{__package__}.{new}")
    vars(steps)["LearnedMean"] = learned.LearnedMean
    steps.__all__.append("LearnedMean")
