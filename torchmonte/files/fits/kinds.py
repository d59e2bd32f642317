"""Which arrays of a FITS file are known to be pictures of intensities.

Pipelines store flags, errors, weights and distortions as images too, under any name. So a picture
has to show that it is one: by being the primary array, by its name, or by its class or unit.
"""

import re
from typing import Any

from torchmonte.files.fits.units import astropy_fits

# Whole names of pictures: the usual words, detectors and their parts, and filters.
_PICTURE = re.compile(
    r"(PRIMARY|SCI(ENCE)?|(COMPRESSED_|RAW_?|SKY_?)?IM(AGE|G)?|DATA|FLUX|INTENSITY|SIGNAL|COUNTS"
    r"|RATE|CUBE|MOSAIC|FRAME|CCD|CHIP|DET(ECTOR)?|AMP|SEGMENT|QUAD(RANT)?|EXT(ENSION)?|XY|OTA|WIN"
    r"|F?[NSQ]\d+|F\d{3,4}(W|M|N|LP)|[UBVRGIZYJHKL]|KS|RED|GREEN|BLUE|HA(LPHA)?)"
    r"([._ -]?\d+[A-D]?)*([._ -](SCI|DATA|IMAGE|FLUX|(INT|CHIP|DET|AMP|OUT)\d*|[A-H]))*"
)
# Words that make an array something else, whatever speaks for it.
_NO_PICTURE = re.compile(
    r"(^|[._ -])(ERR(S|OR|ORS)?|UNC(ERT(AINTY)?)?|SIGMA|STD(DEV)?|STAT|I?VAR(IANCE)?|INVVAR|RMS"
    r"|NOISE|WHT|WGT|WEIGHTS?|WT?MAP|DQ(MASK)?|(GROUP|PIXEL)DQ|QUAL(ITY)?|FLA?GS?|MA?SK|BPM"
    r"|BITS?(MASK)?|BAD_?PIX(ELS)?|SEG(MAP)?|CON|CTX|SAMP|TIME|EXP(MAP|OSURE)?|COV(ERAGE)?|AREA"
    r"|APERTURE|PSF|WAVE(LENGTH)?|WCSDVARR|D2IMARR)($|[._ \d-])"
)
_NAMING = ("EXTNAME", "EXTTYPE", "HDUCLAS2", "PRODTYPE", "BUNIT")
_INTENSITY = re.compile(r"ADU|COUNT|\bCTS?\b|\bDN\b|ELECTRON|^E-?\b|PHOTON|JY|ERG|MAGG|NMGY")


def is_image(unit: Any) -> bool:
    is_array = unit.is_image and not isinstance(unit, astropy_fits().GroupsHDU)
    return is_array and len(unit.shape) >= 2 and min(unit.shape) > 0


def _text(unit: Any, key: str) -> str:
    return str(unit.header.get(key) or "").strip().upper()


def picture_indices(units: Any) -> list[int]:
    images = {
        index: unit
        for index, unit in enumerate(units)
        if is_image(unit) and not any(_NO_PICTURE.search(_text(unit, key)) for key in _NAMING)
    }
    # A compressed primary array lives in the first extension, and astropy names it if need be.
    unnamed = [k for k, unit in images.items() if k and unit.name in ("", "COMPRESSED_IMAGE")]
    declared = [
        index
        for index, unit in images.items()
        if index == 0
        or _text(unit, "HDUCLAS2") == "DATA"
        or _text(unit, "EXTTYPE") == "IMAGE"
        or (index not in unnamed and _PICTURE.fullmatch(unit.name.upper()))
    ]
    if declared:
        return declared
    # With nothing better, the first array that could be the picture is, with those just like it.
    likely = [k for k, u in images.items() if k in unnamed or _INTENSITY.search(_text(u, "BUNIT"))]
    kinds = [(_text(images[k], "BITPIX"), _text(images[k], "BUNIT")) for k in likely]
    return likely if len(set(kinds)) == 1 else likely[:1]
