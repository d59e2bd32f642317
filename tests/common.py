"""Layers and images that many tests share."""

import os
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from functools import partial
from unittest import mock

import torch
import torch.nn.functional as F

import torchmonte as tm
from torchmonte.kernels import registry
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


def picture(batch=1, channels=1, size=(32, 32), dtype=torch.float32):
    """Smooth shading and sharp edges, within [0.15, 0.85]."""
    mode = "bilinear" if len(size) == 2 else "trilinear"
    coarse = torch.rand(2, batch, channels, *[4] * len(size), dtype=dtype)
    shading, shapes = (F.interpolate(field, size, mode=mode) for field in coarse)
    return 0.15 + 0.3 * shading + 0.4 * (shapes > 0.5)


def noisy(*args, sigma=0.1, **kwargs):
    clean = picture(*args, **kwargs)
    return clean + sigma * torch.randn_like(clean)


def mse(a, b):
    return (a - b).square().mean().item()


@contextmanager
def kernels_run(*operations, allowed=()):
    """Assert that the block runs exactly these kernels; "x backward" is the gradient of "x"."""
    calls, load = Counter(), registry._load

    def counted(name, function):
        def call(*args):
            calls[name] += 1
            return function(*args)

        return call

    def load_counted(operation, device):
        if (kernel := load(operation, device)) is None:
            return None
        rule = kernel.rule and kernel.rule._replace(
            forward=counted(operation, kernel.rule.forward),
            backward=counted(f"{operation} backward", kernel.rule.backward),
        )
        return registry.Kernel(counted(operation, kernel.run), rule)

    with mock.patch.object(registry, "_load", load_counted):
        yield
    assert set(calls) - set(allowed) == set(operations)


def kernels_of(backend, *operations):
    """As `kernels_run`, but the torch backend must run none."""
    return kernels_run(*operations * (backend != "torch"))


def python(*args, cwd=None, timeout=240, **env):
    """Run a fresh interpreter, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, args)],
        env=os.environ | env,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def torchrun(*args):
    """Run two ranks on this machine, and return what they printed."""
    options = ["--nproc-per-node=2", "--nnodes=1", "--local-addr=127.0.0.1"]
    options += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    return python("-m", "torch.distributed.run", *options, *args, GLOO_SOCKET_IFNAME="lo")
