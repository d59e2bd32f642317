"""A picture in another number type holds the same levels, and its file says so."""

import os

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.support.formats import (
    HEIGHTS,
    HOLES,
    KINDS,
    holes_of,
    noise,
    retype,
    rewrite,
    skip_on_old_codecs,
    write_map,
)
from torchmonte import files


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("lab", "premultiplied")])
def test_every_kind_of_tiff_takes_floats(tmp_path, kind, dtype):
    data, options, _ = KINDS[kind]
    skip_on_old_codecs("bitspersample" in options)
    tifffile.imwrite(tmp_path / "a.tif", data, **options)
    output, _ = retype(tmp_path / "a.tif", dtype, add=0.25)
    before, after = (files.read(path).stacks[0] for path in (tmp_path / "a.tif", output))
    np.testing.assert_array_equal(after.colour, before.colour.astype(dtype) + 0.25)
    assert after.volumes == before.volumes
    with tifffile.TiffFile(output) as tiff:
        assert (tiff.series[0].dtype, tiff.series[0].shape) == (dtype, data.shape)
        assert tiff.pages.first.photometric not in (0, 3)
        if kind == "ome":
            assert f'Type="{"float" if dtype == "float32" else "double"}"' in tiff.ome_metadata


@pytest.mark.parametrize("order", "<>")
def test_predictor_follows_the_type(tmp_path, order):
    options = {"compression": "zlib", "predictor": True, "byteorder": order}
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 7, top=999), **options)
    with tifffile.TiffFile(retype(tmp_path / "a.tif", "float32")[0]) as tiff:
        assert tiff.pages.first.predictor == 3
        assert np.array_equal(tiff.asarray(), noise(5, 7, top=999))


@pytest.mark.parametrize(
    ("before", "mark", "after"),
    [
        ("int16", "-9999", "float32"),
        ("int32", "2147483647", "float32"),
        ("float32", "-9999.9", "float64"),
        ("float32", "-3.40282e+38", "float64"),
        ("float64", "-1.7976931348623157e+308", "float32"),
        ("float32", "nan", "int16"),
        ("int16", "-9999", "uint8"),
    ],
)
def test_holes_stay_holes(tmp_path, before, mark, after):
    values = np.where(HOLES, float(mark), HEIGHTS.astype(float)).astype(before)
    output, _ = retype(write_map(tmp_path / "a.tif", values, mark), after)
    assert np.array_equal(holes_of(output), HOLES)
    expected = HEIGHTS.clip(0, 254) if after == "uint8" else HEIGHTS
    assert np.array_equal(tifffile.imread(output)[~HOLES], expected[~HOLES])


@pytest.mark.parametrize(
    ("values", "dtype", "expected", "said"),
    [
        (np.float32([-3, 1.6, 300]), "uint8", [0, 2, 255], "clipped"),
        (np.float32([0.2, 0.7]), "int16", [0, 1], "rounded"),
        (np.uint64([0, 2**63]), "int16", [0, 32767], "clipped"),
        (np.float64([-1e30, 1e30]), "int64", [-(2**63), 2**63 - 1024], "clipped"),
        (np.int32([2**24 + 1, 0]), "float32", [2**24, 0], "last digits"),
        (np.float32([np.nan, 5]), "uint8", [255, 5], "holes"),
        (np.array([True, False]), "float32", [1, 0], ""),
        (np.array([3, 4], ">i2"), "float64", [3, 4], ""),
    ],
)
def test_npy_is_rounded_and_saturated(tmp_path, values, dtype, expected, said):
    np.save(tmp_path / "a.npy", values[None])
    output, notes = retype(tmp_path / "a.npy", dtype)
    assert (np.load(output).dtype, np.load(output).tolist()) == (dtype, [expected])
    assert said in notes if said else not notes


@pytest.fixture
def scaled(tmp_path):
    image = nibabel.Nifti1Image(noise(5, 6, 7).astype(np.int16), np.diag([1, 2, 3, 1]))
    image.header.set_slope_inter(0.5, -100)
    image.to_filename(tmp_path / "a.nii")
    return tmp_path / "a.nii"


def test_nifti_takes_floats_under_the_same_scaling(scaled):
    image = nibabel.load(retype(scaled, "float32", add=0.5)[0])
    assert image.get_data_dtype() == np.float32 and image.header.get_zooms() == (1, 2, 3)
    assert np.array_equal(image.get_fdata(), nibabel.load(scaled).get_fdata() + 0.25)


@pytest.mark.parametrize("format", ["tif", "npy", "fits", "mrc"])
def test_another_format_gets_real_values(scaled, format):
    real = nibabel.load(scaled).get_fdata().T
    for output, notes in (rewrite(scaled, format), retype(scaled, "float32", format)):
        assert np.array_equal(files.read(output).colour[:, 0], real) and "real values" in notes


def test_gdal_scale_gives_real_values(tmp_path):
    items = '<Item name="SCALE" sample="0" role="scale">0.5</Item>'
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", True)]
    source = write_map(tmp_path / "a.tif", np.uint8([[0, 3]]), "0", extratags=tags)
    np.testing.assert_array_equal(np.load(rewrite(source, "npy")[0]), [[np.nan, 1.5]])


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "webp", "ppm"])
def test_format_without_floats_names_the_remedy(tmp_path, suffix):
    source = tmp_path / f"a.{suffix}"
    Image.fromarray(noise(5, 7, 3)).save(source)
    for format in (None, "png"):
        with pytest.raises(ValueError, match=r"cannot hold float32.*--format tif"):
            retype(source, "float32", format)
    assert os.listdir(tmp_path) == [source.name]
    got = tifffile.imread(retype(source, "float32", "tif", add=0.25)[0])
    assert np.array_equal(got, files.read(source).stacks[0].squeezed() + np.float32(0.25))


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_holes_that_a_sidecar_declares_stay_holes(tmp_path, dtype):
    tifffile.imwrite(tmp_path / "a.tif", np.where(HOLES, 65535, 9).astype(np.uint16))
    (tmp_path / "a.tif.aux.xml").write_text("<NoDataValue>65535</NoDataValue>")
    assert np.array_equal(holes_of(retype(tmp_path / "a.tif", dtype)[0]), HOLES)


def test_wider_integers_stay_opaque(tmp_path):
    Image.fromarray(np.uint8([[[7, 255]]])).save(tmp_path / "a.png")
    (stack,) = files.read(retype(tmp_path / "a.png", "uint16")[0]).stacks
    assert stack.pixels().ravel().tolist() == [7, 65535]


def test_bitmap_takes_more_levels(tmp_path):
    (tmp_path / "a.pbm").write_bytes(b"P1\n2 1\n0 1\n")
    output, _ = retype(tmp_path / "a.pbm", "uint16", add=5)
    assert files.read(output).colour.ravel().tolist() == [6, 5]


@pytest.mark.parametrize("dtype", ["complex64", "bool", "real"])
def test_type_that_is_no_number_is_refused(scaled, dtype):
    with pytest.raises(ValueError, match="such as float32"):
        files.as_dtype(files.read(scaled), dtype)
