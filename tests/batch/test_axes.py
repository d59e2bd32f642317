"""The axes that files give, those that the user gives, and complex numbers."""

import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from astropy.io import fits
from PIL import Image
from torch.utils.data import TensorDataset

import torchmonte as tm
from tests.support.folders import noisy_levels
from tests.support.formats import item, variant

MONTE = {"method": "monte", "sigma": 20, "device": "cpu"}
GREY = {"photometric": "minisblack"}
SIZES = {"T": 3, "Z": 4, "C": 6, "Y": 8, "X": 9, "S": 3, "N": 2}


def levels(axes):
    return noisy_levels(*(SIZES[letter] for letter in axes))


def as_batch(array, axes, order):
    """By einsum, which knows nothing of ours. All before the C is the batch."""
    array = np.einsum(f"{axes}->{''.join(a for a in order if a in axes)}", array)
    return array.reshape(-1, *(SIZES[a] if a in axes else 1 for a in order[order.index("C") :]))


def run(source, output=None, **options):
    (result,) = tm.denoise_all(source, output, **MONTE | options)
    assert result.error is None
    return result


@pytest.mark.parametrize(
    ("axes", "kind"),
    [
        ("TZCYX", {"imagej": True}),
        ("CYX", {"imagej": True}),
        ("CTZYX", {"ome": True, **GREY}),
        ("ZTCYX", {"ome": True, **GREY}),
        ("TCYX", GREY),
        ("YXC", GREY),
        ("TYXC", {"planarconfig": "contig", **GREY}),
        ("TCYX", {"planarconfig": "separate", **GREY}),
    ],
)
def test_a_tiff_gives_its_own_axes(tmp_path, batches, axes, kind):
    array, is_deep = levels(axes), "Z" in axes
    tifffile.imwrite(tmp_path / "a.tif", array, metadata={"axes": axes}, **kind)
    result = run(tmp_path / "a.tif", tmp_path / "b.tif", volume=is_deep)
    ((batch, choices),) = batches
    assert np.array_equal(batch, as_batch(array, axes, "TCZYX" if is_deep else "TCYX"))
    assert (choices.frames, choices.rgb) == (3 if "T" in axes else 1, False)
    expected = tm.denoise(array, 20, "monte", axes=axes, rgb=False)
    assert np.array_equal(tifffile.imread(result.output), expected)
    assert "frames" not in result.recipe and "axes" not in result.recipe


def test_slices_that_go_one_by_one_are_each_a_series(tmp_path, batches):
    array = levels("TZYXS")
    tifffile.imwrite(tmp_path / "a.tif", array, imagej=True, metadata={"axes": "TZYXS"})
    assert len(run(tmp_path / "a.tif").sigma) == 12
    ((batch, choices),) = batches
    assert np.array_equal(batch, array.transpose(1, 0, 4, 2, 3).reshape(12, 3, 8, 9))
    assert (choices.frames, choices.rgb) == (3, True)


@pytest.mark.parametrize(
    ("options", "shape"), [({"joint": False}, (18, 1, 8, 9)), ({"volume": True}, (6, 1, 3, 8, 9))]
)
def test_pages_stay_apart_or_time_is_depth_if_asked(tmp_path, batches, options, shape):
    tifffile.imwrite(tmp_path / "a.tif", levels("TCYX"), imagej=True, metadata={"axes": "TCYX"})
    run(tmp_path / "a.tif", **options)
    assert [(batch.shape, choices.frames) for batch, choices in batches] == [(shape, 1)]


@pytest.mark.parametrize(
    ("axes", "has_b_values"), [("XYZT", False), ("XYZC", True), ("XYZTC", False)]
)
def test_nifti_series_take_the_mask_of_one_volume(tmp_path, batches, axes, has_b_values):
    array, valid = levels(axes), noisy_levels(9, 8, 4, seed=1) > 110
    for name, voxels in ("a", array), ("mask", valid.astype(np.uint8)):
        nibabel.Nifti1Image(voxels, np.diag([1, 1, 2, 1])).to_filename(tmp_path / f"{name}.nii.gz")
    if has_b_values:
        (tmp_path / "a.bval").touch()
    options = {"volume": True, "mask": tmp_path / "mask.nii.gz"}
    result = run(tmp_path / "a.nii.gz", tmp_path / "b.nii", **options)
    run(tmp_path / "a.nii.gz", axes=axes, **options)
    for batch, choices in batches:
        assert np.array_equal(batch, as_batch(array, axes, "TCZYX"))
        assert (choices.spacing, choices.frames) == ((2, 1, 1), 3 if "T" in axes else 1)
    changed = nibabel.load(result.output).get_fdata() != array
    assert changed[valid].mean() > 0.5 and not changed[~valid].any()


@pytest.mark.parametrize(
    ("types", "axes"),
    [
        (("RA---TAN", "DEC--TAN", "AWAV"), "CYX"),
        (("RA---SIN", "DEC--SIN", "FREQ", "STOKES"), "NCYX"),
        (("RA---SIN", "DEC--SIN", "STOKES", "VRAD"), "CNYX"),
        (("WAVE", "GLON-CAR", "GLAT-CAR"), "YXC"),
        (("HPLN-TAN", "HPLT-TAN", "UTC"), "TYX"),
        (("", "", ""), "NYX"),
    ],
)
def test_fits_cubes_go_by_their_axis_types(tmp_path, batches, types, axes):
    array = levels(axes).astype(np.float32)
    header = fits.Header({f"CTYPE{k}": name for k, name in enumerate(types, 1)})
    fits.writeto(tmp_path / "a.fits", array, header)
    result = run(tmp_path / "a.fits", tmp_path / "b.fits")
    assert np.array_equal(batches[0][0], as_batch(array, axes, "NTCYX"))
    assert np.allclose(fits.getdata(result.output), tm.denoise(array, 20, "monte", axes=axes))


def test_cine_loops_temporal_frames_and_animations_are_series(tmp_path, batches):
    frames = noisy_levels(6, 8, 9)
    cine = {"FrameIncrementPointer": 0x00181063, "FrameTime": 40}
    places = [item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])]) for z in (0, 2)]
    groups = {"PerFrameFunctionalGroupsSequence": [places[k // 3] for k in range(6)]}
    for name, attributes in ("a", cine), ("b", groups), ("c", {}):
        variant(tmp_path / f"{name}.dcm", pixels=frames.astype(np.int16), **attributes)
    first, *rest = map(Image.fromarray, frames)
    first.save(tmp_path / "d.png", save_all=True, append_images=rest)
    for name in "a.dcm", "b.dcm", "c.dcm", "d.png":
        run(tmp_path / name, volume=name == "b.dcm")
    assert [choices.frames for _, choices in batches] == [6, 3, 1, 6]
    assert np.array_equal(batches[1][0][1, 0], frames[[1, 4]])


@pytest.mark.parametrize("axes", ["X", "NX", "YXC", "TYX", "XYZ", "ZYXC", "YXTN", "CZTYX"])
def test_axes_give_any_array_its_layout(tmp_path, axes):
    array = levels(axes)
    valid = noisy_levels(*array.shape, seed=1) > 100
    np.save(tmp_path / "a.npy", array)
    result = run(tmp_path / "a.npy", tmp_path / "b.npy", axes=axes.lower(), mask=valid)
    expected = tm.denoise(array, 20, "monte", axes=axes, mask=valid)
    assert np.array_equal(np.load(result.output), expected) and f"axes {axes}" in result.recipe
    tensor = run(TensorDataset(torch.from_numpy(array)[None]), axes=axes, mask=valid).image
    assert torch.equal(tensor, torch.from_numpy(expected))


def test_axes_override_the_file_and_work_with_the_other_options(tmp_path):
    array, valid = noisy_levels(8, 8, 8), noisy_levels(8, 8, seed=1) > 110
    tifffile.imwrite(path := tmp_path / "a.tif", array, imagej=True, metadata={"axes": "TYX"})
    options = {"axes": "YXC", "dtype": "float32", "mask": valid}
    run(path, path, overwrite=True, diagnose=tmp_path / "d", **options)
    expected = tm.denoise(array, 20, "monte", **options)
    assert np.array_equal(tifffile.imread(path), expected)
    removed, sigma = (tifffile.imread(tmp_path / f"d/a.tif.{n}.tif") for n in ("removed", "sigma"))
    assert np.array_equal(removed[valid], (array - expected)[valid])
    assert (sigma[valid] == 20).all() and np.isnan(sigma[~valid]).all()


def test_axes_leave_alpha_alone_and_take_the_spacing_as_z_y_x(tmp_path, batches):
    array = noisy_levels(5, 8, 9, 4)
    tifffile.imwrite(tmp_path / "a.tif", array, extrasamples=["unassalpha"])
    image = run(tmp_path / "a.tif", axes="XYZC", spacing=(3, 2, 1)).image
    ((batch, choices),) = batches
    assert (batch.shape, choices.spacing, choices.rgb) == ((1, 3, 9, 5, 8), (3, 1, 2), True)
    assert np.array_equal(image[..., 3], array[..., 3])


def test_axes_that_do_not_fit_show_the_shape(tmp_path):
    nibabel.Nifti1Image(levels("XYZ"), np.eye(4)).to_filename(tmp_path / "a.nii")
    np.save(tmp_path / "b.npy", levels("X"))
    assert "shape (9, 8, 4) has 3" in next(tm.denoise_all(tmp_path, axes="TZYX", **MONTE)).error
    assert "--axes X" in next(tm.denoise_all(tmp_path / "b.npy", **MONTE)).error
    with pytest.raises(ValueError, match="cannot read axes"):
        tm.denoise_all(tmp_path, axes="QYX")


def test_a_series_beyond_the_memory_is_cut_into_runs(tmp_path, batches):
    np.save(tmp_path / "a.npy", array := noisy_levels(70, 8, 9))
    for axes, shape in ("TYX", (35, 1, 8, 9)), ("CYX", (1, 35, 8, 9)):
        batches.clear()
        result = run(tmp_path / "a.npy", axes=axes, memory=50_000)
        assert [batch.shape for batch, _ in batches] == [shape] * 2 and "2 runs" in result.notes[0]
        assert np.array_equal(result.image[35:], tm.denoise(array[35:], 20, "monte", axes=axes))


def test_pages_of_one_scene_get_a_hint(tmp_path):
    scenes = noisy_levels(8, 8, 8).repeat(4, 1).repeat(4, 2).astype(np.float32)
    for name, pages in ("one.mrcs", scenes[:1]), ("many.mrcs", scenes):
        mrcfile.write(tmp_path / name, pages + noisy_levels(8, 32, 32, seed=1))
    assert "--axes TYX if they are frames" in " ".join(run(tmp_path / "one.mrcs").notes)
    for name, options in ("many", {}), ("one", {"joint": False}), ("one", {"axes": "NYX"}):
        assert "--axes" not in " ".join(run(tmp_path / f"{name}.mrcs", **options).notes)


COMPLEX = {
    "npy": (np.save, np.load),
    "tif": (tifffile.imwrite, tifffile.imread),
    "mrc": (mrcfile.write, mrcfile.read),
    "nii": (
        lambda path, array: nibabel.Nifti1Image(array.T, np.eye(4)).to_filename(path),
        lambda path: np.asarray(nibabel.load(path).dataobj).T,
    ),
}


@pytest.mark.parametrize(
    ("own", "other"), [("npy", "nii"), ("nii", "mrc"), ("mrc", "tif"), ("tif", "npy")]
)
def test_complex_numbers_stay_complex(tmp_path, own, other):
    array = (noisy_levels(12, 16) - 1j * noisy_levels(12, 16, seed=1)).astype(np.complex64)
    array[3, 4] = np.nan
    COMPLEX[own][0](source := tmp_path / f"a.{own}", array)
    expected = tm.denoise(array, 20, "monte")
    for suffix in own, other:
        result = run(
            source, tmp_path / f"b.{suffix}", diagnose=tmp_path / "d" if suffix == "tif" else None
        )
        got = COMPLEX[suffix][1](result.output).squeeze()
        assert got.dtype == np.complex64 and np.allclose(got, expected, equal_nan=True)
    for options in {"format": "fits"}, {"format": "png"}, {"dtype": "float32"}:
        assert "complex" in next(tm.denoise_all(source, tmp_path / "out", **MONTE, **options)).error


@pytest.mark.parametrize("name", ["CT_small.dcm", "MR_small_implicit.dcm"])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_stray_item_tag_is_damage_in_one_line(tmp_path, name, is_nested):
    sequence = pydicom.DataElement("ReferencedImageSequence", "SQ", [item(PatientID="")])
    dataset = pydicom.dcmread(variant(tmp_path / "a.dcm", name))
    sequence.is_undefined_length = True
    dataset.add(sequence)
    dataset.save_as(tmp_path / "a.dcm")
    data = (tmp_path / "a.dcm").read_bytes()
    at = data.index(b"\x10\0\x20\0" if is_nested else b"\xe0\x7f\x10\0")
    (tmp_path / "a.dcm").write_bytes(
        data[:at] + b"\xfe\xff\0\xe0\0\0\0\0" + data[at + 8 * is_nested :]
    )
    (result,) = tm.denoise_all(tmp_path / "a.dcm", tmp_path / "b.dcm", **MONTE)
    assert result.error.startswith("damaged") and "FFFE,E000" in result.error
    assert "\n" not in result.error
