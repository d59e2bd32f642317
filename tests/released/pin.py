"""Record what a release promises: its stored layers, their results, and its public interface.

Run it with that release installed, as `python pin.py FOLDER`. The folder then stays for good.
`version-1` was made with commit bc21b19, and `version-2` with commit dcb8496.
"""

import inspect
import json
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import torch
import typer.main

import torchmonte as tm
from torchmonte import equation as eq
from torchmonte.batch import Result, Run, Summary
from torchmonte.cli import app
from torchmonte.learned import PRETRAINED, LearnedVolumeMean, VolumeMONTE

UNROLLED = {"steps": 2, "learnable": True, "per_step": True}


def parts():
    equation = eq.Equation(eq.ABO(coupled=True), eq.LocalEqualizer(), eq.LocalMisfit())
    step = tm.steps.AdditiveSplitting(equation, 0.1)
    return tm.Denoiser(step, 2, learnable=["dt", "alpha"], spacing=(1.5, 0.8))


def automatic():
    """A small stand-in for the layer that `Denoise()` holds."""
    layer = tm.LearnedMONTE((2,), (1,), (1,))
    layer.__class__ = type(tm.transforms.Denoise().layer)
    return layer


BUILDERS = {
    "monte": lambda: tm.MONTE(**UNROLLED),
    "monte-fixed": lambda: tm.MONTE(1.8, windowed=True, tol=0.05, spacing=(2, 1)),
    "aos": lambda: tm.AOS(**UNROLLED),
    "end": lambda: tm.END(speckle=True, learnable=["chi"]),
    "m-itv": lambda: tm.NonflatADI(**UNROLLED),
    "m-abo": lambda: tm.NonflatADI("abo", **UNROLLED),
    "m-heat": lambda: tm.NonflatADI("heat", **UNROLLED),
    "perona-malik": lambda: tm.PeronaMalik(exponential=True, **UNROLLED),
    "tv": lambda: tm.TV(**UNROLLED),
    "tv-flat": lambda: tm.TV(2.0, 0.1, dt=0.01, **UNROLLED),
    "hyperbolic": lambda: tm.Hyperbolic(**UNROLLED),
    "hyperbolic-4": lambda: tm.Hyperbolic(form="fourth-order", border="zero", **UNROLLED),
    "parts": parts,
    "learned": lambda: tm.LearnedMONTE((4, 2), (1, 1), (1, 2), tile=100),
    "learned-step": lambda: tm.Denoiser(tm.steps.LearnedMean((2,), (1,), (1,)), 1),
    # Since version 2.
    "learned-colour": lambda: tm.LearnedMONTE(
        (2,), (1,), (1, 2), colour_widths=(3,), chroma_dilations=(2, 3), tile=None
    ),
    "auto": automatic,
    "volume": lambda: VolumeMONTE((4, 2), (1, 1), (1, 2), tile=100),
    "volume-step": lambda: tm.Denoiser(LearnedVolumeMean((2,), (1,), (1,)), 1),
}
NOISE_MODELS = {
    "gaussian": lambda: tm.noise.Gaussian(0.1),
    "poisson": lambda: tm.noise.PoissonGaussian(0.01, 0.02, 0.1),
    "speckle": lambda: tm.noise.Speckle(9),
    "rician": lambda: tm.noise.Rician(0.1),
}


def image():
    return torch.arange(3 * 6 * 7.0).square().sin().reshape(1, 3, 6, 7) * 0.3 + 0.5


def volume():
    return image()[:, None]


def results(layer):
    with torch.no_grad():
        if isinstance(layer.step, LearnedVolumeMean):
            return torch.cat([layer(volume(), 0.1), layer(volume(), 0.2, spacing=(2, 1, 1))], 1)
        return torch.cat([layer(image(), 0.1), layer(image()[:, :1], 0.2)], 1)


def fit_a_little(checkpoint):
    layer = tm.MONTE(steps=2, learnable=["eta1"])
    options = {"sigma": 0.1, "iterations": 3, "progress": False, "checkpoint": checkpoint}
    return tm.fit(layer, clean=image(), **options)


def fit_to_interrupt(checkpoint, calls_allowed=None):
    """The layer and its history after six iterations, unless it is stopped before."""
    layer, calls = tm.MONTE(steps=2, learnable=["eta1", "q"], per_step=True), []

    def count(*_):
        calls.append(None)
        if calls_allowed is not None and len(calls) > calls_allowed:
            raise KeyboardInterrupt

    layer.register_forward_pre_hook(count)
    options = {"sigma": 0.1, "iterations": 6, "progress": False, "checkpoint": checkpoint}
    history = tm.fit(layer, clean=image(), **options)
    return {"loss": torch.tensor(history.loss), **layer.state_dict()}, len(calls)


def shipped_shapes():
    """The keys and shapes in the `state_dict` of each shipped model."""
    states = {name: tm.LearnedMONTE.pretrained(name).state_dict() for name in PRETRAINED}
    return {name: {k: list(t.shape) for k, t in state.items()} for name, state in states.items()}


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Every exported function and constructor, and the methods that the manual names."""
    methods = "forward", "evolve", "pretrained", "start", "advanced", "weights", "finish", "close"
    methods += "sigma_at", "sigma_for", "mean_at", "as_added", "mapped"
    found = {"Run": Run, "Result": Result, "Summary": Summary}
    for prefix, module in (
        ("", tm),
        ("equation.", tm.equation),
        ("steps.", tm.steps),
        ("transforms.", tm.transforms),
        ("noise.", tm.noise),
        ("learned.", tm.learned),
    ):
        found |= {prefix + name: getattr(module, name) for name in module.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind):
            found |= {f"{name}.{m}": getattr(kind, m) for m in methods if hasattr(kind, m)}
    del found["Run"]  # users are handed one, and never build it
    found.pop("ResultWarning", None)  # it has no signature of its own
    return {name: _parameters(value) for name, value in found.items() if callable(value)}


def flags():
    return {
        name: [
            [p.opts[0] if p.param_type_name == "option" else "ARGUMENT", p.required, str(p.default)]
            for p in command.params
        ]
        for name, command in typer.main.get_command(app).commands.items()
    }


def main(folder):
    folder.mkdir()
    torch.manual_seed(0)
    outputs, states, layers = {}, {}, {}
    for name, build in BUILDERS.items():
        layers[name] = layer = build()
        for parameter in layer.parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)
        tm.save(layer, folder / f"{name}.safetensors")
        states[name], outputs[name] = layer.state_dict(), results(layer)
    layers["transform"] = tm.transforms.Denoise(layers["monte"], 0.1)
    outputs["transform"] = layers["transform"](image())
    for name, build in NOISE_MODELS.items():
        options = {"noise": build(), "strength": 1.5, "rgb": False, "mask": image()[0, 0] > 0.3}
        layers[name] = tm.transforms.Denoise(layers["auto"], spacing=(2, 1), **options)
        outputs[name] = layers[name](image())
    run = tm.denoise_all(torch.utils.data.TensorDataset(image()), sigma=0.1, method="monte")
    layers["result"], layers["summary"] = next(run), run.finish()
    outputs["uninterrupted fit"], _ = fit_to_interrupt(None)
    every_iteration = mock.patch("torchmonte.fitting.loop.SECONDS_BETWEEN_CHECKPOINTS", 0)
    with every_iteration, suppress(KeyboardInterrupt):
        fit_to_interrupt(folder / "unfinished.checkpoint", calls_allowed=2)
    layers["state"] = tm.State.start(image(), 0.1)
    layers["evolution"] = tm.MONTE(steps=1).evolve(image(), 0.1)
    layers["history"] = fit_a_little(folder / "fit.checkpoint")
    for name, contents in (("pickles", layers), ("state-dicts", states), ("outputs", outputs)):
        torch.save(contents, folder / f"{name}.pt")
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in (
            ("signatures", signatures()),
            ("flags", flags()),
            ("shipped", shipped_shapes()),
        )
    )
    (folder / "interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
