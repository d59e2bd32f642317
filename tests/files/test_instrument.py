"""What headers say of the instrument, and the mosaics that they declare."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits

import torchmonte as tm
from tests.support.formats import noise, variant
from torchmonte import files
from torchmonte.batch import run as run_module
from torchmonte.data.stages import denoise_batch
from torchmonte.files import Instrument

PATTERN = [(33421, "H", 2, (2, 2), False), (33422, "B", 4, (0, 1, 1, 2), False)]


def header_of(path):
    return files.read(path).stacks[0].header


@pytest.mark.parametrize(
    ("cards", "dtype", "gain"),
    [
        ({"GAIN": 1.5}, "u2", 1.5),
        ({"GAIN": 20, "EGAIN": 0.25}, "u2", 0.25),
        ({"GAIN": (2, "[e-/ADU]")}, "i2", 2),
        ({"GAIN": 1.5, "BUNIT": "adu"}, "f4", 1.5),
        ({"GAIN": (20, "Sensor gain")}, "u2", None),
        ({"GAIN": 120.0}, "u2", None),
        ({"EGAIN": 0.0}, "u2", None),
        ({"GAIN": "high"}, "u2", None),
        ({"GAIN": (0.5, "ADU/e-")}, "u2", None),
        ({"GAIN": 1.5}, "f4", None),
        ({"GAIN": 1.5, "BUNIT": "ADU/s"}, "i2", None),
        ({"GAIN": 1.5, "BSCALE": 0.1}, "i2", None),
        ({"GAIN": 1.5, "NCOMBINE": 12}, "u2", None),
    ],
)
def test_a_gain_counts_only_if_plausible_and_of_plain_counts(tmp_path, cards, dtype, gain):
    unit = fits.PrimaryHDU(noise(6, 8).astype(dtype))
    unit.header.update(cards)
    unit.writeto(tmp_path / "a.fits")
    assert header_of(tmp_path / "a.fits") == Instrument(gain=gain)


@pytest.mark.parametrize(
    ("cards", "shape", "is_mosaic"),
    [
        ({"BAYERPAT": "GBRG"}, (6, 8), True),
        ({"COLORTYP": "RGGB"}, (5, 6, 8), True),
        ({"COLORTYP": 2}, (6, 8), True),
        ({"COLORTYP": 0}, (6, 8), False),
        ({"BAYERPAT": "RGGB"}, (3, 6, 8), False),
    ],
)
def test_an_extension_is_a_mosaic_if_the_primary_header_says_so(tmp_path, cards, shape, is_mosaic):
    units = [fits.PrimaryHDU(header=fits.Header(cards)), fits.ImageHDU(noise(*shape), name="SCI")]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    assert header_of(tmp_path / "a.fits").is_mosaic == is_mosaic


def test_an_unreadable_gain_does_not_fail_the_file(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", noise(6, 8), fits.Header({"GAIN": 1.25}))
    path.write_bytes(path.read_bytes().replace(b"1.25", b"1,2x", 1))
    with pytest.warns(fits.verify.VerifyWarning):
        (result,) = tm.denoise_all(path, tmp_path / "b.fits", method="monte", sigma=5)
    assert result.status == "denoised"


def test_files_whose_headers_differ_share_no_batch(tmp_path, monkeypatch):
    seen = []

    def spy(images, choices, **options):
        seen.append((len(images), choices.header))
        return denoise_batch(images, choices=choices, **options)

    monkeypatch.setattr(run_module, "denoise_batch", spy)
    for name, modality in zip("abc", ("CT", "US", "CT"), strict=True):
        variant(tmp_path / f"{name}.dcm", Modality=modality)
    tm.denoise_all(tmp_path, method="monte", sigma=5, device="cpu").finish()
    assert seen == [(2, Instrument("CT")), (1, Instrument("US"))]


@pytest.mark.parametrize("name", ["a.fits", "a.tif"])
def test_a_declared_mosaic_keeps_its_colours_and_its_pattern(tmp_path, name):
    clean = np.tile([[3000, 1500], [1500, 600]], (32, 32))
    noisy = np.random.default_rng(0).normal(clean, 60).astype(np.uint16)
    source, output = tmp_path / name, tmp_path / f"out-{name}"
    if name == "a.fits":
        fits.writeto(source, noisy, fits.Header({"BAYERPAT": "RGGB"}))
    else:
        tifffile.imwrite(source, noisy, photometric="cfa", extratags=PATTERN)
    tm.denoise_all(source, output).finish()
    assert header_of(output).is_mosaic
    assert np.sqrt(np.mean((files.read(output).colour - clean) ** 2)) < 30


def test_a_grey_file_may_be_a_mosaic_without_saying_so(tmp_path):
    noisy = np.random.default_rng(0).normal(np.tile([[200, 99], [99, 40]], (32, 32)), 5)
    tifffile.imwrite(tmp_path / "a.tif", noisy.astype(np.uint8))
    for rgb in None, False:
        (result,) = tm.denoise_all(tmp_path / "a.tif", rgb=rgb)
        assert ("mosaic" in " ".join(result.notes)) == (rgb is None)


def test_a_tiff_of_several_mosaics_is_written_back_whole(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for page in (pages := noise(3, 6, 8)):
            tiff.write(page, photometric="cfa", extratags=PATTERN, metadata=None)
    files.write(files.read(tmp_path / "a.tif"), tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert np.array_equal(tiff.asarray(), pages)
        assert {page.tags[33422].value for page in tiff.pages} == {b"\0\1\1\2"}


@pytest.mark.parametrize(
    "tags", [[], [(33421, "H", 2, (6, 6), False)], [*PATTERN, (50706, "B", 4, (1, 4, 0, 0), False)]]
)
def test_other_patterns_and_a_renamed_dng_are_refused(tmp_path, tags):
    tifffile.imwrite(tmp_path / "a.tif", noise(6, 6), photometric="cfa", extratags=tags)
    with pytest.raises(ValueError, match="camera raw"):
        files.read(tmp_path / "a.tif")
