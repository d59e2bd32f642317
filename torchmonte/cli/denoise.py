"""`torchmonte denoise`."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..storage.text import printable
from .cluster import connected
from .options import DEVICE_HELP, MAX_PIXELS_HELP, NOISE_HELP, number, numbers

if TYPE_CHECKING:
    from torchmonte.batch import Run, Summary

_INTERRUPTED = 130


def denoise(
    # Strings, because a Path would lose the slash that marks a new folder, and make "" into ".".
    sources: Annotated[
        list[str],
        typer.Argument(metavar="INPUT", help="Images, stores, or folders and all below them."),
    ],
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUTPUT", help="The file or folder to write. Several inputs need a folder."
        ),
    ],
    sigma: Annotated[
        float | None,
        typer.Option(
            help="The noise's standard deviation in the file's own levels, such as 25 for 8 bits. "
            "By default it is estimated for each pixel.",
            parser=number,
            metavar="NUMBER",
        ),
    ] = None,
    method: Annotated[
        str,
        typer.Option(
            help="A method's name, or a saved model's file. "
            "auto is fast for images, and volume for volumes."
        ),
    ] = "auto",
    noise: Annotated[
        str | None, typer.Option(help=f"{NOISE_HELP} By default the kind is found out.")
    ] = None,
    strength: Annotated[
        float,
        typer.Option(
            help="Multiply the noise level: above 1 smooths more.", parser=number, metavar="NUMBER"
        ),
    ] = 1.0,
    rgb: Annotated[
        bool | None,
        typer.Option(help="Whether three channels are colour. By default the file says."),
    ] = None,
    mask: Annotated[
        Path | None, typer.Option(help="An image that is 0 where pixels are to be left alone.")
    ] = None,
    despike: Annotated[
        bool, typer.Option("--despike", help="Also replace hot pixels and salt and pepper.")
    ] = False,
    spacing: Annotated[
        str | None, typer.Option(help="The voxel size as z,y,x, in place of the file's own.")
    ] = None,
    dtype: Annotated[
        str | None, typer.Option(help="The result's number type, such as float32.")
    ] = None,
    axes: Annotated[
        str | None,
        typer.Option(
            help="A letter for each axis of a file's array, in place of what the file says: Z, Y "
            "and X for space, T for time, C for channels, bands or directions, N for unrelated "
            "images. TYX also joins a folder of single frames.",
            metavar="LETTERS",
        ),
    ] = None,
    joint: Annotated[
        bool | None,
        typer.Option(
            help="Whether frames, bands and directions inform each other. By default they do "
            "where they share enough."
        ),
    ] = None,
    destripe: Annotated[
        str | None,
        typer.Option(
            help="Remove stripes along the columns or the rows; auto finds out which.",
            metavar="LINES",
        ),
    ] = None,
    fill: Annotated[
        bool,
        typer.Option("--fill", help="Give values to the holes, also to those of --mask."),
    ] = False,
    psf: Annotated[
        Path | None, typer.Option(help="Undo this blur: an image of one point, in its middle.")
    ] = None,
    guide: Annotated[
        Path | None, typer.Option(help="An image of the same size, whose edges are to be followed.")
    ] = None,
    device: Annotated[str | None, typer.Option(help=DEVICE_HELP)] = None,
    volume: Annotated[
        bool,
        typer.Option(
            "--volume",
            help="Denoise a file's pages, or a folder's slices, as a volume, not one by one. "
            "The method auto does that unasked for a file that gives a voxel size.",
        ),
    ] = False,
    dataset: Annotated[
        list[str] | None,
        typer.Option(
            help="The array to denoise in a Zarr store or an HDF5 file that has several. It may "
            "hold *, and may be given more than once.",
            metavar="NAME",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            help="The address of a dask.distributed scheduler, whose workers then denoise stores "
            "and files beyond --memory.",
            metavar="ADDRESS",
        ),
    ] = None,
    format: Annotated[
        str | None,
        typer.Option(
            help="Write png, jpg, tif, webp, bmp, pnm, npy, nii, nii.gz, mrc or fits instead."
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace outputs that exist, not skip them.")
    ] = False,
    report: Annotated[
        Path | None, typer.Option(help="Add a line for each file to this JSON Lines file.")
    ] = None,
    diagnose: Annotated[
        str | None,
        typer.Option(
            help="For each file that is denoised, write a sheet to look at into this folder, with "
            "sigma and what was removed as TIFF files.",
            metavar="FOLDER",
        ),
    ] = None,
    memory: Annotated[int, typer.Option(min=1, help="MiB for the images under way.")] = 2048,
    max_pixels: Annotated[int | None, typer.Option(min=1, help=MAX_PIXELS_HELP)] = None,
) -> None:
    """Denoise images or folders. Run it again to do what is missing.

    The exit status is 1 if any file failed. Under torchrun, the ranks share the files.
    """
    from torchmonte.batch import Summary, denoise_all
    from torchmonte.core import ranks
    from torchmonte.files import MAX_PIXELS
    from torchmonte.kernels import compiling

    from .small_work import is_small

    logging.getLogger("tifffile").disabled = True  # errors and notes say the same, with the file
    start = time.monotonic()
    source = None if sources[1:] else Path(sources[0])
    begin = partial(
        denoise_all,
        sources if source is None else sources[0],
        output,
        sigma=sigma,
        method=method,
        noise=noise,
        strength=strength,
        rgb=rgb,
        mask=mask,
        despike=despike,
        spacing=numbers(spacing),
        dtype=dtype,
        axes=axes,
        joint=joint,
        destripe=_lines(destripe),
        fill=fill,
        psf=psf,
        guide=guide,
        device=device,
        volume=volume,
        dataset=dataset,
        format=format,
        overwrite=overwrite,
        report=report,
        diagnose=diagnose,
        memory=memory << 20,
        max_pixels=max_pixels or MAX_PIXELS,
    )
    rank = ranks.Rank.current()
    work = partial(_carry_out, begin, source, output, scheduler, rank.number > 0)
    own = compiling.if_it_pays(work) if is_small(source, output, memory << 20) else work()

    # torchrun ends all ranks when one exits with an error, so none exits before all are done.
    summaries = ranks.gather(own)
    summary = sum(summaries, Summary())
    # A single file that was skipped has been told exactly what --overwrite would do.
    text = summary.counts() if summary.skipped and source and source.is_file() else summary
    if rank.number == 0 or len(summaries) < rank.size:
        share = f", as rank {rank.number} of {rank.size}" if len(summaries) < rank.size else ""
        typer.echo(f"Finished in {time.monotonic() - start:.1f} s{share}: {text}")
        if summary.failed:
            raise typer.Exit(1)


def _carry_out(
    begin: Callable[[], "Run"], source: Path | None, output: str, scheduler: str | None, quiet: bool
) -> "Summary":
    from tqdm.contrib.logging import tqdm_logging_redirect

    run = begin()
    hide_bar = quiet or run.total == 1 or None  # None: unless on a terminal
    try:
        with (
            closing(run),
            connected(scheduler),
            tqdm_logging_redirect(total=run.total, unit="file", disable=hide_bar) as bar,
        ):
            for result in run:
                bar.update()
                if result.source == source and result.sigma:
                    typer.echo(f"Wrote {printable(result.output)} (sigma {_span(result.sigma)})")
                if result.source == source and result.status == "skipped" and not result.notes:
                    typer.echo(printable(_at_risk(source, result.output, output)))
    except KeyboardInterrupt:
        typer.echo(f"{run.summary}\nInterrupted. Run it again to do the rest.", err=True)
        raise typer.Exit(_INTERRUPTED) from None
    except OSError:
        typer.echo(run.summary, err=True)
        raise
    return run.summary


def _lines(word: str | None) -> Any:
    return False if word is None else word.lower() in ("auto", "true") or word.lower()


def _at_risk(source: Path | None, target: Path | None, output: str) -> str:
    text = f"{target} exists, and --overwrite would replace it with the denoised {source}."
    if Path(output).is_file():  # a pattern that matches two files looks just like this
        text += f" To denoise both, add a folder: torchmonte denoise {source} {output} FOLDER"
    return text


def _span(values: tuple[float, ...]) -> str:
    low, high = f"{min(values):.5g}", f"{max(values):.5g}"
    return low if low == high else f"{low} to {high}"
