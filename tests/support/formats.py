"""Making and reading back files, for the tests of several formats."""

from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import png
import pydicom
import pytest
import tifffile
from PIL import Image, ImageCms

from torchmonte import files

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">sunset</x:xmpmeta>'


def noise(*shape, top=255):
    return np.random.default_rng(0).integers(0, top + 1, shape).astype(np.min_scalar_type(top))


def ramp(channels=3):
    rows, columns = np.mgrid[:24, :40]
    planes = [rows * 9, columns * 6, 250 - rows * 4 - columns * 3, rows + columns]
    return np.stack(planes[:channels], axis=-1).astype(np.uint8)


def camera_exif(orientation=6):
    exif = Image.Exif()
    exif[274], exif[271] = orientation, "Maker"
    exif[0x8769] = {34855: 3200, 36867: "2020:01:02 03:04:05"}
    exif[0x8825] = {1: "N"}
    return exif.tobytes()


def rewrite(path, format=None):
    output = path.with_name(f"out.{format}" if format else f"out{path.suffix}")
    notes = files.write(files.read(path), output, format and files.format_named(format))
    return output, " ".join(notes)


def write_png(path, pixels, **options):
    with path.open("wb") as file:
        writer = png.Writer(pixels.shape[1], len(pixels), **options)
        writer.write(file, pixels.reshape(len(pixels), -1).tolist())
    return path


def shown_png(path):
    """RGBA from 0 to 1."""
    _, _, rows, info = png.Reader(bytes=path.read_bytes()).asDirect()
    pixels = np.array([list(row) for row in rows]) / (2 ** info["bitdepth"] - 1)
    pixels = pixels.reshape(len(pixels), -1, info["planes"])
    alpha = pixels[..., -1:] if info["alpha"] else np.ones_like(pixels[..., :1])
    return np.dstack([pixels[..., [0, 0, 0] if info["greyscale"] else [0, 1, 2]], alpha])


def retype(path, dtype, format=None, add=0):
    picture = files.as_dtype(files.read(path), dtype)
    picture = replace(picture, stacks=tuple(s.with_colour(s.colour + add) for s in picture.stacks))
    output = path.with_name(f"{dtype}.{format}" if format else f"{dtype}-{path.name}")
    return output, " ".join(files.write(picture, output, format and files.format_named(format)))


HOLES = noise(20, 35) < 40
HEIGHTS = noise(20, 35)[::-1].astype(np.float32) + 100


def write_map(path, values, nodata, **options):
    tags = [(42113, "s", 0, nodata, True), *options.pop("extratags", ())]
    tifffile.imwrite(path, values, extratags=tags, metadata=None, **options)
    return path


def holes_of(path):
    return ~files.read(path).stacks[0].valid()[0, 0]


def skip_on_old_codecs(needed=True):
    if needed and imagecodecs.__version__ < "2026":
        pytest.skip("the imagecodecs of Python 3.10 packs no odd bit depths, and reads no fax")


GREY = {"photometric": "minisblack"}
KINDS = {
    "big-endian": (noise(5, 7, 3, top=65535), {"byteorder": ">"}, (1, 3)),
    "three grey pages": (noise(3, 5, 7), GREY, (3, 1)),
    "four narrow grey pages": (noise(4, 5, 3), GREY, (4, 1)),
    "planar colour": (noise(3, 5, 7), {"photometric": "rgb", "planarconfig": "separate"}, (1, 3)),
    "tiled": (noise(20, 35), {"tile": (16, 16), "compression": "lzw", "predictor": True}, (1, 1)),
    "float": (noise(5, 7) / np.float32(-3), {"bigtiff": True, "compression": "zlib"}, (1, 1)),
    "signed": (
        noise(5, 7).astype("i2") - 99,
        {"resolution": (3, 2.5), "resolutionunit": 3},
        (1, 1),
    ),
    "alpha": (noise(5, 7, 2), {**GREY, "extrasamples": ["unassalpha"]}, (1, 1)),
    "premultiplied": (noise(5, 7, 4), {"extrasamples": ["assocalpha"]}, (1, 3)),
    "cmyk": (noise(5, 7, 4), {"photometric": "separated"}, (1, 4)),
    "lab": (noise(5, 7, 3), {"photometric": "cielab"}, (1, 3)),
    "bands": (noise(5, 7, 6), {**GREY, "planarconfig": "contig"}, (1, 6)),
    "min-is-white": (noise(5, 7), {"photometric": "miniswhite"}, (1, 1)),
    "bilevel": (noise(5, 11) > 99, {}, (1, 1)),
    "4-bit": (noise(5, 7, top=15), {"bitspersample": 4}, (1, 1)),
    "12-bit": (noise(5, 7, top=4095), {"bitspersample": 12}, (1, 1)),
    "imagej": (
        noise(2, 3, 2, 5, 7, top=999),
        {"imagej": True, "byteorder": ">", "metadata": {"axes": "TZCYX", "Info": "\u03bb = 488"}},
        (12, 1),
    ),
    "imagej lookup table": (
        noise(2, 5, 7),
        {"imagej": True, "colormap": noise(3, 256, top=65535)},
        (2, 1),
    ),
    "imagej with one directory": (noise(6, 5, 7), {"imagej": True, "truncate": True}, (6, 1)),
    "ome": (noise(2, 3, 5, 7), {"ome": True, **GREY, "metadata": {"axes": "CZYX"}}, (6, 1)),
}


SHIPPED_DICOM = Path(pydicom.__file__).parent / "data" / "test_files"


def variant(path, name="CT_small.dcm", pixels=None, **attributes):
    dataset = pydicom.dcmread(SHIPPED_DICOM / name)
    if pixels is not None:
        dataset.set_pixel_data(pixels, "MONOCHROME2", 12, generate_instance_uid=False)
    dataset.update(attributes)
    dataset.save_as(path)
    return path


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return dataset
