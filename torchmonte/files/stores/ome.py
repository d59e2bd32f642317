"""What the attributes of OME-Zarr 0.4 and 0.5 say, and those for a new image."""

import posixpath
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torchmonte.files.stores.images import StoredImage

_MICROMETRES = {
    "angstrom": 1e-4,
    "picometer": 1e-6,
    "nanometer": 1e-3,
    "micrometer": 1.0,
    "millimeter": 1e3,
    "centimeter": 1e4,
    "meter": 1e6,
}
_TYPES = {"t": "time", "c": "channel"}
ORDER = "tczyx"


def images_in(
    path: str, attributes: Mapping[str, Any], arrays: Mapping[str, Any]
) -> Iterator[StoredImage]:
    """Those of one group. Labels are none."""
    own = attributes.get("ome", attributes)
    if "image-label" in own or "labels" in path.split("/")[:-1]:
        return
    for pyramid in own.get("multiscales", ()):
        paths = [posixpath.join(path, level["path"]) for level in pyramid["datasets"]]
        if missing := [name for name in paths if name not in arrays]:
            raise ValueError(f"the level {missing[0]} of its pyramid is missing")
        array = arrays[paths[0]]
        # Before version 0.4, axes were bare names, or always these five.
        axes = [{"name": a} if isinstance(a, str) else a for a in pyramid.get("axes", ORDER)]
        if len(axes) != array.ndim:
            raise ValueError(f"it names {len(axes)} axes, and {paths[0]} has {array.ndim}")
        sizes = [_MICROMETRES.get(axis.get("unit", ""), 1.0) for axis in axes]
        for holder in pyramid, pyramid["datasets"][0]:
            for change in holder.get("coordinateTransformations", ()):
                scale = change.get("scale", [1] * len(axes))
                sizes = [size * abs(factor) for size, factor in zip(sizes, scale, strict=True)]
        has_unit = axes[-1].get("unit") in _MICROMETRES
        yield StoredImage(paths[0], array, _names(axes), sizes, paths[1:], has_unit=has_unit)


def _names(axes: Sequence[Mapping[str, Any]]) -> list[str]:
    """By their types, since the names are free."""
    names = [str(axis["name"]).lower() for axis in axes]
    space = [k for k, axis in enumerate(axes) if axis.get("type") == "space"]
    if {names[k] for k in space} != set("zyx"[-len(space) :]):
        for k, name in zip(reversed(space), "xyz", strict=False):
            names[k] = name
    by_type = {kind: name for name, kind in _TYPES.items()}
    return [by_type.get(axis.get("type", ""), name) for axis, name in zip(axes, names, strict=True)]


def attributes_for(
    names: Sequence[str], sizes: Sequence[float], has_unit: bool, factors: Sequence[Sequence[int]]
) -> dict[str, Any]:
    """For version 0.5, with a level for each entry of `factors`."""
    unit = {"unit": "micrometer"} if has_unit else {}
    axes = [
        {"name": n, "type": _TYPES.get(n, "space"), **({} if n in _TYPES else unit)} for n in names
    ]
    levels = []
    for level, own in enumerate(factors):
        scale = [size * factor for size, factor in zip(sizes, own, strict=True)]
        shift = [(new - size) / 2 for new, size in zip(scale, sizes, strict=True)]
        changes = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
        levels.append({"path": str(level), "coordinateTransformations": changes})
    pyramid = {"name": "denoised", "axes": axes, "datasets": levels, "type": "mean"}
    return {"ome": {"version": "0.5", "multiscales": [pyramid]}}
