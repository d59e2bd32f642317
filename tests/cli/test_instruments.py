"""The command on several inputs, on holes and labels, and on instruments' files."""

import mrcfile
import numpy as np
import pydicom
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from pydicom.data import get_testdata_file
from typer.testing import CliRunner

import torchmonte as tm
from tests.support.folders import contents, noisy_levels, save_images
from torchmonte.cli import app


def denoise(*arguments):
    return CliRunner().invoke(app, ["denoise", *map(str, arguments)])


def test_several_inputs_go_into_a_folder_as_with_cp(tmp_path, caplog):
    source = save_images(tmp_path / "in", "a.png", "sub/b.png", "more/c.png")
    inputs = source / "a.png", source / "sub/b.png", source / "more", source / "gone.png"
    result = denoise(*inputs, tmp_path / "out")
    assert result.exit_code == 1 and "3 denoised" in result.output and "gone.png" in caplog.text
    assert sorted(contents(tmp_path / "out")) == ["a.png", "b.png", "more/c.png"]


def test_ranks_share_several_inputs(tmp_path, monkeypatch):
    inputs = sorted(save_images(tmp_path / "in", "a.png", "b.png", "c.png").iterdir())
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, done in (("1", ["b.png"]), ("0", ["a.png", "b.png", "c.png"])):
        monkeypatch.setenv("RANK", rank)
        assert tm.denoise_all(inputs, tmp_path / "out").finish().skipped == 0
        assert sorted(contents(tmp_path / "out")) == done


def test_a_pattern_that_matches_two_files_names_the_one_at_risk(tmp_path):
    before = contents(save_images(tmp_path, "a.png", "b.png"))
    result = denoise(tmp_path / "a.png", tmp_path / "b.png")
    assert "b.png exists, and --overwrite would replace it" in result.output
    assert result.output.count("--overwrite") == 1
    assert "b.png FOLDER" in result.output and contents(tmp_path) == before


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a.png", "b.png", "c.png"], "add a folder"),
        (["a.png", "x/a.png", "out"], "both be written"),
    ],
)
def test_several_inputs_never_replace_each_other(names, message, tmp_path):
    before = contents(save_images(tmp_path, "a.png", "b.png", "c.png", "x/a.png"))
    result = denoise(*(tmp_path / name for name in names), "--overwrite")
    assert message in str(result.exception) and contents(tmp_path) == before


@pytest.mark.parametrize("nodata", [-9999, float(np.finfo("f4").min), np.nan])
def test_declared_holes_stay_holes(nodata, tmp_path):
    heights = 300 + np.random.default_rng(0).normal(0, 2, (64, 64)).astype("f4")
    hole = np.random.default_rng(1).random(heights.shape) < 0.05
    tags = [(42113, "s", 0, repr(nodata), True)]
    tifffile.imwrite(
        tmp_path / "a.tif", np.where(hole, np.float32(nodata), heights), extratags=tags
    )
    assert denoise(tmp_path / "a.tif", tmp_path / "b.tif").exit_code == 0
    result = tifffile.imread(tmp_path / "b.tif")
    np.testing.assert_array_equal(result[hole], np.float32(nodata))
    assert np.abs(result[~hole] - 300).max() < 1.5


def test_a_valid_pixel_never_becomes_the_nodata_value(tmp_path):
    levels = np.random.default_rng(0).choice(np.array([-9, -4, 4, 9], "i2"), (32, 32))
    tifffile.imwrite(tmp_path / "a.tif", levels, extratags=[(42113, "s", 0, "0", True)])
    denoise(tmp_path / "a.tif", tmp_path / "b.tif", "--sigma", 10)
    assert set(np.unique(tifffile.imread(tmp_path / "b.tif"))) <= {-2, -1, 1, 2}


def test_mask_despike_spacing_and_dtype_reach_the_result(tmp_path):
    volume, valid = noisy_levels(6, 20, 24), noisy_levels(20, 24, seed=1) > 110
    volume[2, 9, 9] = 255
    tifffile.imwrite(tmp_path / "a.tif", volume)
    Image.fromarray(valid).save(tmp_path / "mask.png")
    options = ["--mask", tmp_path / "mask.png", "--despike", "--spacing=2,1,1", "--dtype=float32"]
    denoise(tmp_path / "a.tif", tmp_path / "b.tif", "--volume", "--method=monte", *options)
    mask, more = np.broadcast_to(valid, volume.shape), {"spacing": (2, 1, 1), "dtype": "float32"}
    expected = tm.denoise(volume, method="monte", mask=mask, despike=True, **more)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "b.tif"), expected, atol=1e-3)
    assert expected.dtype == np.float32 and (expected % 1).any()


def test_a_format_that_cannot_hold_floats_says_so(tmp_path, caplog):
    save_images(tmp_path, "a.png")
    assert denoise(tmp_path / "a.png", tmp_path / "b.png", "--dtype=float32").exit_code == 1
    assert "--format tif" in caplog.text and not (tmp_path / "b.png").exists()


def test_label_maps_are_copied_or_questioned(tmp_path, caplog):
    nibabel = pytest.importorskip("nibabel")
    labels = np.kron(np.arange(16).reshape(4, 4) * 7 % 5, np.ones((16, 16))).astype("u1")
    (source := tmp_path / "in").mkdir()
    declared = nibabel.Nifti1Image(labels[..., None], np.eye(4))
    declared.header.set_intent("label")
    declared.to_filename(source / "declared.nii")
    Image.fromarray(labels).save(source / "likely.png")
    assert denoise(source, tmp_path / "out", "--sigma=2").exit_code == 0
    assert contents(tmp_path / "out")["declared.nii"] == contents(source)["declared.nii"]
    assert "declared.nii: " in caplog.text and "likely.png: this looks like a label" in caplog.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dtype", "sigma", "hint"),
    [("u1", "0.1", "did you mean 25.5"), ("u1", "0,1", "0.1?"), ("f4", "25", "25/255")],
)
def test_a_mistaken_sigma_gets_its_likely_meaning(dtype, sigma, hint, tmp_path, caplog):
    np.save(
        tmp_path / "a.npy", (noisy_levels(32, 32) / (255 if dtype == "f4" else 1)).astype(dtype)
    )
    result = denoise(tmp_path / "a.npy", tmp_path / "b.npy", "--sigma", sigma)
    assert hint in result.output + caplog.text and result.exit_code == 2 * ("," in sigma)


def test_instruments_files_round_trip_and_a_damaged_one_is_named(tmp_path, caplog):
    (source := tmp_path / "in").mkdir()
    stack = noisy_levels(3, 20, 24).astype("i2")
    fits.writeto(source / "a.fits", stack)
    mrcfile.write(source / "a.mrc", stack, voxel_size=1.5)
    scan = pydicom.dcmread(get_testdata_file("CT_small.dcm", download=False))
    scan.save_as(source / "a.dcm")
    for name, data in contents(source).items():
        (source / name.replace("a.", "cut.")).write_bytes(data[: len(data) // 2 + 200])
    result, out = denoise(source, tmp_path / "out", "--sigma=0"), tmp_path / "out"
    assert result.exit_code == 1 and "3 denoised, 0 skipped, 3 failed" in result.output
    assert all(f"cut.{suffix}: " in caplog.text for suffix in ("fits", "mrc", "dcm"))
    assert np.array_equal(fits.getdata(out / "a.fits"), stack)
    assert np.array_equal(mrcfile.read(out / "a.mrc"), stack)
    copy = pydicom.dcmread(out / "a.dcm")
    assert np.array_equal(copy.pixel_array, scan.pixel_array)
    assert copy.ImageType[0] == "DERIVED" and copy.SOPInstanceUID != scan.SOPInstanceUID
    denoise(source / "a.dcm", tmp_path / "b.dcm")
    assert pydicom.dcmread(tmp_path / "b.dcm").SeriesInstanceUID != copy.SeriesInstanceUID
