"""`torchmonte evaluate`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .options import DEVICE_HELP, MAX_PIXELS_HELP, NOISE_HELP, number


def evaluate(
    clean: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="A folder of clean images, or one of them.")
    ],
    method: Annotated[
        list[str] | None,
        typer.Option(
            help="A method's name or a saved model's file; repeat it, or separate names by commas. "
            "By default fast and monte."
        ),
    ] = None,
    sigma: Annotated[
        float | None,
        typer.Option(
            help="The noise's standard deviation in the files' own levels. By default 25/255 of "
            "white is added, and the noise of --noisy is estimated.",
            parser=number,
            metavar="NUMBER",
        ),
    ] = None,
    noise: Annotated[str | None, typer.Option(help=f"The noise to add: {NOISE_HELP}")] = None,
    noisy: Annotated[
        Path | None, typer.Option(help="Add no noise: take the files of the same names from here.")
    ] = None,
    blind: Annotated[bool, typer.Option("--blind", help="Let the methods estimate sigma.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the added noise.")] = 0,
    device: Annotated[str | None, typer.Option(help=DEVICE_HELP)] = None,
    max_pixels: Annotated[int | None, typer.Option(min=1, help=MAX_PIXELS_HELP)] = None,
) -> None:
    """Add noise to clean images, and print each method's mean PSNR, SSIM and time."""
    from tqdm import tqdm
    from tqdm.contrib.logging import logging_redirect_tqdm

    from torchmonte import evaluation
    from torchmonte.core.ranks import choose_device
    from torchmonte.data.choices import Choices
    from torchmonte.data.methods import resolve
    from torchmonte.data.stages import denoise_batch
    from torchmonte.files import MAX_PIXELS
    from torchmonte.noise import NoiseModel

    chosen_device = choose_device(device)

    def apply(layer: Any, images: Any, told: Any) -> Any:
        choices = Choices(noise=told) if isinstance(told, NoiseModel) else Choices(told)
        return denoise_batch(images, layer, choices, device=chosen_device).image

    names = [
        name.strip()
        for given in method or ["fast", "monte"]
        for name in ([given] if Path(given).is_file() else given.split(","))
    ]
    with logging_redirect_tqdm():
        result = evaluation.evaluate(
            clean,
            {name: partial(apply, resolve(name, chosen_device)) for name in names},
            evaluation.Noise(sigma, noisy, blind, seed, Choices(sigma, noise).complete_model()),
            max_pixels=max_pixels or MAX_PIXELS,
            progress=partial(tqdm, unit="file", disable=None, leave=False),
        )
    typer.echo(result)
    count = len(result.scores[evaluation.NOISY])
    failures = f"; {len(result.failed):,} failed" if result.failed else ""
    typer.echo(f"Means of {count:,} image{'s' * (count > 1)} on {chosen_device}{failures}")
    if result.failed:
        raise typer.Exit(1)
