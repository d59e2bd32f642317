"""`torchmonte check`."""

from typing import Annotated

import typer

from .options import DEVICE_HELP


def check(
    device: Annotated[str | None, typer.Option(help=DEVICE_HELP)] = None,
    size: Annotated[int, typer.Option(min=32, help="The side of the test images.")] = 512,
    only: Annotated[str, typer.Option(help="Run the cases whose names hold this text.")] = "",
) -> None:
    """Compare every kernel with plain torch on this machine, and print the times of both.

    The exit status is 1 if any kernel disagrees or cannot run. The first run also compiles them,
    for later commands too: --only denoise does so for the default method.
    """
    import torch

    from torchmonte.core.ranks import choose_device
    from torchmonte.deployment.check import check_kernels
    from torchmonte.kernels import self_check

    chosen, findings = choose_device(device), []
    name = torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else chosen
    typer.echo(f"torch {torch.__version__} on {name}")
    typer.echo(f"{'':34}{'difference':>10}{'ms':>10}{'torch, ms':>11}  kernels")
    for finding in check_kernels(chosen, size, only):
        findings.append(finding)
        times = f"{finding.milliseconds:10.2f}{finding.plain_milliseconds:11.2f}"
        kernels = (", ".join(finding.kernels) or "none") + ("" if finding.agrees else "  WRONG")
        typer.echo(f"{finding.name:34}{finding.difference:10.1e}{times}  {kernels}")
    if not findings:
        raise ValueError(f"no case has {only!r} in its name; leave --only out to see them all")
    if failed := [f.name for f in findings if not f.agrees] + self_check.failures():
        typer.echo(f"These disagree with torch: {'; '.join(failed)}. Use backend='torch' for them.")
    if missing := sorted({kernel for finding in findings for kernel in finding.missing}):
        needs = "Triton, and free memory" if chosen.type == "cuda" else "Numba's compiler"
        typer.echo(
            f"These kernels did not run, so they were not checked: {', '.join(missing)}. "
            f"Plain torch stands in for them. They need {needs}."
        )
    if failed or missing:
        raise typer.Exit(1)
    if any(finding.kernels for finding in findings):
        typer.echo("Every kernel that ran agrees with torch.")
    else:
        typer.echo(f"No kernel ran: there is none for this work on {chosen.type}.")
