"""What a DICOM header says of its frames: where they lie, and what their values stand for."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from torchmonte.files.picture import Scaling, Volume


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


def volumes_of(dataset: Any, frames: int) -> tuple[Volume, ...]:
    """Frames of different stacks or orientations are never in one volume."""
    stacks = defaultdict(list)
    for frame in range(frames):
        axes = _value(dataset, frame, "PlaneOrientationSequence", "ImageOrientationPatient")
        orientation = tuple(np.round(np.array(axes or (), float).ravel(), 2) + 0)
        stacks[_value(dataset, frame, "FrameContentSequence", "StackID"), orientation].append(frame)
    return tuple(volume for own in stacks.values() for volume in _volumes_in(dataset, own))


def _volumes_in(dataset: Any, frames: list[int]) -> tuple[Volume, ...]:
    """Frames in their order in space. Where places repeat, as in time, each round is a volume."""
    heights = _heights(dataset, frames)
    if heights is None or len(set(heights)) == 1:
        return (Volume(tuple(frames), _spacing(dataset, frames, None)),)
    visits = defaultdict(list)
    for frame, height in zip(frames, heights, strict=True):
        visits[height].append(frame)
    places = sorted(visits, reverse=heights[0] > heights[-1])
    spacing = _spacing(dataset, frames, float(np.median(np.abs(np.diff(places)))))
    rounds = max(map(len, visits.values()))
    return tuple(
        Volume(tuple(visits[at][turn] for at in places if turn < len(visits[at])), spacing)
        for turn in range(rounds)
    )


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
