"""A file with data missing is called damaged, before memory is taken for it."""

import gzip
import io
import struct
import zlib
from dataclasses import replace

import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from tests.support.formats import SHIPPED_DICOM, noise, ramp
from torchmonte import files

SIDE = 20_000


def set_tags(path, **values):
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name, value in values.items():
            tiff.pages.first.tags[name].overwrite(value, dtype=4)


@pytest.mark.parametrize("fault", ["unlisted", "empty"])
@pytest.mark.parametrize("layout", [{"tile": (16, 16)}, {"rowsperstrip": 4}], ids=str)
def test_a_tiff_with_tiles_or_strips_missing(layout, fault, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", noise(48, 64), compression="zlib", **layout)
    with tifffile.TiffFile(path) as tiff:
        page, kind = tiff.pages.first, "Tile" if "tile" in layout else "Strip"
    rest = () if fault == "unlisted" else (0,) * 6
    lists = {"Offsets": page.dataoffsets, "ByteCounts": page.databytecounts}
    set_tags(path, **{kind + name: values[:6] + rest for name, values in lists.items()})
    with pytest.raises(ValueError, match=r"damaged.*are missing"):
        files.read(path)


def test_a_map_may_leave_out_tiles(tmp_path):
    tiles = iter([noise(16, 16), None, None, None])
    options = {"tile": (16, 16), "extratags": [(42113, "s", 0, "7", True)]}
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(32, 32), dtype="u1", **options)
    assert (files.read(tmp_path / "a.tif").colour[..., 16:, :] == 7).all()


def test_a_tiff_whose_pages_lead_in_a_circle(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", noise(8, 9), metadata=None)
    with tifffile.TiffFile(path) as tiff:
        pointer, first = tiff.pages.next_page_offset, tiff.pages.first.offset
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, pointer, first)
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        files.read(path)


def jpeg(pixels, mode, **options):
    Image.fromarray(pixels).convert(mode).save(buffer := io.BytesIO(), "JPEG", **options)
    return buffer.getvalue()


JPEGS = [
    ("L", {}),
    ("RGB", {}),
    ("CMYK", {}),
    ("RGB", {"progressive": True}),
    ("RGB", {"restart_marker_blocks": 3}),
]


@pytest.mark.parametrize(("mode", "options"), JPEGS, ids=str)
def test_part_of_a_jpeg_with_an_end_marker(mode, options, tmp_path):
    data = jpeg(noise(96, 128, 3), mode, quality=90, **options)
    for share in 0.3, 0.5, 0.9:
        (tmp_path / "a.jpg").write_bytes(data[: int(share * len(data))] + b"\xff\xd9")
        with pytest.raises(ValueError, match="damaged"):
            files.read(tmp_path / "a.jpg")


@pytest.mark.parametrize(("mode", "options"), JPEGS, ids=str)
def test_a_whole_jpeg_that_ends_in_grey_is_read(mode, options, tmp_path):
    pixels = ramp()
    pixels[8:] = 128
    (tmp_path / "a.jpg").write_bytes(jpeg(pixels, mode, **options) + b"\xff\xd8 a trailer")
    assert files.read(tmp_path / "a.jpg").colour.shape[2:] == (24, 40)


def test_part_of_a_jpeg_frame_in_dicom(tmp_path):
    dataset = pydicom.dcmread(SHIPPED_DICOM / "SC_rgb_jpeg_dcmtk.dcm")
    frame = next(pydicom.encaps.generate_frames(dataset.PixelData))
    dataset.PixelData = pydicom.encaps.encapsulate([frame[:-400] + b"\xff\xd9"])
    dataset.save_as(tmp_path / "a.dcm")
    with pytest.raises(ValueError, match="damaged"):
        files.read(tmp_path / "a.dcm")


@pytest.mark.filterwarnings("ignore:File may have been truncated")
@pytest.mark.parametrize(("keywords", "short_by"), [({"NEXTEND": 2}, 0), ({}, 100)])
def test_a_fits_file_cut_between_two_images(keywords, short_by, tmp_path):
    images = [fits.ImageHDU(noise(9, 9), name="SCI") for _ in range(2)]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(keywords)), *images]).writeto(
        path := tmp_path / "a.fits"
    )
    assert len(files.read(path).stacks) == 2
    path.write_bytes(path.read_bytes()[: 3 * 2880 - short_by])
    with pytest.raises(ValueError, match="damaged"):
        files.read(path)


def edited(path, old, new):
    data = path.read_bytes()
    assert old in data
    path.write_bytes(data.replace(old, new, 1))


def tiff_bomb(path, compression):
    tifffile.imwrite(path, noise(32, 32), compression=compression, metadata=None)
    set_tags(path, ImageWidth=SIDE, ImageLength=SIDE, RowsPerStrip=SIDE)


def png_bomb(path, frames):
    first, *rest = (Image.fromarray(noise(32, 32) // (k + 1)) for k in range(frames))
    first.save(path, "PNG", save_all=frames > 1, append_images=rest)
    data = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", SIDE, SIDE) + data[24:29]
    path.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])


def jpeg_bomb(path, progressive):
    path.write_bytes(jpeg(noise(32, 48), "L", progressive=progressive))
    edited(path, struct.pack(">BHH", 8, 32, 48), struct.pack(">BHH", 8, SIDE, SIDE))


def nifti_bomb(path, compress):
    image = nibabel.Nifti1Image(noise(32, 48), np.eye(4))
    data = image.to_bytes().replace(
        struct.pack("<3h", 2, 32, 48), struct.pack("<3h", 2, SIDE, SIDE)
    )
    path.write_bytes(gzip.compress(data) if compress else data)


def other_bomb(path, suffix):
    if suffix == "mrc":
        mrcfile.write(path, noise(32, 48).astype("i2"))
        edited(path, struct.pack("<2i", 48, 32), struct.pack("<2i", SIDE, SIDE))
    elif suffix == "dcm":
        dataset = pydicom.dcmread(SHIPPED_DICOM / "MR_small_RLE.dcm")
        dataset.Rows = dataset.Columns = SIDE
        dataset.save_as(path)
    elif suffix == "fits":
        fits.writeto(path, noise(32, 48))
        edited(path, b"   48", b"20000"), edited(path, b"   32", b"20000")
    elif suffix == "npy":
        with path.open("wb") as file:
            np.save(file, noise(32, 48))
        edited(path, b"(32, 48), }      ", b"(20000, 20000), }")
    elif suffix == "bmp":
        Image.fromarray(noise(32, 48, 3)).save(path, "BMP")
        edited(path, struct.pack("<2i", 48, 32), struct.pack("<2i", SIDE, SIDE))
    else:
        path.write_bytes(b"P5 20000 20000 255\n" + bytes(999))


@pytest.mark.filterwarnings("ignore:File may have been truncated")
@pytest.mark.parametrize(
    ("make", "kind"),
    [
        *((tiff_bomb, coding) for coding in (None, "zlib", "lzw", "packbits", "zstd", "jpeg")),
        *((png_bomb, frames) for frames in (1, 3)),
        *((make, flag) for make in (jpeg_bomb, nifti_bomb) for flag in (False, True)),
        *((other_bomb, suffix) for suffix in ("mrc", "dcm", "fits", "npy", "bmp", "pgm")),
    ],
)
def test_a_small_file_that_declares_a_huge_size_is_refused_from_its_header(
    make, kind, tmp_path, monkeypatch
):
    make(path := tmp_path / "a", kind)
    undecoded = [replace(format, read=pytest.fail) for format in files.formats.FORMATS]
    monkeypatch.setattr(files.formats, "FORMATS", undecoded)
    with pytest.raises(ValueError, match="damaged"):
        files.read(path)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "zlib.tif", "lzw.tif", "zstd.tif", "a.nii.gz"])
def test_a_blank_picture_that_packs_as_tightly_as_can_be_is_read(name, tmp_path):
    blank, path = np.zeros((3000, 3000), np.uint8), tmp_path / name
    if path.suffix == ".tif":
        tifffile.imwrite(path, blank, compression=path.stem, rowsperstrip=3000)
    elif path.suffix == ".gz":
        path.write_bytes(gzip.compress(nibabel.Nifti1Image(blank, np.eye(4)).to_bytes(), 9))
    else:
        Image.fromarray(blank).save(path, optimize=True, progressive=True)
    assert files.read(path).colour.size == blank.size
