"""`torchmonte denoise`."""

import logging
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

DEVICE_HELP = "cpu, cuda, cuda:1, mps, ... By default a CUDA GPU if there is one."
MAX_PIXELS_HELP = "Refuse files that declare more pixels than this. By default 4,000,000,000."

_INTERRUPTED = 130


def denoise(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="An image, or a folder and all below it.")
    ],
    # A string, because a Path would lose the slash that marks a new folder.
    output: Annotated[str, typer.Argument(metavar="OUTPUT", help="The file or folder to write.")],
    sigma: Annotated[
        float | None,
        typer.Option(
            help="The noise's standard deviation in the file's own levels, such as 25 for 8 bits. "
            "By default it is estimated for each image."
        ),
    ] = None,
    method: Annotated[str, typer.Option(help="A method's name, or a saved model's file.")] = "fast",
    device: Annotated[str | None, typer.Option(help=DEVICE_HELP)] = None,
    volume: Annotated[
        bool, typer.Option("--volume", help="Denoise pages as a volume, not one by one.")
    ] = False,
    format: Annotated[
        str | None,
        typer.Option(help="Write png, jpg, tif, webp, bmp, pnm, npy, nii or nii.gz instead."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace outputs that exist, not skip them.")
    ] = False,
    report: Annotated[
        Path | None, typer.Option(help="Add a line for each file to this JSON Lines file.")
    ] = None,
    memory: Annotated[int, typer.Option(min=1, help="MiB for the images under way.")] = 2048,
    max_pixels: Annotated[int | None, typer.Option(min=1, help=MAX_PIXELS_HELP)] = None,
) -> None:
    """Denoise an image or a folder. Run it again to do what is missing.

    The exit status is 1 if any file failed. Under torchrun, the ranks share the files.
    """
    from tqdm.contrib.logging import tqdm_logging_redirect

    from torchmonte.batch import Summary, denoise_all, ranks
    from torchmonte.files import MAX_PIXELS

    logging.getLogger("tifffile").disabled = True  # errors and notes say the same, with the file
    start = time.monotonic()
    run = denoise_all(
        source,
        output,
        sigma=sigma,
        method=method,
        device=device,
        volume=volume,
        format=format,
        overwrite=overwrite,
        report=report,
        memory=memory << 20,
        max_pixels=max_pixels or MAX_PIXELS,
    )
    rank = ranks.Rank.current()
    hide_bar = rank.number > 0 or not source.is_dir() or None  # None: unless on a terminal
    try:
        with (
            tqdm_logging_redirect(total=run.total, unit="file", disable=hide_bar) as bar,
            closing(run),
        ):
            for result in run:
                bar.update()
                if result.source == source and result.sigma:
                    typer.echo(f"Wrote {result.output} (sigma {_span(result.sigma)})")
    except KeyboardInterrupt:
        typer.echo(f"{run.summary}\nInterrupted. Run it again to do the rest.", err=True)
        raise typer.Exit(_INTERRUPTED) from None
    except OSError:
        typer.echo(run.summary, err=True)
        raise

    # torchrun ends all ranks when one exits with an error, so none exits before all are done.
    summaries = ranks.gather(run.summary)
    summary = sum(summaries, Summary())
    if rank.number == 0 or len(summaries) < rank.size:
        share = f", as rank {rank.number} of {rank.size}" if len(summaries) < rank.size else ""
        typer.echo(f"Finished in {time.monotonic() - start:.1f} s{share}: {summary}")
        if summary.failed:
            raise typer.Exit(1)


def _span(values: tuple[float, ...]) -> str:
    low, high = f"{min(values):.5g}", f"{max(values):.5g}"
    return low if low == high else f"{low} to {high}"
