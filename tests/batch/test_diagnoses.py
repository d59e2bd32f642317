"""`--diagnose`: the files that it writes, and those that it must leave alone."""

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from typer.testing import CliRunner

import torchmonte as tm
from tests.support.folders import contents, noisy_levels, save_images
from torchmonte import files
from torchmonte.cli import app

MONTE = {"method": "monte", "sigma": 20}


def three(*stems):
    return {f"{s}.{end}" for s in stems for end in ("sheet.png", "sigma.tif", "removed.tif")}


@pytest.fixture
def source(tmp_path):
    return save_images(tmp_path / "in", "a.png", "a.tif", "sub/b.png")


def test_the_tree_is_mirrored_and_the_outputs_do_not_change(source, tmp_path):
    tm.denoise_all(source, tmp_path / "plain").finish()
    arguments = ["denoise", source, tmp_path / "out", "--diagnose", tmp_path / "d"]
    assert CliRunner().invoke(app, list(map(str, arguments))).exit_code == 0
    assert contents(tmp_path / "out") == contents(tmp_path / "plain")
    assert set(contents(tmp_path / "d")) == three("a.png", "a.tif", "sub/b.png")
    found = tm.diagnose(tifffile.imread(source / "a.tif"))
    assert np.array_equal(tifffile.imread(tmp_path / "d/a.tif.removed.tif"), found.removed)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "d/a.tif.sigma.tif"), found.sigma, 1e-4)


def test_the_data_keep_spacing_holes_and_images_of_different_sizes(tmp_path):
    voxels = noisy_levels(9, 8, 7).astype("f4")
    voxels[2, 3, 4] = np.inf
    nibabel.Nifti1Image(voxels, np.diag([1, 1, 2, 1])).to_filename(tmp_path / "a.nii")
    units = [fits.PrimaryHDU(noisy_levels(6, 9)), fits.ImageHDU(noisy_levels(8, 5), name="SCI")]
    fits.HDUList(units).writeto(tmp_path / "b.fits")
    scan, sky = tm.denoise_all(tmp_path, diagnose=tmp_path / "d", volume=True, **MONTE)
    (sigma,) = files.read(tmp_path / "d/a.nii.sigma.tif").stacks
    assert sigma.volumes[0].spacing == (2, 1, 1) and scan.status == "denoised"
    np.testing.assert_array_equal(sigma.colour[:, 0], np.where(np.inf == voxels.T, np.nan, 20))
    removed = files.read(tmp_path / "d/b.fits.removed.tif").stacks
    for stack, unit, result in zip(removed, units, sky.image, strict=True):
        assert np.array_equal(stack.squeezed() + result, unit.data)


def test_diagnoses_within_the_input_are_never_inputs(source, tmp_path):
    options = {"overwrite": True, **MONTE}
    tm.denoise_all(source, source, diagnose=source / "sub/d", **options).finish()
    assert tm.denoise_all(source, tmp_path / "out", **options).finish().denoised == 3
    (source / "sub/d/a.png.sheet.png").unlink()  # as after a kill
    summary = tm.denoise_all(source, diagnose=source / "sub/d", **options).finish()
    assert summary.denoised == 3
    assert set(contents(source / "sub/d")) == three("a.png", "a.tif", "sub/b.png")


def test_a_skipped_file_says_that_it_got_no_sheet(source, tmp_path):
    def notes(**options):
        (result,) = tm.denoise_all(source / "a.png", tmp_path / "b.png", **MONTE, **options)
        return " ".join(result.notes)

    notes()
    assert "no sheet; --overwrite" in notes(diagnose=tmp_path / "d")
    notes(diagnose=tmp_path / "d", overwrite=True)
    assert notes(diagnose=tmp_path / "d") == "" and set(contents(tmp_path / "d")) == three("a.png")


@pytest.mark.parametrize(
    ("sources", "output", "folder", "message"),
    [
        ("in", "out", "", "a path is empty"),
        ("in", "out", "in/a.png", "is a file"),
        ("in", "out", "in", "among the inputs"),
        (["in"], "out", ".", "among the inputs"),
        ("in/a.png", "b.png", "b.png", "take the place"),
        ("in/a.png", "d/a.png.sheet.png", "d", "take the place"),
        (["in/a.png", "a.png.sigma.tif"], "out", ".", "take the place"),
    ],
)
def test_a_folder_that_would_do_harm_is_refused(
    source, tmp_path, monkeypatch, sources, output, folder, message
):
    monkeypatch.chdir(save_images(tmp_path, "a.png.sigma.tif"))
    before = set(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match=message):
        tm.denoise_all(sources, output, diagnose=folder, overwrite=True)
    assert set(tmp_path.rglob("*")) == before


def test_the_items_of_a_dataset_are_numbered(tmp_path):
    dataset = torch.utils.data.TensorDataset(torch.rand(2, 5, 12, 16))
    _, result = tm.denoise_all(dataset, diagnose=tmp_path, method="monte", sigma=0.1)
    assert set(contents(tmp_path)) == three("000000", "000001")
    removed = files.read(tmp_path / "000001.removed.tif").colour[0]
    assert np.array_equal(removed, dataset[1][0] - result.image)
