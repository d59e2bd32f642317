"""The `torchmonte` command."""

import sys

import typer

from ..storage.text import printable
from . import terminal
from .check import check
from .demo import demo
from .denoise import denoise
from .evaluate import evaluate
from .export import export
from .fit import fit

app = typer.Typer(
    help="Differentiable PDE image denoising.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (demo, denoise, fit, evaluate, export, check):
    app.command()(command)


def main() -> None:
    terminal.print_any_text()
    terminal.end_with_the_launcher()
    try:
        app(prog_name="torchmonte")
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {printable(error)}", file=sys.stderr)
        sys.exit(1)
