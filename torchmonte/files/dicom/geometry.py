"""What a DICOM header says of its frames: where they lie, and what their values stand for."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from torchmonte.files.picture import Array, Scaling, Slice, Stack, Volume
from torchmonte.files.rounds import in_rounds

# Frame Time and its vector, and the time slots and time slices of nuclear medicine.
_OF_TIME = {0x00181063, 0x00181065, 0x00540070, 0x00540100}
_OF_CONTRAST = (
    ("MRDiffusionSequence", "DiffusionBValue"),
    ("MREchoSequence", "EffectiveEchoTime"),
    ("MREchoSequence", "EchoTime"),
)
_NUMBERS = ("TemporalPositionIdentifier", "InstanceNumber")


def scaling_of(dataset: Any, frames: int) -> Scaling | None:
    group = "PixelValueTransformationSequence"
    slopes, intercepts = (
        np.array([float(_value(dataset, frame, group, name) or default) for frame in range(frames)])
        for name, default in (
            ("RescaleSlope", dataset.get("DoseGridScaling") or 1),
            ("RescaleIntercept", 0),
        )
    )
    return Scaling.of(slopes.reshape(-1, 1, 1, 1), intercepts.reshape(-1, 1, 1, 1))


def arranged(stack: Stack, dataset: Any) -> Stack:
    """With its volumes and series. Frames of different stacks or orientations are never in one."""
    groups = defaultdict(list)
    for frame in range(len(stack.colour)):
        name = _value(dataset, frame, "FrameContentSequence", "StackID")
        groups[name, _orientation(dataset, frame)].append(frame)
    volumes, series = [], []
    for frames in groups.values():
        heights = _heights(dataset, frames)
        rounds, step = in_rounds(frames, heights or [0] * len(frames))
        spacing = _spacing(dataset, frames, step)
        volumes += [Volume(tuple(pages), spacing) for pages in (rounds if step else [frames])]
        # Without functional groups, a position is that of the first frame alone.
        is_placed = heights and "PerFrameFunctionalGroupsSequence" in dataset
        if (is_placed or _is_cine(dataset)) and rounds[1:] and len(rounds[0]) == len(rounds[-1]):
            is_time = len({_contrast(dataset, frame) for frame in frames}) == 1
            series.append(Array.of(stack, rounds, "TZ" if is_time else "CZ", spacing))
    arrays = (Array.plain(stack, "Z", volumes[0].spacing),)
    return replace(stack, volumes=tuple(volumes), series=tuple(series), arrays=arrays)


def slice_of(dataset: Any) -> Slice:
    shape = dataset.Rows, dataset.Columns, *[3] * (dataset.SamplesPerPixel == 3)
    sign = "int" if dataset.get("PixelRepresentation") else "uint"
    pixel = f"{sign}{dataset.BitsAllocated} {dataset.PhotometricInterpretation}"
    spacing, kind = _spacing(dataset, [0], None), str(dataset.get("ImageType"))
    plane = _orientation(dataset, 0), *(f"{size:.3g}" for size in (spacing or ())[1:])
    series = str(dataset.get("SeriesInstanceUID")), kind, plane
    number = tuple(int(dataset.get(name) or 0) for name in _NUMBERS)
    height = next(iter(_heights(dataset, [0]) or ()), None)
    return Slice(shape, pixel, spacing, series, number, height, _contrast(dataset, 0))


def _orientation(dataset: Any, frame: int) -> tuple[float, ...]:
    axes = _value(dataset, frame, "PlaneOrientationSequence", "ImageOrientationPatient")
    return tuple(np.round(np.array(axes or (), float).ravel(), 2) + 0)


def _is_cine(dataset: Any) -> bool:
    """Whether the frames follow each other in time, and differ in nothing else."""
    pointers = np.ravel(dataset.get("FrameIncrementPointer") or ()).tolist()
    others = (np.ravel(dataset[tag].value) for tag in set(pointers) - _OF_TIME if tag in dataset)
    return not _OF_TIME.isdisjoint(pointers) and all(len(set(values)) == 1 for values in others)


def _contrast(dataset: Any, frame: int) -> tuple[str, ...]:
    return tuple(str(_value(dataset, frame, *names)) for names in _OF_CONTRAST)


def _value(dataset: Any, frame: int, group: str, name: str) -> Any:
    """An attribute of a frame: its own, the one that all frames share, or the data set's."""
    own = dataset.get("PerFrameFunctionalGroupsSequence") or []
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    for groups in (own[frame] if frame < len(own) else None, shared[0] if shared else None):
        if groups and groups.get(group) and name in groups.get(group)[0]:
            return groups.get(group)[0].get(name)
    return dataset.get(name)


def _heights(dataset: Any, frames: list[int]) -> list[float] | None:
    """How far each frame lies along the normal of the first."""
    if frames[1:] and len(offsets := dataset.get("GridFrameOffsetVector") or ()) == len(frames):
        return [float(offset) for offset in offsets]
    axes = _value(dataset, frames[0], "PlaneOrientationSequence", "ImageOrientationPatient")
    corners = [
        _value(dataset, frame, "PlanePositionSequence", "ImagePositionPatient") for frame in frames
    ]
    if np.size(axes) != 6 or any(np.size(corner) != 3 for corner in corners):
        return None
    normal = np.cross(*np.array(axes, float).reshape(2, 3))
    return (np.array(corners, float) @ normal).round(4).tolist()


def _spacing(dataset: Any, frames: list[int], step: float | None) -> tuple[float, ...] | None:
    plane, between, thickness = (
        _value(dataset, frames[0], "PixelMeasuresSequence", name)
        for name in ("PixelSpacing", "SpacingBetweenSlices", "SliceThickness")
    )
    plane = plane or dataset.get("ImagerPixelSpacing")
    if np.size(plane) != 2:
        return None
    # A single picture may have no depth at all, and its pixel size is still worth keeping.
    step = step or between or thickness or (plane[0] if len(frames) == 1 else 0)
    spacing = tuple(abs(float(size or 0)) for size in (step, *plane))
    return spacing if all(0 < size < math.inf for size in spacing) else None
