"""Decode the samples of TIFF pages, including those that tifffile gets wrong."""

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, TiffPage

from torchmonte.files.nodata import Nodata

JPEG = {COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY}


def decode(page: TiffPage, nodata: Nodata | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The samples in the shape `page.shaped`, and the holes that the compression itself marks."""
    if nodata:
        page.nodata = nodata.low  # for the tiles that a sparse file leaves out
    if page.compression == COMPRESSION.LERC:
        return _decode_lerc(page, nodata)
    photometric = page.photometric
    if page.compression in JPEG and page.planarconfig == PLANARCONFIG.SEPARATE:
        page.photometric = PHOTOMETRIC.MINISBLACK  # or the decoder is told that a plane is RGB
    try:
        return page.asarray(squeeze=False, maxworkers=1), None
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
