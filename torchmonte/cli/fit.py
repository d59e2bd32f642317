"""`torchmonte fit`."""

import copy
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from .options import DEVICE_HELP, NOISE_HELP, number

# Fitting needs a fixed number of steps to give each its own values.
UNROLLED_STEPS = 8


def _build(method: str, learn: list[str] | None, steps: int | None, per_step: bool) -> Any:
    from ..data.methods import PRESETS, resolve
    from ..learned import LearnedMONTE

    names = [name.strip() for entry in learn or [] for name in entry.split(",")]
    if (preset := PRESETS.get(method.lower())) is not None:
        steps = steps or preset().steps or UNROLLED_STEPS
        return preset(steps=steps, learnable=names or True, per_step=per_step)
    if method.lower() == "auto":
        raise ValueError("auto stands for two models; pass --method fast, or --method volume")
    if names or steps or per_step:
        raise ValueError(
            f"{method} has its own parameters; leave out --learn, --steps and --per-step"
        )
    layer = copy.deepcopy(resolve(method))
    return layer.requires_grad_() if isinstance(layer, LearnedMONTE) else layer


def fit(
    output: Annotated[Path, typer.Argument(help="The model file to write, for --method later.")],
    clean: Annotated[
        Path | None,
        typer.Option(help="A folder of clean images, or of second exposures of the noisy ones."),
    ] = None,
    noisy: Annotated[Path | None, typer.Option(help="A folder of noisy images.")] = None,
    sigma: Annotated[
        float | None,
        typer.Option(
            help="The noise's standard deviation in the files' own levels, such as 25.",
            parser=number,
            metavar="NUMBER",
        ),
    ] = None,
    noise: Annotated[str | None, typer.Option(help=f"The kind of noise: {NOISE_HELP}")] = None,
    method: Annotated[str, typer.Option(help="The method or saved model to start from.")] = "monte",
    learn: Annotated[
        list[str] | None, typer.Option(help="The coefficients to fit, such as chi. By default all.")
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="The scheme's number of steps.")] = None,
    per_step: Annotated[bool, typer.Option("--per-step", help="Fit each step apart.")] = False,
    iterations: Annotated[int, typer.Option(min=1, help="Optimiser steps.")] = 1000,
    batch_size: Annotated[int | None, typer.Option(min=1, help="Patches in each of them.")] = None,
    patch_size: Annotated[int | None, typer.Option(min=1, help="The side of a patch.")] = None,
    lr: Annotated[float | None, typer.Option(help="The peak learning rate.")] = None,
    validation: Annotated[float, typer.Option(help="The share of images to hold out.")] = 0.1,
    grey: Annotated[bool, typer.Option("--grey", help="Convert colour images to grey.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the patches and noise.")] = 0,
    device: Annotated[str | None, typer.Option(help=DEVICE_HELP)] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace OUTPUT and the plot.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help="A picture of the run to write, such as fit.png.")
    ] = None,
    augment: Annotated[
        bool | None, typer.Option(help="Flip and turn patches. By default, where that suits them.")
    ] = None,
) -> None:
    """Fit a method to clean images, to noisy ones, or to pairs. Rerun it to resume."""
    from tqdm.contrib.logging import logging_redirect_tqdm

    from .. import fitting
    from ..core.ranks import Rank, choose_device
    from ..fitting.history import plot_format
    from ..layer import saving

    if clean is None and noisy is None:
        raise ValueError("there are no images to fit on; pass --clean, --noisy, or both")
    if noisy is None and sigma is None and noise is None:
        raise ValueError("--clean alone needs --sigma or --noise, to say what noise to add")
    for path in filter(None, (output, plot)):
        if path.is_dir() or (path.exists() and not overwrite):
            raise ValueError(f"{path} exists; name another file, or pass --overwrite")
    if plot is not None:
        plot_format(plot)  # fail before any work
        if plot.resolve() == output.resolve():
            raise ValueError("the plot would replace the model; name another file")
    layer, leader = _build(method, learn, steps, per_step), Rank.current().number == 0
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    if leader and checkpoint.exists():
        typer.echo(f"resuming from {checkpoint}")
    with warnings.catch_warnings(), logging_redirect_tqdm():
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"warning: {message}", err=True)
        history = fitting.fit(
            layer,
            clean=clean,
            noisy=noisy,
            sigma=sigma,
            noise=noise,
            iterations=iterations,
            batch_size=batch_size,
            patch_size=patch_size or "auto",
            lr=lr,
            validation=validation,
            grey=grey,
            seed=seed,
            checkpoint=checkpoint,
            device=choose_device(device),
            augment=augment,
        )
    if leader:
        saving.save(layer, output)
        checkpoint.unlink()
        typer.echo(repr(layer))
        typer.echo(f"wrote {output}")
        if plot is not None:
            history.plot(plot)
            typer.echo(f"wrote {plot}")
