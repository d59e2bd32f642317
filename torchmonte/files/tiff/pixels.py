"""Decode the samples of TIFF pages, including those that tifffile gets wrong."""

import math

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, TiffPage

from torchmonte.files.nodata import Nodata
from torchmonte.files.picture import DEFLATE_RATIO, JPEG_RATIO

JPEG = {COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY}
# The greatest ratio that each coding can reach. The others have none that is of use.
_RATIOS: dict[int, float] = {
    COMPRESSION.NONE: 1,
    COMPRESSION.PACKBITS: 64,
    COMPRESSION.ADOBE_DEFLATE: DEFLATE_RATIO,
    COMPRESSION.DEFLATE: DEFLATE_RATIO,
    COMPRESSION.LZW: 4096,
    COMPRESSION.LZMA: 8192,
    COMPRESSION.ZSTD: 32768,
    COMPRESSION.JPEG: JPEG_RATIO,
}
_BUFFER = 2**24
# GeoTIFF's and GDAL's tags, whose files may leave out the tiles that hold no data.
_OF_MAPS = (33550, 33922, 34264, 34735, 42112, 42113)


def check_segments(page: TiffPage) -> None:
    """tifffile fills missing strips and tiles with zeros. Only maps and slides leave some out."""
    first = page.parent.pages.first
    may_be_sparse = any(code in first.tags for code in _OF_MAPS) or first.is_svs or first.is_philips
    pairs = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    is_listed = page.compression == COMPRESSION.OJPEG or len(pairs) >= math.prod(page.chunked)
    if not (is_listed and (may_be_sparse or all(map(all, pairs)))) and page.size:
        raise ValueError(f"{'tiles' if page.is_tiled else 'strips'} are missing")


def least_stored(page: TiffPage) -> float:
    """The fewest bytes that the page's strips or tiles can take. Some share theirs with others."""
    counts = page.databytecounts
    distinct = len({start for start, size in zip(page.dataoffsets, counts, strict=False) if size})
    bits = np.min(page.bitspersample) / (3 if page.photometric == PHOTOMETRIC.YCBCR else 1)
    share = (
        distinct / len(counts) if distinct == len(counts) else max(0, distinct - 1) / len(counts)
    )
    return float(share * page.size * bits / 8 / _RATIOS.get(page.compression, math.inf))


def decode(page: TiffPage, nodata: Nodata | None, out: np.ndarray) -> np.ndarray | None:
    """Fill `out`, of the shape `page.shaped`, and give the holes that the coding itself marks."""
    if nodata:
        page.nodata = nodata.low  # for the tiles that a sparse file leaves out
    if page.compression == COMPRESSION.LERC:
        out[...], holes = _decode_lerc(page, nodata)
        return holes
    photometric = page.photometric
    if page.compression in JPEG and page.planarconfig == PLANARCONFIG.SEPARATE:
        page.photometric = PHOTOMETRIC.MINISBLACK  # or the decoder is told that a plane is RGB
    try:
        if isinstance(out, np.memmap) and out.nbytes > _BUFFER:
            samples = page.asarray(out=out, squeeze=False, maxworkers=1, buffersize=_BUFFER)
        else:
            samples = page.asarray(squeeze=False, maxworkers=1)
        if not np.may_share_memory(samples, out):
            out[...] = samples
        return None
    finally:
        page.photometric = photometric


def _decode_lerc(page: TiffPage, nodata: Nodata | None) -> tuple[np.ndarray, np.ndarray | None]:
    """LERC stores NaN as a mask, which tifffile passes over."""
    samples = np.full(page.shaped, page.nodata, page.dtype)
    holes = np.zeros(page.shaped, bool)
    file = page.parent.filehandle
    for index, (start, size) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        if not size:
            continue
        file.seek(start)
        _, (plane, depth, top, left, _), (_, height, width, count) = page.decode(None, index)
        values, valid = imagecodecs.lerc_decode(file.read(size), masks=True)
        if valid is None:
            valid = np.ones(values.shape, bool)
        elif valid.ndim == 3:  # bands with masks of their own come one after the other
            values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
        values = values.reshape(-1, width, count)
        valid = valid.reshape(len(values), width, -1)
        place = np.s_[plane, depth, top : top + height, left : left + width]
        rows, columns, _ = samples[place].shape
        samples[place], holes[place] = values[:rows, :columns], ~valid[:rows, :columns]
    if not holes.any():
        return samples, None
    if samples.dtype.kind == "f":
        samples[holes] = np.nan
    elif nodata and not page.extrasamples:
        samples[holes] = nodata.low
    return samples, holes
