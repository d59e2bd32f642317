"""`destripe`, `fill`, `psf` and `guide` on files."""

import numpy as np
import pydicom
import pytest
import tifffile
from astropy.io import fits
from typer.testing import CliRunner

import torchmonte as tm
from tests.support.formats import variant, write_map
from torchmonte import files
from torchmonte.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RANDOM = np.random.default_rng(0)
HEIGHTS = RANDOM.normal(300 + 2 * np.arange(24), 3, (20, 24)).astype(np.int16)
HOLES = np.zeros((20, 24), bool)
HOLES[5:9, 6:12] = True
KERNEL = np.float32([[0, 1, 0], [0, 4, 3], [0, 0, 0]])


def geotiff(folder):
    return write_map(folder / "a.tif", np.where(HOLES, np.int16(-999), HEIGHTS), "-999")


def mask_page(folder):
    with tifffile.TiffWriter(folder / "a.tif") as tiff:
        tiff.write(HEIGHTS * ~HOLES, metadata=None)
        tiff.write(~HOLES, photometric="mask", subfiletype=4, metadata=None)
    return folder / "a.tif"


def mask_sidecar(folder):
    tifffile.imwrite(folder / "a.tif", HEIGHTS * ~HOLES)
    tifffile.imwrite(folder / "a.tif.msk", np.uint8(255 * ~HOLES))
    return folder / "a.tif"


def xml_sidecar(folder):
    tifffile.imwrite(folder / "a.tif", HEIGHTS * ~HOLES)
    band = '<PAMRasterBand band="1"><NoDataValue>0</NoDataValue></PAMRasterBand>'
    (folder / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    return folder / "a.tif"


def blank(folder):
    fits.writeto(folder / "a.fits", HEIGHTS * ~HOLES, fits.Header({"BLANK": 0}))
    return folder / "a.fits"


def padded(folder):
    pixels = np.where(HOLES, np.int16(-2000), HEIGHTS)
    variant(folder / "a.dcm", pixels=pixels, PixelPaddingValue=-2000, Rows=20, Columns=24)
    return folder / "a.dcm"


@pytest.mark.parametrize("make", [geotiff, mask_page, mask_sidecar, xml_sidecar, blank, padded])
def test_a_file_that_is_filled_in_place_declares_no_holes(tmp_path, make):
    path = make(tmp_path)
    assert np.array_equal(files.read(path).stacks[0].valid()[0, 0], ~HOLES)
    (result,) = tm.denoise_all(path, path, sigma=3, fill=True, overwrite=True)
    assert result.error is None
    stack = files.read(path).stacks[0]
    assert stack.nodata is None and (stack.holes is None or not stack.holes.any())
    assert np.abs(stack.colour[0, 0] - (300 + 2 * np.arange(24)))[HOLES].max() < 6
    assert path.suffix != ".dcm" or "PixelPaddingValue" not in pydicom.dcmread(path)


def test_a_page_with_nothing_to_fill_from_stays_declared(tmp_path):
    pages = np.int16([np.where(HOLES, -999, HEIGHTS), np.full((20, 24), -999)])
    write_map(tmp_path / "a.tif", pages, "-999", photometric="minisblack")
    tm.denoise_all(tmp_path / "a.tif", tmp_path / "b.tif", sigma=3, fill=True).finish()
    valid = files.read(tmp_path / "b.tif").stacks[0].valid()
    assert valid[0].all() and not valid[1].any()


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--destripe", "auto", "--psf", "k.npy"], {"destripe": True, "psf": KERNEL}),
        (["--fill", "--guide", "g.tif"], {"fill": True, "guide": HEIGHTS}),
    ],
)
def test_the_command_gives_what_denoise_gives(tmp_path, monkeypatch, flags, options):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    np.save("k.npy", KERNEL)
    tifffile.imwrite("g.tif", HEIGHTS)
    stripes = np.random.default_rng(1).normal(0, 10, (2, 1, 24))
    images = np.float32(np.where(HOLES, np.nan, HEIGHTS + stripes))
    for k, image in enumerate(images):
        tifffile.imwrite(f"in/{k}.tif", image)
    run = CliRunner().invoke(app, ["denoise", "in", "out", "--sigma", "3", *flags])
    assert run.exit_code == 0
    for k, image in enumerate(images):
        expected = tm.denoise(image, 3, **options)
        np.testing.assert_allclose(tifffile.imread(f"out/{k}.tif"), expected, atol=0.05)
        assert flags[0][2:] in files.read(f"out/{k}.tif").old_recipes[0]


def test_a_stack_takes_its_kernel_from_a_stack_once_it_is_a_volume(tmp_path):
    volume, kernel = np.float32(np.stack(6 * [HEIGHTS])), np.stack([KERNEL, 3 * KERNEL.T, KERNEL])
    for name, pages in ("a.tif", volume), ("k.tif", kernel):
        tifffile.imwrite(tmp_path / name, pages, photometric="minisblack")
    options = {"sigma": 3, "method": "instant", "psf": tmp_path / "k.tif"}
    (refused,) = tm.denoise_all(tmp_path / "a.tif", **options)
    (result,) = tm.denoise_all(tmp_path / "a.tif", volume=True, **options)
    assert "--volume" in refused.error
    expected = tm.denoise(volume, 3, "instant", psf=kernel)
    np.testing.assert_allclose(result.image, expected, atol=0.05)


def test_a_folder_of_slices_is_filled_as_a_volume(tmp_path):
    (tmp_path / "in").mkdir()
    for k in range(5):
        level = -999 if k == 2 else 100 * k
        write_map(tmp_path / f"in/{k}.tif", np.full((8, 8), level, np.int16), "-999")
    tm.denoise_all(tmp_path / "in", tmp_path / "out", sigma=0, fill=True, volume=True).finish()
    stack = files.read(tmp_path / "out/2.tif").stacks[0]
    assert stack.valid() is None and np.abs(stack.colour - 200).max() < 20


def test_the_kernel_is_never_overwritten(tmp_path):
    tifffile.imwrite(kernel := tmp_path / "k.tif", KERNEL)
    with pytest.raises(ValueError, match=r"k\.tif"):
        tm.denoise_all(geotiff(tmp_path), kernel, psf=kernel, overwrite=True).finish()
    assert np.array_equal(tifffile.imread(kernel), KERNEL)


@pytest.mark.parametrize("is_a_folder", [False, True])
def test_a_series_that_memory_would_cut_is_refused(tmp_path, is_a_folder):
    frames, source = np.stack(64 * [HEIGHTS]), tmp_path / ("in" if is_a_folder else "in.npy")
    if is_a_folder:
        source.mkdir()
        for k, frame in enumerate(frames):
            tifffile.imwrite(source / f"{k}.tif", frame)
    else:
        np.save(source, frames)
    results = list(tm.denoise_all(source, axes="TYX", destripe=True, memory=2**17))
    assert results and all("raise --memory to 1 or more" in r.error for r in results)
