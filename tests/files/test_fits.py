"""FITS, made and checked by astropy."""

import sys

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from tests.support.formats import HEIGHTS, HOLES, holes_of, noise, retype, rewrite
from torchmonte import files

pytestmark = pytest.mark.filterwarnings("ignore:.*(truncated|validating header|Invalid 'BLANK')")


def table():
    return fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="STARS")


@pytest.mark.parametrize("format", ["fits", "fits.gz", "fits.fz"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_values_and_header_come_back(tmp_path, dtype, format):
    values = (noise(2, 3, 5, 7).astype(np.int64) - 99).astype(dtype)
    values = values / 7 if dtype[0] == "f" else values
    fits.writeto(tmp_path / "a.fits", values, fits.Header({"OBJECT": "M31"}))
    (stack,) = files.read(tmp_path / "a.fits").stacks
    assert stack.colour.dtype == dtype and np.array_equal(stack.colour.ravel(), values.ravel())
    assert [volume.pages for volume in stack.volumes] == [(0, 1, 2), (3, 4, 5)]
    output, notes = rewrite(tmp_path / "a.fits", format)
    got, header = fits.getdata(output, header=True)
    assert np.array_equal(got, values) and header["OBJECT"] == "M31" and not notes
    assert np.array_equal(files.read(output).colour, stack.colour)
    assert (b"ZIMAGE" in output.read_bytes()) == (format == "fits.fz")
    assert output.read_bytes().startswith(b"\x1f\x8b") == (format == "fits.gz")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_other_units_are_kept_and_checksums_and_range_are_true(tmp_path, kind):
    header = fits.Header({"DATAMIN": 0, "DATAMAX": 999, "DATAMEAN": 3})
    values = noise(5, 7, top=999)
    images = [kind(values, header, name="SCI"), fits.ImageHDU(values, name="DQ")]
    units = fits.HDUList(
        [fits.PrimaryHDU(), *images, table(), fits.ImageHDU(noise(4, 4), name="CCD2")]
    )
    units.writeto(tmp_path / "a.fits", checksum=True)
    assert len(files.read(tmp_path / "a.fits").stacks) == 2
    output, notes = retype(tmp_path / "a.fits", "float32", add=0.5)
    with fits.open(output, disable_image_compression=True) as raw:
        assert [unit.verify_checksum() for unit in raw] == [1] * 5
    with fits.open(output) as after:
        assert type(after["SCI"]) is kind and np.array_equal(after["SCI"].data, values + 0.5)
        assert np.array_equal(after["DQ"].data, values)
        assert after["STARS"].data["flux"].tolist() == [1, 2]
        header = after["SCI"].header
        assert (header["DATAMIN"], header["DATAMAX"]) == (values.min() + 0.5, values.max() + 0.5)
    assert "DATAMEAN" not in header and "DATAMEAN" in notes and "DQ" in notes


@pytest.mark.parametrize("format", ["fits", "fits.fz"])
@pytest.mark.parametrize(("slope", "zero"), [(1, 0), (1, 32768), (0.5, 10)])
def test_blanks_and_scaling_survive(tmp_path, slope, zero, format):
    unit = fits.PrimaryHDU(np.where(HOLES, -32768, HEIGHTS).astype(np.int16))
    unit.header.update(BLANK=-32768, BSCALE=slope, BZERO=zero)
    unit.writeto(tmp_path / "a.fits")
    source, _ = rewrite(tmp_path / "a.fits", format)
    assert np.array_equal(holes_of(source), HOLES)
    real = np.where(HOLES, np.nan, HEIGHTS * slope + zero)
    np.testing.assert_array_equal(fits.getdata(source, uint=False), real)
    got, header = fits.getdata(retype(source, "float32")[0], header=True)
    np.testing.assert_array_equal(got, real)
    assert header["BITPIX"] == -32 and "BLANK" not in header
    np.testing.assert_array_equal(np.load(retype(source, "float64", "npy")[0]), real)


def test_quantised_tiles_are_not_quantised_again(tmp_path):
    values = np.where(HOLES, np.nan, HEIGHTS / 7)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(values)]).writeto(tmp_path / "a.fz")
    output, notes = rewrite(tmp_path / "a.fz")
    np.testing.assert_array_equal(fits.getdata(output), fits.getdata(tmp_path / "a.fz"))
    assert "lossless" in notes and np.array_equal(np.isnan(fits.getdata(output)), HOLES)


def test_colour_becomes_planes(tmp_path):
    Image.fromarray(noise(5, 7, 3)).save(tmp_path / "a.png")
    output, notes = rewrite(tmp_path / "a.png", "fits")
    assert np.array_equal(fits.getdata(output), np.moveaxis(noise(5, 7, 3), -1, 0))
    assert "planes" in notes


def test_tables_and_mosaics_of_other_patterns_are_refused(tmp_path):
    table().writeto(tmp_path / "table.fits")
    with pytest.raises(ValueError, match="holds no image"):
        files.measure(tmp_path / "table.fits")
    fits.writeto(tmp_path / "a.fits", noise(6, 8), fits.Header({"BAYERPAT": "GGRGGB" * 6}))
    with pytest.raises(ValueError, match="debayer"):
        files.read(tmp_path / "a.fits")


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_cut_file_is_refused(tmp_path, name):
    values = noise(72, 40, top=65535)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(values), fits.ImageHDU(values)]).writeto(
        tmp_path / name
    )
    data = (tmp_path / name).read_bytes()
    for length in range(501, len(data), 997):
        (tmp_path / name).write_bytes(data[:length])
        with pytest.raises(ValueError, match=f"{name}: damaged"):
            files.read(tmp_path / name)


def test_missing_library_names_the_extra(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", noise(5, 7))
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(ImportError, match=r"torchmonte\[fits\]"):
        files.read(tmp_path / "a.fits")
