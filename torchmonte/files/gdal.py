"""GDAL's conventions, which are the same in a TIFF file's tags and in an .aux.xml file."""

import math
import re

import numpy as np

from torchmonte.files.nodata import NAN, Nodata
from torchmonte.files.picture import Scaling

# Programs print the ends of the float range with six digits or more, and store them exactly.
_NEARLY = 1 - 1e-5
_STATISTICS = re.compile(
    rb'\s*<(Item|MDI) [^>]*"STATISTICS_\w+"[^>]*>[^<]*</\1>|\s*<Histograms>.*?</Histograms>', re.S
)
_CODING = re.compile(rb'\s*<Item [^>]*domain="IMAGE_STRUCTURE"[^>]*>[^<]*</Item>')
_CATEGORIES = re.compile(rb'<CategoryNames>|tableType="thematic"|"LAYER_TYPE"[^>]*>thematic<')
_SCALING = re.compile(r'<Item [^>]*sample="(\d+)" role="(scale|offset)"[^>]*>([^<]+)<')


def nodata_of(text: str, dtype: np.dtype) -> Nodata | None:
    text = text.strip("\0 \t\r\n").lower().replace(",", ".")
    if "nan" in text or "#ind" in text:  # old Windows programs print 1.#QNAN and -1.#IND
        return NAN if dtype.kind == "f" else None
    if "inf" in text:
        return Nodata.of(-math.inf if text.startswith("-") else math.inf, dtype)
    try:
        value = int(text) if text.lstrip("-").isdigit() else float(text)
    except ValueError:
        return None
    if dtype.kind == "f":
        top = float(np.finfo(dtype).max)
        near = float(dtype.type(top * _NEARLY))
        if abs(value) >= near:
            return Nodata(-top, -near) if value < 0 else Nodata(near, top)
    return Nodata.of(value, dtype)


def scaling_of(xml: str, channels: int) -> Scaling | None:
    factors = {"scale": np.ones((channels, 1, 1)), "offset": np.zeros((channels, 1, 1))}
    for band, role, text in _SCALING.findall(xml):
        if int(band) < channels:
            factors[role][int(band)] = float(text)
    return Scaling.of(factors["scale"], factors["offset"])


def declares_categories(xml: bytes) -> bool:
    return bool(_CATEGORIES.search(xml))


def without_statistics(xml: bytes) -> bytes:
    return _STATISTICS.sub(b"", xml)


def without_coding(xml: bytes) -> bytes:
    """Without the items that describe the old compression."""
    return _CODING.sub(b"", xml)
