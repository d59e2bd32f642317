"""`torchmonte demo`."""

from functools import partial
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

DEFAULT_NAME = "torchmonte-demo"


def _free_name() -> Path:
    names = (Path(f"{DEFAULT_NAME}{f'-{k}' if k > 1 else ''}.png") for k in count(1))
    return next(name for name in names if not name.exists())


def demo(
    output: Annotated[
        Path | None, typer.Argument(help=f"The picture to write. By default {DEFAULT_NAME}.png.")
    ] = None,
    sigma: Annotated[float, typer.Option(min=0.1, help="The noise to add, out of 255.")] = 25,
    method: Annotated[str, typer.Option(help="A method's name or a saved model's file.")] = "fast",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace OUTPUT.")] = False,
) -> None:
    """Add noise to a generated picture, denoise it, and write the two side by side."""
    import torch
    from PIL import Image, ImageDraw

    from ..data.arrays import denoise
    from ..evaluation.metrics import psnr
    from ..kernels import compiling
    from ..storage.atomic import atomic_write
    from .scene import landscape

    output = output or _free_name()
    if output.exists() and not overwrite:
        raise ValueError(f"{output} exists; name another file, or pass --overwrite")
    if (kind := Image.registered_extensions().get(output.suffix.lower())) not in Image.SAVE:
        raise ValueError(f"cannot tell an image format from the name {output}; end it in .png")
    clean = landscape()
    noisy = clean + sigma / 255 * torch.randn(
        clean.shape, generator=torch.Generator().manual_seed(0)
    )
    result = compiling.if_it_pays(partial(denoise, noisy, sigma / 255, method))
    panels = {"noisy": noisy, "denoised": result}
    pixels = torch.cat(list(panels.values()), 3)[0].clamp(0, 1).mul(255).round().byte()
    picture = Image.fromarray(pixels.permute(1, 2, 0).numpy())
    for k, (name, image) in enumerate(panels.items()):
        label = f"{name}: PSNR {psnr(image, clean).item():.2f} dB"
        typer.echo(label)
        corner = 10 + k * clean.shape[3], 8
        ImageDraw.Draw(picture).text(
            corner, label, "white", font_size=16, stroke_width=2, stroke_fill="black"
        )
    with atomic_write(output, overwrite=overwrite) as temporary:
        picture.save(temporary, kind)
    typer.echo(f"wrote {output}")
