"""Write new pixels under a DICOM file's header, as an image derived from that file."""

import copy
import hashlib
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchmonte.files import recipes
from torchmonte.files.dicom.pixels import pydicom
from torchmonte.files.picture import Picture, damaged

_LONGEST_DESCRIPTION = 1024
_STALE = {
    "the smallest and largest pixel values": (
        *(f"{end}ImagePixelValue{of}" for end in ("Smallest", "Largest") for of in ("", "InPlane")),
        "SmallestPixelValueInSeries",
        "LargestPixelValueInSeries",
    ),
    "the histogram": ("HistogramSequence",),
    "the icon": ("IconImageSequence",),
    "the digital signatures": ("DigitalSignaturesSequence", "MACParametersSequence"),
}
_OF_FRAGMENTS = (
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
_PALETTE_TAGS = slice(0x00281100, 0x00281300)
_OF_INDICES = ("PixelPaddingValue", "PixelPaddingRangeLimit", "WindowCenter", "WindowWidth")
_UID = re.compile(r"[012](\.(0|[1-9]\d*))+")
# Of the pulse sequence and the gating. Validators allow them only in an original enhanced image.
_OF_ACQUISITION = (
    *("PulseSequenceName", "MRAcquisitionType", "EchoPulseSequence", "MultipleSpinEcho"),
    *("MultiPlanarExcitation", "PhaseContrast", "VelocityEncodingAcquisitionSequence"),
    *("TimeOfFlightContrast", "ArterialSpinLabelingContrast", "SteadyStatePulseSequence"),
    *("EchoPlanarPulseSequence", "SaturationRecovery", "SpectrallySelectedSuppression"),
    *("OversamplingPhase", "GeometryOfKSpaceTraversal", "RectilinearPhaseEncodeReordering"),
    *("SegmentedKSpaceTraversal", "CoverageOfKSpace", "NumberOfKSpaceTrajectories"),
    *("BulkMotionCompensationTechnique", "BulkMotionSignalSource"),
    *("CardiacRRIntervalSpecified", "IntervalsAcquired", "IntervalsRejected"),
)
_FLOAT_FORMS = {"FloatPixelData": "OF", "DoubleFloatPixelData": "OD"}


def write(picture: Picture, path: Path) -> list[str]:
    (stack,), native = picture.stacks, picture.native
    if stack.colour.dtype != native.dtype:
        raise ValueError(
            f"this DICOM file holds {native.dtype}, not {stack.colour.dtype}; "
            "choose --format tif, or leave out --dtype"
        )
    dataset = copy.deepcopy(native.dataset)
    notes = [f"not kept: {what}" for what, names in _STALE.items() if _remove(dataset, names)]
    if any(dataset.preamble or b""):  # a TIFF header there points at the old pixels
        notes.append("not kept: the preamble, by which other programs may have opened the file")
    dataset.preamble = bytes(128)
    if picture.is_filled and stack.nodata is None:
        prefix = native.element.removesuffix("Data")
        _remove(dataset, (f"{prefix}PaddingValue", f"{prefix}PaddingRangeLimit"))
    _uncompress(dataset, notes)
    pixels = stack.pixels()
    if stack.space == "rgb":
        _declare_rgb(dataset, pixels.dtype, notes)
    data = _encode(pixels, dataset)
    form = _FLOAT_FORMS.get(native.element, "OW" if dataset.BitsAllocated > 8 else "OB")
    dataset.add_new(native.element, form, data + bytes(len(data) % 2))
    _mark_as_derived(dataset, hashlib.sha256(data).hexdigest(), picture.recipe, notes)
    earlier = dataset.get("DerivationDescription") or ""
    room = _LONGEST_DESCRIPTION - len(earlier.encode(errors="replace")) - len("; ")
    added = recipes.fitted([" ".join(picture.new_recipes) or recipes.OPENING], room, 1, notes)
    dataset.DerivationDescription = "; ".join(filter(None, (earlier, *added)))
    syntax = dataset.file_meta.TransferSyntaxUID
    is_complete = bool(dataset.get("SOPClassUID"))
    with path.open("wb") as file, _in_one_line():
        pydicom().dcmwrite(
            file,
            dataset,
            implicit_vr=syntax.is_implicit_VR,
            little_endian=syntax.is_little_endian,
            enforce_file_format=is_complete,
        )
    return notes


@contextmanager
def _in_one_line() -> Iterator[None]:
    """pydicom parses most elements only to write them, and puts a traceback into its message."""
    try:
        yield
    except Exception as error:
        cause: BaseException = error
        while str(cause).startswith("With tag") and cause.__cause__:
            cause = cause.__cause__
        if isinstance(cause, MemoryError) or getattr(cause, "errno", None):
            raise cause from None
        raise ValueError(damaged("DICOM", cause)) from error


def _remove(dataset: Any, names: tuple[str, ...]) -> bool:
    present = [name for name in names if name in dataset]
    for name in present:
        del dataset[name]
    return bool(present)


def _uncompress(dataset: Any, notes: list[str]) -> None:
    uid, syntax = pydicom().uid, dataset.file_meta.TransferSyntaxUID
    if not syntax.is_compressed:
        return
    notes.append(f"the pixels are written uncompressed, not as {syntax.name}")
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    _remove(dataset, _OF_FRAGMENTS)


def _declare_rgb(dataset: Any, dtype: np.dtype, notes: list[str]) -> None:
    if dataset.SamplesPerPixel == 1:
        del dataset[_PALETTE_TAGS]
        _remove(dataset, _OF_INDICES)
        bits = 8 * dtype.itemsize
        dataset.SamplesPerPixel, dataset.PixelRepresentation = 3, 0
        dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = bits, bits, bits - 1
    elif dataset.PhotometricInterpretation != "RGB":
        notes.append(f"{dataset.PhotometricInterpretation} colour is written as RGB")
    dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0


def _encode(pixels: np.ndarray, dataset: Any) -> bytes:
    if dataset.BitsAllocated == 1:
        return np.packbits(pixels, bitorder="little").tobytes()
    is_little = dataset.file_meta.TransferSyntaxUID.is_little_endian
    return pixels.astype(pixels.dtype.newbyteorder("<" if is_little else ">")).tobytes()


def _mark_as_derived(dataset: Any, digest: str, recipe: str, notes: list[str]) -> None:
    _set_acquisition_aside(dataset, notes)
    dataset.ImageType = _derived(dataset.get("ImageType"))
    for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        for groups in dataset.get(name) or ():
            for tag in list(groups.keys()):
                if not tag.is_private and groups[tag].keyword.endswith("FrameTypeSequence"):
                    for item in groups[tag].value:
                        item.FrameType = _derived(item.get("FrameType"))
    source = dataset.get("SOPInstanceUID") or ""
    if _UID.fullmatch(source) and dataset.get("SOPClassUID"):
        reference = pydicom().Dataset()
        reference.ReferencedSOPClassUID = dataset.SOPClassUID
        reference.ReferencedSOPInstanceUID = source
        dataset.SourceImageSequence = [reference]
    dataset.SOPInstanceUID = _uid("instance", source, recipe, digest)
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    dataset.SeriesInstanceUID = _uid("series", dataset.get("SeriesInstanceUID") or source, recipe)


def _set_acquisition_aside(dataset: Any, notes: list[str]) -> None:
    """Into the sequence that DICOM has for attributes that were removed."""
    names = [name for name in _OF_ACQUISITION if name in dataset]
    if "Enhanced" not in getattr(dataset.get("SOPClassUID"), "name", "") or not names:
        return
    removed, record = pydicom().Dataset(), pydicom().Dataset()
    for name in names:
        removed.add(dataset[name])
        del dataset[name]
    # The image's own date stands in for the present, so that equal runs give equal files.
    record.AttributeModificationDateTime = dataset.get("ContentDate") or "19000101"
    record.ModifyingSystem, record.ReasonForTheAttributeModification = "torchmonte", "COERCE"
    record.SourceOfPreviousValues, record.ModifiedAttributesSequence = "", [removed]
    dataset.OriginalAttributesSequence = [*dataset.get("OriginalAttributesSequence", ()), record]
    notes.append("details of the acquisition move to the Original Attributes Sequence")


def _derived(kind: Any) -> list[str]:
    rest = [] if isinstance(kind, str) else list(kind or ())[1:]
    return ["DERIVED", *(rest or ["SECONDARY"])]


def _uid(*parts: str) -> str:
    """A UID that depends only on `parts`, so that slices done apart still form one series."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, '/'.join(('torchmonte', *parts))).int}"
