"""Folders of single slices and frames."""

import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

import torchmonte as tm
from tests.support.folders import contents, noisy_levels
from tests.support.formats import variant
from tests.support.large import counts
from torchmonte.batch import large_piles

MONTE = {"method": "monte", "sigma": 20, "device": "cpu", "volume": True}
SCAN = noisy_levels(6, 8, 9)
SHUFFLED = "dafbec"


def save_slices(folder, volume=SCAN, name="s{}.tif", first=8):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name.format(first + k) for k in range(len(volume))]
    for path, pixels in zip(paths, volume, strict=True):
        Image.fromarray(pixels).save(path)
    return paths


def save_series(folder, heights=range(0, 12, 2), names=SHUFFLED, each=lambda k: {}, **attributes):
    folder.mkdir(exist_ok=True)
    for k, (height, name) in enumerate(zip(heights, names, strict=False)):
        own = {"ImagePositionPatient": [0, 0, height], "SOPInstanceUID": f"1.2.{k}", **each(k)}
        own |= {"InstanceNumber": k, "PixelSpacing": [0.5, 0.5], **attributes}
        variant(folder / f"{name}.dcm", pixels=SCAN[k].astype(np.int16), **own)
    return folder


def stacked(folder, paths):
    return np.stack([np.asarray(Image.open(folder / path.name)) for path in paths])


def notes_in(results):
    return " ".join(n for result in results for n in result.notes if not n.startswith("not kept"))


@pytest.mark.parametrize("name", ["s{}.tif", "c2_z{}_v1.png"])
def test_slices_are_one_volume_by_their_numbers(tmp_path, name):
    paths = save_slices(tmp_path / "in/a", name=name)
    save_slices(tmp_path / "in/b", SCAN[:3], name)
    options = MONTE | {"spacing": (2, 1, 1), "diagnose": tmp_path / "d"}
    run = tm.denoise_all(tmp_path / "in", tmp_path / "out", **options)
    results = list(run)
    assert run.total == len(results) == run.summary.denoised == 9 and not notes_in(results)
    for folder, volume in ("a", SCAN), ("b", SCAN[:3]):
        expected = tm.denoise(volume, 20, "monte", spacing=(2, 1, 1), axes="ZYX")
        assert np.array_equal(stacked(tmp_path / "out" / folder, paths[: len(volume)]), expected)
    removed = tifffile.imread(tmp_path / "d/b" / f"{paths[0].name}.removed.tif")
    assert np.array_equal(removed, SCAN[:3] - expected.astype(float))
    assert len(contents(tmp_path / "d")) == 6


def test_dicom_goes_by_position_and_keeps_each_header(tmp_path):
    order = [0, 3, 1, 2, 4, 5]
    source = save_series(tmp_path / "in", [2 * k for k in order])
    assert not notes_in(tm.denoise_all(sorted(source.iterdir()), tmp_path / "out", **MONTE))
    volume = SCAN[np.argsort(order)].astype(np.int16)
    expected = tm.denoise(volume, 20, "monte", spacing=(2, 0.5, 0.5))
    outputs = [pydicom.dcmread(tmp_path / f"out/{name}.dcm") for name in SHUFFLED]
    assert np.array_equal([output.pixel_array for output in outputs], expected[order])
    assert [output.ImagePositionPatient[2] / 2 for output in outputs] == order
    assert len({output.SeriesInstanceUID for output in outputs}) == 1


def test_slices_with_scales_of_their_own_are_denoised_as_real_values(tmp_path):
    slopes = np.array([1, 1.25, 1, 0.75, 1, 1.5])
    source = save_series(tmp_path, each=lambda k: {"RescaleSlope": slopes[k]})
    results = list(tm.denoise_all(source, **MONTE))
    real = (SCAN * slopes[:, None, None] - 1024).astype(np.float32)
    expected = (tm.denoise(real, 20, "monte", spacing=(2, 0.5, 0.5)) + 1024) / slopes[:, None, None]
    assert np.abs([result.image for result in results] - expected).max() < 0.501
    assert "real values" in notes_in(results)


def test_positions_that_repeat_are_a_series_of_volumes(tmp_path, batches):
    source = save_series(tmp_path, [0, 0, 0, 3, 3, 3])
    assert not notes_in(tm.denoise_all(source, **MONTE, strength=0.1))  # too weak to flatten it
    ((batch, choices),) = batches
    assert np.array_equal(batch[:, 0], SCAN.reshape(2, 3, 8, 9).swapaxes(0, 1))
    assert (choices.frames, choices.spacing) == (3, (3, 0.5, 0.5))
    (tmp_path / "c.dcm").unlink()
    assert "fewer slices" in notes_in(tm.denoise_all(tmp_path, **MONTE))


def test_gaps_and_mixed_series_are_named(tmp_path, batches):
    save_series(tmp_path, [0, 2, 4, 10, 12])
    save_series(tmp_path, names="xyz", SeriesInstanceUID="1.2.3")
    notes = notes_in(tm.denoise_all(tmp_path, **MONTE))
    assert "gap between f.dcm and b.dcm (a step of 6 mm" in notes and "mixes 2 series" in notes
    assert [batch.shape[2] for batch, _ in batches] == [5, 3]


def test_odd_files_are_named_and_the_rest_is_a_volume(tmp_path, batches):
    paths = save_slices(tmp_path, name="s{}.png")
    Image.fromarray(SCAN[0, :5]).save(paths[1])
    paths[3].write_bytes(paths[3].read_bytes()[:-30])
    for name in "logo.png", "photo.jpg":
        Image.fromarray(SCAN[0]).save(tmp_path / name)
    tifffile.imwrite(tmp_path / "whole.tif", SCAN)
    by_name = {result.source.name: result for result in tm.denoise_all(tmp_path, **MONTE)}
    assert "(5 x 9, 8 bits) differs" in notes_in([by_name["s9.png"]])
    assert "damaged" in by_name["s11.png"].error and "alone" in notes_in([by_name["logo.png"]])
    assert "gap between s8.png and s10.png" in notes_in([by_name["s8.png"]])
    assert "single picture" in notes_in([by_name["photo.jpg"]]) and not by_name["whole.tif"].notes
    assert sorted(batch.shape[2] for batch, _ in batches if batch.ndim == 5) == [4, 6]


def test_a_second_number_in_the_name_divides_the_volumes(tmp_path, batches):
    for time in range(3):
        save_slices(tmp_path, SCAN[2 * time : 2 * time + 2], f"z{{}}_t{time}.tif")
    assert "mixes 3 series" in notes_in(tm.denoise_all(tmp_path, **MONTE))
    assert np.array_equal(batches[0][0].reshape(SCAN.shape), SCAN)


@pytest.mark.parametrize("axes", ["TYX", "CYX", "ZYX"])
def test_axes_join_single_pictures(tmp_path, axes):
    save_slices(tmp_path)
    options = {"axes": axes, "dtype": "float32", "mask": SCAN > 110}
    results = tm.denoise_all(tmp_path, **MONTE | {"volume": False}, **options)
    assert np.array_equal([r.image for r in results], tm.denoise(SCAN, 20, "monte", **options))


def test_a_rerun_writes_what_is_missing_from_the_whole_volume(tmp_path, batches):
    save_slices(tmp_path / "in")
    tm.denoise_all(tmp_path / "in", tmp_path / "out", **MONTE).finish()
    whole = contents(tmp_path / "out")
    (tmp_path / "out/s10.tif").unlink()
    for done in 1, 0:
        summary = tm.denoise_all(tmp_path / "in", tmp_path / "out", **MONTE).finish()
        assert (summary.denoised, summary.skipped) == (done, 6 - done)
    assert contents(tmp_path / "out") == whole and len(batches) == 2


def test_in_place_no_result_is_denoised_again(tmp_path, batches):
    source = save_series(tmp_path / "in")
    for name in SHUFFLED[3:]:
        (source / f"{name}.dcm").chmod(0o444)
    assert tm.denoise_all(source, source, overwrite=True, **MONTE).finish().failed == 3
    first = contents(source)
    for path in source.iterdir():
        path.chmod(0o644)
    results = list(tm.denoise_all(source, source, overwrite=True, **MONTE))
    assert np.array_equal(batches[-1][0][0, 0], SCAN[3:]) and "earlier run" in notes_in(results)
    after = contents(source)
    assert len(after) == 6 and {n[0] for n in after if after[n] == first[n]} == set(SHUFFLED[:3])


def test_ranks_share_folders_even_while_they_replace_files(tmp_path, monkeypatch):
    for folder in "ab":
        save_series(tmp_path / folder)
        tifffile.imwrite(tmp_path / folder / "whole.tif", SCAN)
    monkeypatch.setenv("WORLD_SIZE", "2")
    shares = []
    for rank in "01":
        monkeypatch.setenv("RANK", rank)
        results = list(tm.denoise_all(tmp_path, tmp_path, overwrite=True, **MONTE))
        assert {result.status for result in results} == {"denoised"} and not notes_in(results)
        shares.append([result.source.parent.name for result in results])
    assert shares == [["a"] * 7, ["b"] * 7]


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(large_piles, "LEAST_BYTES", 0)


def test_a_scheme_that_needs_whole_images_goes_in_slabs(tmp_path, batches, small_is_large):
    paths = save_slices(tmp_path / "in", volume := noisy_levels(64, 8, 9))
    results = list(tm.denoise_all(tmp_path / "in", tmp_path / "out", memory=50_000, **MONTE))
    assert [batch.shape[2] for batch, _ in batches] == [40, 40] and "2 slabs" in notes_in(results)
    expected = tm.denoise(volume[24:], 20, "monte")[8:]
    assert np.array_equal(stacked(tmp_path / "out", paths[32:]), expected)
    assert len(list((tmp_path / "out").iterdir())) == 64


def _fading(count):
    """Noise that grows with depth, so that each slab would have a level of its own."""
    noise = np.random.default_rng(0).normal(size=(count, 24, 32))
    return (3 * counts(noise.shape[1:]) + np.linspace(25, 50, count)[:, None, None] * noise).astype(
        np.uint16
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"volume": True}, {"axes": "TYX"}])
def test_a_large_pile_has_the_result_that_it_has_in_memory(tmp_path, small_is_large, options):
    paths = save_slices(tmp_path / "in", _fading(90))
    paths[7].write_bytes(paths[7].read_bytes()[:-300])
    runs = [
        list(tm.denoise_all(tmp_path / "in", tmp_path / str(memory), memory=memory, **options))
        for memory in (2**30, 1000)
    ]
    whole, pieces = (stacked(tmp_path / str(m), paths[:7] + paths[8:]) for m in (2**30, 1000))
    assert np.abs(whole.astype(int) - pieces).max() <= 1 and (whole == pieces).mean() > 0.99
    assert (pieces != stacked(tmp_path / "in", paths[:7] + paths[8:])).mean() > 0.9
    assert [(r.source, r.status, r.recipe) for r in runs[0]] == [
        (r.source, r.status, r.recipe) for r in runs[1]
    ]
    assert "gap between" in notes_in(runs[1]) and "slabs" not in notes_in(runs[1])
    assert len(list((tmp_path / "1000").iterdir())) == 89


def test_a_large_pile_keeps_scales_and_holes_in_place(tmp_path, small_is_large):
    def each(k):
        padding = {"PixelPaddingValue": int(SCAN[k, 0, 0])} if k in (2, 3) else {}
        return {"RescaleSlope": 1 + k % 2 / 4, **padding}

    for memory in 2**30, 1000:
        source = save_series(tmp_path / str(memory), each=each)
        run = tm.denoise_all(source, source, overwrite=True, memory=memory, volume=True, sigma=20)
        assert run.finish().denoised == len(list(source.iterdir())) == 6
    whole, pieces = (
        np.array([pydicom.dcmread(tmp_path / f"{memory}/{n}.dcm").pixel_array for n in SHUFFLED])
        for memory in (2**30, 1000)
    )
    assert np.abs(whole - pieces).max() <= 1 and pieces[2, 0, 0] == SCAN[2, 0, 0]
    assert (pieces != SCAN).mean() > 0.5


def test_a_large_pile_goes_on_from_where_it_stopped(tmp_path, small_is_large):
    save_slices(tmp_path / "in", _fading(9))
    options = {"memory": 1000, "volume": True, "sigma": 20}
    run = iter(tm.denoise_all(tmp_path / "in", tmp_path / "out", **options))
    next(run)
    run.close()
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"s8.tif", "s16.tif.unfinished"}
    results = list(tm.denoise_all(tmp_path / "in", tmp_path / "out", **options))
    assert "had done 1 of 1" in notes_in(results) and len(list((tmp_path / "out").iterdir())) == 9
