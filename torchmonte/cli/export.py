"""`torchmonte export`."""

import logging
import warnings
from pathlib import Path
from typing import Annotated

import typer


def export(
    model: Annotated[str, typer.Argument(help="A method's name, or a saved model's file.")],
    output: Annotated[Path, typer.Argument(help="The .onnx file to write.")],
    channels: Annotated[int, typer.Option(min=1, help="1 for grey, 3 for colour.")] = 1,
    estimate: Annotated[
        bool, typer.Option("--estimate", help="Estimate the noise in the file; take no sigma.")
    ] = False,
    steps: Annotated[
        int | None,
        typer.Option(min=1, help="For a method that stops by a tolerance. By default 8."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace OUTPUT.")] = False,
) -> None:
    """Write a method as an ONNX file for any batch, height and width."""
    from torchmonte.deployment.onnx import export_onnx

    if output.is_dir() or (output.exists() and not overwrite):
        raise ValueError(f"{output} exists; name another file, or pass --overwrite")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # the exporter's own, of torch's internals
        export_onnx(model, output, channels=channels, estimate=estimate, steps=steps)
    inputs = f"image (B, {channels}, H, W)" + ("" if estimate else " and sigma (B,)")
    typer.echo(f"Wrote {output}, which takes {inputs} in float32")
