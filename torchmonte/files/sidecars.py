"""The files beside a map that place it on the earth and mark its holes."""

import io
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from torchmonte.files import gdal
from torchmonte.files.nodata import Nodata
from torchmonte.files.picture import Picture, Sidecar, Stack
from torchmonte.storage.atomic import atomic_write

#: Starts the pattern of a sidecar whose name does not follow the image's.
FIXED_NAME = "{folder}/"
_AUXILIARY, _MASK = "{name}.aux.xml", "{name}.msk"
# A world file of a.png is a.pgw, a.pngw or a.wld.
_PATTERNS = ("{stem}.{ends}w", "{name}w", "{stem}.wld", "{stem}.prj", _AUXILIARY, _MASK)
_GDAL_METADATA = 42112
_NODATA = re.compile(rb"<NoDataValue[^>]*>([^<]*)</NoDataValue>")


def names_beside(image: str) -> dict[str, str]:
    """The names that sidecars of `image` can have, each with its pattern."""
    names: dict[str, str] = {}
    for pattern in _PATTERNS:
        name = _name(pattern, image)
        stem, suffix = os.path.splitext(name)
        names |= {stem + suffix.lower(): pattern, stem + suffix.upper(): pattern}
    return names


def attach(picture: Picture, path: Path) -> Picture:
    """The picture with the sidecars of `path`, and the holes and labels that they declare."""
    found = {
        pattern: Path(name)
        for name, pattern in names_beside(str(path)).items()
        if os.path.isfile(name)
    }
    if not found:
        return picture
    contents = {pattern: file.read_bytes() for pattern, file in found.items()}
    stacks, notes = picture.stacks, picture.notes
    if _MASK in found:
        stacks = (_masked(stacks[0], found[_MASK]), *stacks[1:])
    if xml := contents.get(_AUXILIARY):
        stacks = tuple(_described(stack, xml) for stack in stacks)
        if not stacks[0].labels and (fresh := gdal.without_statistics(xml)) != xml:
            contents[_AUXILIARY] = fresh
            notes += (f"not kept: the statistics in {found[_AUXILIARY].name}",)
    sidecars = (*picture.sidecars, *(Sidecar(*item) for item in contents.items()))
    return replace(picture, stacks=stacks, notes=notes, sidecars=sidecars)


def with_nodata(sidecars: tuple[Sidecar, ...], nodata: Nodata | None) -> tuple[Sidecar, ...]:
    """For pixels whose holes are marked anew, as GDAL would believe the sidecar over the file."""
    element = f"<NoDataValue>{nodata.low!r}</NoDataValue>".encode() if nodata else b""
    return tuple(
        Sidecar(pattern, _NODATA.sub(element, data) if pattern == _AUXILIARY else data)
        for pattern, data in sidecars
    )


def without_holes(sidecars: tuple[Sidecar, ...]) -> tuple[Sidecar, ...]:
    """A mask is cleared, not dropped, or the old one would stay beside a file that is replaced."""

    def cleared(data: bytes) -> bytes:
        with tifffile.TiffFile(io.BytesIO(data)) as old, io.BytesIO() as new:
            page = old.pages.first
            flags = [(t.code, "s", 0, t.value, True) for t in page.tags if t.code == _GDAL_METADATA]
            tifffile.imwrite(
                new,
                np.full(page.shape, 255, np.uint8),
                photometric="minisblack",
                planarconfig=page.planarconfig if page.ndim > 2 else None,
                compression="zlib",
                extratags=flags,
                metadata=None,
            )
            return new.getvalue()

    return tuple(
        Sidecar(pattern, cleared(data) if pattern == _MASK else data)
        for pattern, data in with_nodata(sidecars, None)
    )


def write(sidecars: tuple[Sidecar, ...], image: Path, overwrite: bool) -> list[str]:
    """Write sidecars beside `image`, and tell which could not be."""
    notes = []
    for pattern, data in sidecars:
        path = Path(_name(pattern, str(image)))
        if path.is_file() and path.read_bytes() == data:
            continue
        try:
            with atomic_write(path, overwrite=overwrite) as temporary:
                temporary.write_bytes(data)
        except FileExistsError:
            if not path.is_file() or path.read_bytes() != data:
                notes.append(f"{path.name} exists and differs from the input's; use --overwrite")
    return notes


def strays(sidecars: tuple[Sidecar, ...], image: Path) -> list[str]:
    """Name the sidecars beside `image` that are not its own. Another image may need them."""
    own = {_name(pattern, str(image)).casefold() for pattern, _ in sidecars}
    return [
        f"{Path(name).name} lies beside the output and is not from this input; programs will apply "
        "it all the same, so remove it unless another image needs it"
        for name in names_beside(str(image))
        if name.casefold() not in own and os.path.isfile(name)
    ]


def _name(pattern: str, image: str) -> str:
    stem, suffix = os.path.splitext(image)
    if pattern.startswith(FIXED_NAME):
        return os.path.join(os.path.dirname(image), pattern.removeprefix(FIXED_NAME))
    if not suffix and pattern in _PATTERNS[:2]:
        return stem + ".wld"
    return pattern.format(name=image, stem=stem, ends=(suffix[1:2] + suffix[-1:]).lower())


def _masked(stack: Stack, mask: Path) -> Stack:
    try:
        holes = tifffile.imread(mask, key=0) == 0
        holes = holes if holes.shape[-2:] == stack.colour.shape[2:] else np.moveaxis(holes, -1, 0)
        return replace(stack, holes=np.broadcast_to(holes, stack.colour.shape))
    except Exception as error:
        raise NotImplementedError(
            f"its mask {mask.name} is damaged or has another size; restore or remove it"
        ) from error


def _described(stack: Stack, xml: bytes) -> Stack:
    if gdal.declares_categories(xml):
        stack = replace(stack, labels=True)
    texts = _NODATA.findall(xml)
    marks = [gdal.nodata_of(text.decode("latin-1"), stack.colour.dtype) for text in texts]
    channels = stack.colour.shape[1]
    # Fewer values than channels are about the indices of a palette that has been expanded.
    if len(marks) < channels or not channels or not any(marks):
        return stack
    if len(set(texts)) == 1:
        return replace(stack, nodata=marks[0])
    holes = np.zeros(stack.colour.shape, bool)
    for band, mark in enumerate(marks[:channels]):
        holes[:, band] = mark.marks(stack.colour[:, band]) if mark else False
    return replace(stack, holes=holes)
