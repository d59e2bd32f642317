"""Decode the frames of a DICOM data set."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import imagecodecs
import numpy as np

from torchmonte.files import jpeg, optional
from torchmonte.files.picture import DEFLATE_RATIO, JPEG_RATIO

ELEMENTS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")

_END_OF_IMAGE = b"\xff\xd9"


def pydicom() -> Any:
    return optional.library("pydicom", "DICOM", "dicom")


def frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def is_encapsulated(dataset: Any) -> bool:
    syntax = dataset.file_meta.TransferSyntaxUID
    return not syntax.is_transfer_syntax or bool(syntax.is_compressed)


def greatest_ratio(dataset: Any) -> float:
    """How many times the size of its file the decoded pixels can be."""
    uid, syntax = pydicom().uid, dataset.file_meta.TransferSyntaxUID
    ratios = {uid.RLELossless: 64, uid.JPEGBaseline8Bit: JPEG_RATIO}
    if is_encapsulated(dataset):
        return ratios.get(syntax, math.inf)
    packing = 8 if dataset.BitsAllocated == 1 else 1.5 if dataset.SamplesPerPixel == 3 else 1
    return packing * (DEFLATE_RATIO if syntax.is_deflated else 1)


def lossy_method(dataset: Any) -> str | None:
    """DICOM's name for the coding, if that lost anything. Some syntaxes may or may not."""
    uid, syntax = pydicom().uid, dataset.file_meta.TransferSyntaxUID
    if syntax in (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit):
        return "ISO_10918_1"
    if syntax not in (uid.JPEGLSNearLossless, uid.JPEG2000, uid.HTJ2K):
        return None
    frame = next(_frames(dataset))
    if syntax == uid.JPEGLSNearLossless:  # the scan's header gives the error allowed
        scan = frame[frame.find(b"\xff\xda") :]
        return "ISO_14495_1" if scan[5 + 2 * scan[4]] else None
    is_reversible = frame[frame.find(b"\xff\x52") + 13]  # the wavelet, in the coding style
    return None if is_reversible else "ISO_15444_1" if syntax == uid.JPEG2000 else "ISO_15444_15"


def _frames(dataset: Any) -> Any:
    count = frame_count(dataset)
    return pydicom().encaps.generate_frames(dataset.PixelData, number_of_frames=count)


def decode(dataset: Any) -> np.ndarray:
    """The stored values as (frames, H, W, samples), with YBR turned into RGB."""
    syntax = dataset.file_meta.TransferSyntaxUID
    shape = (-1, dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    if codec := _own_codec(dataset):
        pixels = _decode_frames(dataset, codec).reshape(shape)
    elif _is_decodable(syntax):
        for frame in _frames(dataset) if syntax == pydicom().uid.JPEGBaseline8Bit else ():
            jpeg.check_complete(frame)
        pixels = pydicom().pixels.pixel_array(dataset).reshape(shape)
    else:
        raise NotImplementedError(
            f"its pixels are coded as {syntax.name}, which cannot be decoded here; "
            "save it uncompressed, for example with gdcmconv --raw"
        )
    if len(pixels) != frame_count(dataset):
        raise ValueError(f"it declares {frame_count(dataset)} frames and holds {len(pixels)}")
    if "PixelData" not in dataset:
        return pixels.astype(pixels.dtype.newbyteorder("="))
    return pixels.astype(_integers(dataset))


def _integers(dataset: Any) -> np.dtype:
    kind = "i" if dataset.PixelRepresentation else "u"
    return np.dtype(f"{kind}{max(1, dataset.BitsAllocated // 8)}")


def _is_decodable(syntax: Any) -> bool:
    try:
        return pydicom().pixels.get_decoder(syntax).is_available
    except NotImplementedError:
        return False


def _own_codec(dataset: Any) -> Callable[[bytes], np.ndarray] | None:
    """imagecodecs' decoder, for what pydicom decodes only in part or with further packages."""
    uid, syntax = pydicom().uid, dataset.file_meta.TransferSyntaxUID
    if syntax in uid.JPEGLSTransferSyntaxes:
        return imagecodecs.jpegls_decode
    if syntax in uid.JPEG2000TransferSyntaxes:
        return imagecodecs.jpeg2k_decode
    if syntax in (uid.JPEGLossless, uid.JPEGLosslessSV1) or (
        syntax == uid.JPEGExtended12Bit and dataset.BitsStored > 8
    ):
        # The same space on both sides keeps the decoder from guessing at a conversion.
        space = "RGB" if dataset.SamplesPerPixel == 3 else None
        return partial(imagecodecs.jpeg_decode, colorspace=space, outcolorspace=space)
    return None


def _decode_frames(dataset: Any, codec: Callable[[bytes], np.ndarray]) -> np.ndarray:
    frames = []
    for data in _frames(dataset):
        if _END_OF_IMAGE not in data:  # decoders would make the rest up
            raise ValueError("a frame ends too early")
        frame = codec(data)
        is_planar = frame.shape == (3, dataset.Rows, dataset.Columns) != (3, 3, 3)
        frames.append(np.moveaxis(frame, 0, -1) if is_planar else frame)
    pixels = np.stack(frames).astype(_integers(dataset))
    if dataset.PixelRepresentation:  # JPEG knows no sign, so the highest stored bit is extended
        unused = 8 * pixels.itemsize - dataset.BitsStored
        pixels = pixels << unused >> unused
    if dataset.PhotometricInterpretation in ("YBR_FULL", "YBR_FULL_422"):
        pixels = pydicom().pixels.convert_color_space(pixels, "YBR_FULL", "RGB")
    return pixels
