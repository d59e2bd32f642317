"""Holes stay holes, and no other pixel becomes one."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from tests.support.formats import HEIGHTS, HOLES, holes_of, noise, rewrite, write_map
from torchmonte import files

LOWEST = np.finfo(np.float32).min


@pytest.mark.parametrize(
    ("dtype", "stored", "text"),
    [
        ("float32", -9999, "-9999"),
        ("float32", -9999.9, "-9999.9"),
        ("float32", LOWEST, "-3.4028234663852886e+38"),
        ("float32", LOWEST, "-3.40282e+38"),
        ("float32", -3.402823e38, "-3.402823e+038"),
        ("float32", -LOWEST, "3.4028235e+38"),
        ("float64", np.finfo(float).min, "-1.79769313486232e+308"),
        ("float32", np.nan, "nan"),
        ("float32", np.nan, "-1.#IND"),
        ("float32", -np.inf, "-inf"),
        ("int16", -32768, "-32768.0"),
        ("uint64", 2**64 - 1, "18446744073709551615"),
    ],
)
def test_declared_holes_come_back_exactly(tmp_path, caplog, dtype, stored, text):
    values = HEIGHTS.astype(dtype)
    values[HOLES] = stored
    source = write_map(tmp_path / "a.tif", values, text)
    (stack,) = files.read(source).stacks
    assert np.array_equal(~stack.valid()[0, 0], HOLES)
    new = stack.with_colour(np.full_like(stack.colour, 7)).colour[0, 0]
    assert new[HOLES].tobytes() == values[HOLES].tobytes() and (new[~HOLES] == 7).all()
    output, notes = rewrite(source)
    assert np.array_equal(holes_of(output), HOLES)
    assert not notes and not caplog.records


@pytest.mark.parametrize("text", ["-9999", "0.5", "nan", "none"])
def test_value_that_no_pixel_can_have_marks_nothing(tmp_path, text):
    assert files.read(write_map(tmp_path / "a.tif", noise(5, 7), text)).stacks[0].valid() is None


@pytest.mark.parametrize(
    ("values", "text", "expected"),
    [
        (np.uint8([0, 9]), "0", [0, 1]),
        (np.uint8([255, 9]), "255", [255, 254]),
        (np.int16([-5, 0, 5]), "0", [-1, 0, 1]),
        (np.float32([0, 1, 2]), "1", [1 - 2**-24, 1, 1 + 2**-23]),
    ],
)
def test_valid_pixel_steps_aside_towards_its_old_value(tmp_path, values, text, expected):
    (stack,) = files.read(write_map(tmp_path / "a.tif", values[None], text)).stacks
    new = stack.with_colour(np.full_like(stack.colour, int(text))).colour
    assert new.dtype == values.dtype and new.ravel().tolist() == expected


def test_min_is_white_marks_the_stored_value(tmp_path):
    source = write_map(tmp_path / "a.tif", np.uint8([[0, 255]]), "0", photometric="miniswhite")
    assert holes_of(source).tolist() == [[True, False]]


def test_tiles_that_a_sparse_file_leaves_out_are_holes(tmp_path):
    tiles = iter([HEIGHTS[:16, :16], None])
    options = {"shape": (16, 32), "dtype": "float32", "tile": (16, 16), "compression": "zlib"}
    source = write_map(tmp_path / "a.tif", tiles, "-3.4028234663852886e+38", **options)
    assert holes_of(source).sum(axis=0).tolist() == [0] * 16 + [16] * 16


def test_lerc_mask_becomes_nan(tmp_path):
    def tiles():
        values, valid = (np.pad(a, ((0, 12), (0, 13))) for a in (HEIGHTS, ~HOLES))
        for top, left in np.ndindex(2, 3):
            place = np.s_[16 * top : 16 * top + 16, 16 * left : 16 * left + 16]
            yield imagecodecs.lerc_encode(values[place].copy(), masks=valid[place].copy())

    options = {"shape": HEIGHTS.shape, "dtype": "float32", "tile": (16, 16), "compression": "lerc"}
    tifffile.imwrite(tmp_path / "a.tif", tiles(), **options)
    assert np.array_equal(holes_of(tmp_path / "a.tif"), HOLES)
    output, _ = rewrite(tmp_path / "a.tif")
    np.testing.assert_array_equal(tifffile.imread(output), np.where(HOLES, np.nan, HEIGHTS))


@pytest.mark.parametrize("extra", [None, "deflate", "zstd"])
def test_lerc_without_holes_is_read_as_before(tmp_path, extra):
    options = {"compression": "lerc", "compressionargs": {"compression": extra}, "rowsperstrip": 8}
    tifffile.imwrite(tmp_path / "a.tif", noise(20, 35, 3), **options)
    assert np.array_equal(files.read(tmp_path / "a.tif").stacks[0].squeezed(), noise(20, 35, 3))


def test_mask_page_marks_the_holes_of_its_image(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(HEIGHTS, metadata=None)
        tiff.write(~HOLES, photometric="mask", subfiletype=4, metadata=None)
    assert np.array_equal(holes_of(tmp_path / "a.tif"), HOLES)
    assert np.array_equal(holes_of(rewrite(tmp_path / "a.tif")[0]), HOLES)
    assert np.array_equal(np.isnan(np.load(rewrite(tmp_path / "a.tif", "npy")[0])), HOLES)


def test_sidecars_mark_holes_too(tmp_path):
    Image.fromarray(np.where(HOLES, 0, 9).astype(np.uint8)).save(tmp_path / "a.png")
    band = '<PAMRasterBand band="1"><NoDataValue>0.0E+00</NoDataValue></PAMRasterBand>'
    (tmp_path / "a.png.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert np.array_equal(holes_of(rewrite(tmp_path / "a.png", "tif")[0]), HOLES)
    tifffile.imwrite(tmp_path / "b.tif", HEIGHTS)
    tifffile.imwrite(tmp_path / "b.tif.msk", np.where(HOLES, 0, 255).astype(np.uint8))
    assert np.array_equal(holes_of(tmp_path / "b.tif"), HOLES)
    assert "b.tif.msk" not in files.scan(tmp_path).images


def test_holes_of_a_palette_become_transparent(tmp_path):
    indices = np.where(HOLES, 0, 3).astype(np.uint8)
    source = write_map(tmp_path / "a.tif", indices, "0", colormap=np.zeros((3, 256), np.uint16))
    assert np.array_equal(holes_of(source), HOLES)
    with tifffile.TiffFile(rewrite(source)[0]) as tiff:
        assert "GDAL_NODATA" not in tiff.pages.first.tags
        assert np.array_equal(tiff.asarray()[..., 3] == 0, HOLES)


@pytest.mark.parametrize("format", ["npy", "nii", "mrc", "fits"])
def test_float_holes_are_nan_in_another_format(tmp_path, format):
    source = write_map(tmp_path / "a.tif", np.where(HOLES, -9999, HEIGHTS), "-9999")
    got = files.read(rewrite(source, format)[0]).colour[0, 0]
    np.testing.assert_array_equal(got, np.where(HOLES, np.nan, HEIGHTS))


def test_integer_holes_keep_their_mark_or_the_loss_is_named(tmp_path):
    source = write_map(tmp_path / "a.tif", np.where(HOLES, -9999, HEIGHTS).astype("i2"), "-9999")
    as_fits, _ = rewrite(source, "fits")
    assert np.array_equal(np.isnan(fits.getdata(as_fits)), HOLES)
    assert np.array_equal(holes_of(rewrite(as_fits, "tif")[0]), HOLES)
    assert "holes; they pass for values such as -9999" in rewrite(source, "npy")[1]
    output, notes = rewrite(source, "png")
    assert "holes; they are black" in notes
    assert np.array_equal(files.read(output).colour[0, 0], np.where(HOLES, 0, HEIGHTS))


def test_holes_turn_with_the_picture(tmp_path):
    values, turned = np.where(HOLES, -9999, HEIGHTS), [(274, "H", 1, 6, True)]
    output, _ = rewrite(write_map(tmp_path / "a.tif", values, "-9999", extratags=turned), "npy")
    assert np.array_equal(np.isnan(np.load(output)), np.rot90(HOLES, -1))
