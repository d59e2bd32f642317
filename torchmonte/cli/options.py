"""Options that several commands share, and reading numbers as people type them."""

import typer

DEVICE_HELP = "cpu, cuda, cuda:1, mps, ... By default a CUDA GPU if there is one."
MAX_PIXELS_HELP = "Refuse files that declare more pixels than this. By default 4,000,000,000."
NOISE_HELP = (
    "gaussian, poisson, speckle or rician, with any known values in the file's own levels, as in "
    "poisson:gain=2,offset=100 or speckle:looks=4."
)


def number(text: str | float) -> float:
    try:
        return float(text)
    except ValueError:
        hint = "give one number, such as 25 or 0.1"
        whole, comma, fraction = str(text).partition(",")
        top, slash, bottom = str(text).partition("/")
        if comma and whole.isdecimal() and fraction.isdecimal():
            hint = f"did you mean {whole}.{fraction}? Decimals are written with a point"
        elif slash and top.isdecimal() and bottom.isdecimal() and int(bottom):
            hint = f"give {top} for integer files, or {int(top) / int(bottom):.4g} for floats"
        raise typer.BadParameter(f"{text!r} is not a number; {hint}") from None


def numbers(text: str | None) -> tuple[float, ...] | None:
    """A list such as 3,1,1 or 3x1x1."""
    return None if text is None else tuple(map(number, text.replace("x", ",").split(",")))
