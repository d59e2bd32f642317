"""Read a DICOM file into a stack of its frames."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from torchmonte.files import recipes
from torchmonte.files.dicom import geometry
from torchmonte.files.dicom.pixels import (
    ELEMENTS,
    decode,
    frame_count,
    greatest_ratio,
    is_encapsulated,
    lossy_method,
    pydicom,
)
from torchmonte.files.nodata import Nodata
from torchmonte.files.picture import (
    Extent,
    Instrument,
    Metadata,
    NoPicture,
    Picture,
    Slice,
    Stack,
    Volume,
)

_GREY = ("MONOCHROME1", "MONOCHROME2")
_COLOUR = ("RGB", "YBR_FULL", "YBR_FULL_422", "YBR_ICT", "YBR_RCT")
_PALETTE = "PALETTE COLOR"
_PALETTE_TABLES = slice(0x00281201, 0x00281205)
_OF_ITEMS = 0xFFFE
_COUNTING = ("NM", "PT")  # here a palette is for display, and the indices are the measurement


@dataclass(frozen=True)
class DicomHeader:
    """A data set without its pixels, the element that held them, and their type."""

    dataset: Any
    element: str
    dtype: np.dtype


def measure(path: Path) -> Extent:
    dataset = _open(path, stop_before_pixels=True)
    if not dataset.get("Rows") or not dataset.get("BitsAllocated"):
        _refuse_without_image(dataset)
    pixels = frame_count(dataset) * dataset.Rows * dataset.Columns
    if _not_intensities(dataset) and dataset.BitsAllocated == 1 and is_encapsulated(dataset):
        raise NoPicture("this DICOM file is a segmentation")  # whose bits pydicom cannot decode
    itemsize = -(-dataset.BitsAllocated // 8)
    return Extent.of(pixels, dataset.SamplesPerPixel, itemsize, greatest_ratio(dataset))


def as_slice(path: Path) -> Slice | None:
    dataset = _open(path, stop_before_pixels=True)
    is_slice = dataset.get("Rows") and frame_count(dataset) == 1 and not _not_intensities(dataset)
    return geometry.slice_of(dataset) if is_slice else None


def _not_intensities(dataset: Any) -> bool:
    """Segmentations and planned doses are images that were computed, and hold no noise."""
    return dataset.get("Modality") in ("SEG", "RTDOSE") or any(
        name in dataset for name in ("SegmentationType", "DoseGridScaling")
    )


def read(path: Path) -> Picture:
    dataset = _open(path)
    element = next((name for name in ELEMENTS if name in dataset), None)
    if element is None:
        _refuse_without_image(dataset)
    photometric = dataset.PhotometricInterpretation
    _check_supported(dataset)
    pixels, notes = decode(dataset), []
    if (method := lossy_method(dataset)) and dataset.get("LossyImageCompression") != "01":
        # Once it is written uncompressed, its syntax no longer tells.
        dataset.LossyImageCompression = "01"
        if "LossyImageCompressionMethod" not in dataset:
            dataset.LossyImageCompressionMethod = method
            dataset.LossyImageCompressionRatio = f"{pixels.nbytes / len(dataset.PixelData):.4g}"
    del dataset[element]
    is_labels = _not_intensities(dataset)
    stack = Stack.of_pixels(pixels)
    if photometric == _PALETTE and not is_labels and dataset.get("Modality") not in _COUNTING:
        stack = Stack.of_pixels(_expand_palette(pixels[..., 0], dataset))
        notes.append(f"the palette is expanded to {8 * stack.colour.itemsize}-bit RGB")
    else:
        stack = replace(stack, labels=is_labels, limits=_limits(dataset, pixels.dtype))
    stack = geometry.arranged(stack, dataset)
    stack = replace(stack, header=Instrument(str(dataset.get("Modality") or "").strip().upper()))
    if stack.space == "grey":
        stack = _with_meaning(stack, dataset, element, notes)
    extras = ["the DICOM header, with the patient, the position in space and the display window"]
    if photometric == "MONOCHROME1":
        extras.append("MONOCHROME1, by which the lowest value is shown as white")
    if "ModalityLUTSequence" in dataset:
        extras.append("the table that turns the stored levels into real values")
    native = DicomHeader(dataset, element, stack.colour.dtype)
    metadata = Metadata(icc=dataset.get("ICCProfile") or None)
    old = recipes.found_in([str(dataset.get("DerivationDescription"))])
    return Picture("dcm", (stack,), metadata, native, tuple(extras), tuple(notes), old_recipes=old)


def _open(path: Path, **options: Any) -> Any:
    dataset, uid = pydicom().dcmread(path, force=True, **options), pydicom().uid
    if stray := next((tag for tag in dataset.keys() if tag.group == _OF_ITEMS), None):  # noqa: SIM118
        raise ValueError(f"the item tag {stray} stands outside a sequence")
    if not dataset.file_meta.get("TransferSyntaxUID"):
        is_implicit, is_little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if is_implicit else explicit
        )
    # Some files declare explicit types and have none. pydicom must then look them up to write.
    elements = (dataset.get_item(tag) for tag in list(dataset.keys()))
    if any(element.is_raw and element.VR is None for element in elements):
        dataset.set_original_encoding(True, True, dataset.original_character_set)
    return dataset


def _refuse_without_image(dataset: Any) -> NoReturn:
    kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    # A cut within the header can leave half a UID, or one without the next element.
    is_whole = "SOPInstanceUID" in dataset or "DirectoryRecordSequence" in dataset
    if not kind or not is_whole or "Image Storage" in kind.name:
        raise ValueError("its pixels are missing")
    is_index = "DirectoryRecordSequence" in dataset  # of UIDs that the outputs do not have
    raise NoPicture(f"this DICOM file ({kind.name}) holds no image", may_be_copied=not is_index)


def _check_supported(dataset: Any) -> None:
    photometric = dataset.PhotometricInterpretation
    samples = 1 if photometric in (*_GREY, _PALETTE) else 3 if photometric in _COLOUR else None
    if samples != dataset.SamplesPerPixel:
        raise NotImplementedError(
            f"DICOM in {photometric} with {dataset.SamplesPerPixel} samples is not supported; "
            "save it as MONOCHROME2 or RGB"
        )
    if (dataset.get("HighBit") or 0) >= (dataset.get("BitsStored") or 1):
        raise NotImplementedError(
            "its values do not start at the lowest bit, as DICOM now requires; save it again"
        )


def _limits(dataset: Any, dtype: np.dtype) -> tuple[int, int] | None:
    if dtype.kind == "f" or dataset.BitsStored >= 8 * dtype.itemsize:
        return None
    levels = 2**dataset.BitsStored
    return (0, levels - 1) if dtype.kind == "u" else (-levels // 2, levels // 2 - 1)


def _expand_palette(indices: np.ndarray, dataset: Any) -> np.ndarray:
    if not dataset.file_meta.TransferSyntaxUID.is_little_endian:  # pydicom ignores the byte order
        for element in dataset[_PALETTE_TABLES]:
            dataset[element.tag].value = np.frombuffer(element.value, ">u2").astype("<u2").tobytes()
    colours = pydicom().pixels.apply_color_lut(indices, dataset)[..., :3]
    # 8-bit colours are stored times 256 or 257, and most kinds of image allow only 8-bit RGB.
    if colours.itemsize == 2 and not ((colours % 256).any() and (colours % 257).any()):
        return (colours >> 8).astype(np.uint8)
    return colours


def _with_meaning(stack: Stack, dataset: Any, element: str, notes: list[str]) -> Stack:
    frames = len(stack.colour)
    scaling = geometry.scaling_of(dataset, frames)
    if scaling and any(np.ptp(factor) for factor in scaling):
        notes.append("each frame has a scale of its own, so the frames form no volume")
        spacing = stack.volumes[0].spacing
        volumes = tuple(Volume((frame,), spacing) for frame in range(frames))
        stack = replace(stack, volumes=volumes, series=())
    return replace(stack, scaling=scaling, nodata=_padding(dataset, element, stack.colour.dtype))


def _padding(dataset: Any, element: str, dtype: np.dtype) -> Nodata | None:
    prefix = element.removesuffix("Data")
    value, limit = (dataset.get(f"{prefix}Padding{name}") for name in ("Value", "RangeLimit"))
    if value is None:
        return None
    ends = [value, value if limit is None else limit]
    if dtype.kind == "f":
        return Nodata(min(ends), max(ends))
    if dtype.itemsize == 2:  # writers confuse the signed and the unsigned form of these elements
        ends = np.array(ends).astype(dtype).tolist()
    low, high = max(min(ends), np.iinfo(dtype).min), min(max(ends), np.iinfo(dtype).max)
    return Nodata(low, high) if low <= high else None
