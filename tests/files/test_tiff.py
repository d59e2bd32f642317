from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from tests.support.formats import (
    GREY,
    ICC,
    KINDS,
    XMP,
    camera_exif,
    noise,
    ramp,
    rewrite,
    skip_on_old_codecs,
)
from torchmonte import files


@pytest.fixture
def source(tmp_path):
    return tmp_path / "a.tif"


def described(path):
    """What a reader of each page sees."""
    names = "shape dtype photometric planarconfig extrasamples bitspersample compression"
    names += " predictor tile resolution resolutionunit description software"
    with tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        return {
            "file": (tiff.byteorder, tiff.is_bigtiff, tiff.imagej_metadata, tiff.ome_metadata),
            "series": [(s.axes, s.shape, s.dataoffset is None) for s in tiff.series],
            "pages": [{name: getattr(page, name) for name in names.split()} for page in pages],
        }


@pytest.mark.parametrize("kind", KINDS)
def test_tiff_comes_back_as_it_was(source, kind):
    data, options, pages_and_channels = KINDS[kind]
    skip_on_old_codecs("bitspersample" in options)
    tifffile.imwrite(source, data, **options)
    assert files.read(source).colour.shape[:2] == pages_and_channels
    output, notes = rewrite(source)
    assert np.array_equal(tifffile.imread(output), data)
    assert described(output) == described(source)
    assert not notes


def test_pages_keep_their_own_sizes_and_tags(source):
    pages = [noise(5, 7), noise(5, 7)[::-1], noise(8, 4, 3, top=65535)]
    with tifffile.TiffWriter(source) as tiff:
        for index, page in enumerate(pages):
            tiff.write(page, description=f"p\u00e4ge {index}".encode(), metadata=None)
    output, _ = rewrite(source)
    assert described(output)["pages"] == described(source)["pages"]
    assert all(np.array_equal(tifffile.imread(output, key=i), p) for i, p in enumerate(pages))
    with pytest.raises(ValueError, match="differ in size"):
        _ = files.read(source).colour


@pytest.mark.parametrize(
    ("mode", "compression", "said"),
    [
        ("P", "raw", "palette"),
        ("1", "group4", "lossless"),
        ("RGB", "jpeg", "lossless"),
        ("YCbCr", "jpeg", "lossless"),
        ("LA", "tiff_lzw", ""),
        ("RGBA", "packbits", ""),
    ],
)
def test_files_of_libtiff_look_the_same(source, mode, compression, said):
    skip_on_old_codecs(compression == "group4")
    first, second = (Image.fromarray(pixels).convert(mode) for pixels in (ramp(), ramp()[::-1]))
    first.save(source, compression=compression, save_all=True, append_images=[second])
    output, notes = rewrite(source)
    assert said in notes
    with Image.open(source) as before, Image.open(output) as after:
        for a, b in zip(*map(ImageSequence.Iterator, (before, after)), strict=True):
            assert np.array_equal(a.convert("RGBA"), b.convert("RGBA"))


@pytest.mark.parametrize("big", [False, True])
def test_exif_gps_profile_and_orientation_are_kept(source, big):
    exif = Image.Exif()
    exif.load(camera_exif())
    exif.update({700: XMP, 0x8769: exif.get_ifd(0x8769), 0x8825: exif.get_ifd(0x8825)})
    Image.fromarray(ramp()).save(source, tiffinfo=exif, icc_profile=ICC, dpi=(300, 150))
    picture = files.read(source)
    layout = replace(picture.native, options={"byteorder": "<>"[big], "bigtiff": big})
    output = source.with_name("b.tif")
    files.write(replace(picture, native=layout), output)
    with tifffile.TiffFile(output) as tiff:
        page = tiff.pages.first
        assert page.tags["ExifTag"].value["ISOSpeedRatings"] == 3200
        assert page.tags["GPSTag"].value == {"GPSLatitudeRef": "N"}
        assert (page.iccprofile, page.resolution, page.tags[700].value) == (ICC, (300, 150), XMP)
    with Image.open(rewrite(source)[0]) as image:
        assert image.size == (24, 40)
    with Image.open(rewrite(source, "png")[0]) as image:
        assert np.array_equal(image, np.rot90(ramp(), -1))
        assert image.getexif().get_ifd(0x8769)[34855] == 3200
        assert image.info["dpi"] == pytest.approx((150, 300), abs=0.02)
        assert (image.info["icc_profile"], image.info["xmp"]) == (ICC, XMP)


def test_min_is_white_is_read_as_brightness(source):
    tifffile.imwrite(source, np.uint8([[0, 55]]), photometric="miniswhite")
    with Image.open(rewrite(source, "png")[0]) as image:
        assert np.asarray(image).tolist() == [[255, 200]]


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (4, 2), "metadata": {"spacing": 3, "unit": "um"}},
        {
            "ome": True,
            "metadata": {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 3},
        },
    ],
)
def test_volumes_run_along_z_and_never_across_channels(source, options):
    metadata = {"axes": "TZCYX", **options["metadata"]}
    tifffile.imwrite(source, noise(2, 3, 2, 5, 7), **GREY, **{**options, "metadata": metadata})
    volumes = files.read(source).stacks[0].volumes
    assert [volume.pages for volume in volumes] == [(0, 2, 4), (1, 3, 5), (6, 8, 10), (7, 9, 11)]
    assert volumes[0].spacing == pytest.approx((3e-3, 0.5e-3, 0.25e-3))


def test_each_ome_series_is_a_volume_of_its_own(source):
    with tifffile.TiffWriter(source, ome=True) as tiff:
        for depth in (2, 5):
            tiff.write(noise(depth, 5, 7), metadata={"axes": "ZYX"})
    volumes = files.read(source).stacks[0].volumes
    assert [volume.pages for volume in volumes] == [(0, 1), (2, 3, 4, 5, 6)]


def test_lost_pyramid_is_named(source):
    with tifffile.TiffWriter(source, ome=True) as tiff:
        tiff.write(noise(32, 32), subifds=1, tile=(16, 16))
        tiff.write(noise(16, 16), subfiletype=1, tile=(16, 16))
    output, notes = rewrite(source)
    assert "pyramid" in notes
    assert np.array_equal(tifffile.imread(output), noise(32, 32))


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"compression": "zlib"}]
)
def test_stack_cut_short_is_refused_wherever_the_cut_is(source, options):
    tifffile.imwrite(source, noise(5, 20, 20), **options)
    data = source.read_bytes()
    for length in range(8, len(data) - 40, 97):
        source.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"a\.tif: "):
            files.read(source)


def test_new_colours_stay_within_what_the_file_can_hold(source):
    tifffile.imwrite(source, np.uint8([[[9, 9, 9, 50]]]), extrasamples=["assocalpha"])
    (stack,) = files.read(source).stacks
    assert stack.with_colour(stack.colour + 90).pixels().tolist() == [[[[50, 50, 50, 50]]]]
    skip_on_old_codecs()
    tifffile.imwrite(source, np.uint8([[3, 15]]), bitspersample=4)
    (stack,) = files.read(source).stacks
    assert stack.with_colour(stack.colour + 1).colour.ravel().tolist() == [4, 15]


def test_file_cut_within_its_tags_is_refused_or_the_loss_is_named(source):
    Image.fromarray(ramp()).save(source, compression="tiff_lzw", icc_profile=ICC)
    data = source.read_bytes()
    source.write_bytes(data[:-10])
    assert "unreadable TIFF tag InterColorProfile" in rewrite(source)[1]
    source.write_bytes(data[: -len(ICC) - 3])
    with pytest.raises(ValueError, match="damaged"):
        files.read(source)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_page_taken_from_an_imagej_stack_is_no_damaged_stack(source, compression):
    description = "ImageJ=1.54f\nimages=9\nslices=9\n"
    Image.fromarray(noise(20, 20)).save(source, description=description, compression=compression)
    with Image.open(rewrite(source)[0]) as image:
        assert np.array_equal(image, noise(20, 20))
