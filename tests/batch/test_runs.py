import errno
import json
import os
import threading
from dataclasses import replace
from pathlib import Path

import cv2
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from torch.utils.data import Dataset, IterableDataset, TensorDataset

from tests.support.folders import contents, noisy_levels, save_images
from tests.support.system import needs_fifos, needs_links
from torchmonte import files
from torchmonte.batch import denoise_all
from torchmonte.batch import run as run_module
from torchmonte.data.choices import Choices
from torchmonte.data.methods import resolve
from torchmonte.data.stages import denoise_batch
from torchmonte.files import formats

MONTE = {"method": "monte", "sigma": 20, "device": "cpu"}


def denoised(planes, sigma=20, **options):
    """What the array API makes of (C, [D,] H, W)."""
    return denoise_batch(planes[None], resolve("monte"), Choices(sigma, **options)).image[0]


@pytest.fixture
def source(tmp_path):
    return save_images(tmp_path / "in", "a.png", "b.png", "sub/c.png")


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def batches(monkeypatch):
    """The shape of each batch that is computed."""
    shapes = []

    def spy(images, **options):
        shapes.append(images.shape)
        return denoise_batch(images, **options)

    monkeypatch.setattr(run_module, "denoise_batch", spy)
    return shapes


def test_colour_is_denoised_and_alpha_is_not(tmp_path):
    pixels = noisy_levels(12, 16, 4)
    Image.fromarray(pixels).save(tmp_path / "a.png")
    denoise_all(tmp_path / "a.png", tmp_path / "b.png", **MONTE).finish()
    got = np.moveaxis(cv2.imread(str(tmp_path / "b.png"), -1)[..., [2, 1, 0, 3]], -1, 0)
    assert np.array_equal(got[3], pixels[..., 3])
    assert np.array_equal(got[:3], denoised(np.moveaxis(pixels[..., :3], -1, 0)))
    assert got[:3].std() < 0.7 * pixels.std()


def test_pages_are_denoised_one_by_one_or_as_volumes_of_one_channel(tmp_path):
    stack = noisy_levels(5, 2, 12, 16)
    metadata = {"axes": "ZCYX", "spacing": 1.5, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata=metadata)
    (paged,) = denoise_all(tmp_path / "a.tif", tmp_path / "pages.tif", **MONTE)
    (whole,) = denoise_all(tmp_path / "a.tif", tmp_path / "volume.tif", volume=True, **MONTE)
    assert (len(paged.steps), len(whole.steps)) == (10, 2)
    assert np.array_equal(tifffile.imread(paged.output)[3, 1], denoised(stack[3, 1:])[0])
    expected = denoised(stack[None, :, 1], spacing=(1.5, 1, 1))[0]
    assert np.array_equal(tifffile.imread(whole.output)[:, 1], expected)
    assert not np.array_equal(expected, denoised(stack[None, :, 1])[0])


def test_nifti_volume_uses_its_spacing_and_keeps_negative_values(tmp_path):
    voxels = noisy_levels(9, 8, 7).astype(np.int16) - 1000
    nibabel.Nifti1Image(voxels, np.diag([1, 1, 2, 1])).to_filename(tmp_path / "a.nii.gz")
    denoise_all(tmp_path / "a.nii.gz", tmp_path / "b.nii.gz", volume=True, **MONTE).finish()
    expected = denoised(voxels.T[None], spacing=(2, 1, 1))[0].T
    assert np.array_equal(nibabel.load(tmp_path / "b.nii.gz").get_fdata(), expected)


def test_like_shapes_share_a_batch_as_far_as_memory_allows(source, batches):
    Image.fromarray(noisy_levels(5, 9)).save(source / "ab.png")
    roomy = list(denoise_all(source, **MONTE))
    assert [result.source.name for result in roomy] == ["a.png", "ab.png", "b.png", "c.png"]
    assert batches == [(3, 1, 12, 16), (1, 1, 5, 9)]
    batches.clear()
    tight = list(denoise_all(source, memory=1000, **MONTE))
    assert [shape[0] for shape in batches] == [1, 1, 1, 1]
    assert all(np.array_equal(a.image, b.image) for a, b in zip(roomy, tight, strict=True))
    assert np.array_equal(roomy[1].image, denoised(noisy_levels(1, 5, 9))[0])


@pytest.mark.parametrize(("memory", "most"), [(100, 1), (8 * 2 * 192, 6)])
def test_reading_runs_ahead_only_within_the_budget(tmp_path, monkeypatch, memory, most):
    source = save_images(tmp_path, *(f"{index:02}.png" for index in range(20)))
    opened, read = [], files.read
    monkeypatch.setattr(files, "read", lambda path, **_: opened.append(path) or read(path))
    ahead = [len(opened) - i for i, _ in enumerate(denoise_all(source, memory=memory, **MONTE))]
    assert len(ahead) == 20 and max(ahead) <= most


def test_next_file_is_decoded_during_the_computation(source, monkeypatch):
    second_is_read, read = threading.Event(), files.read

    def signalling_read(path, **options):
        if path.name == "b.png":
            second_is_read.set()
        return read(path, **options)

    def waiting_denoise(images, **options):
        assert second_is_read.wait(20)
        return denoise_batch(images, **options)

    monkeypatch.setattr(files, "read", signalling_read)
    monkeypatch.setattr(run_module, "denoise_batch", waiting_denoise)
    assert denoise_all(source, memory=8 * 192, **MONTE).finish().denoised == 3


def test_nan_is_a_hole_and_does_not_touch_its_batch(tmp_path, output):
    source = tmp_path / "in"
    source.mkdir()
    for name, corner in [("a", 0), ("b", np.nan), ("c", 1)]:
        image = noisy_levels(8, 8).astype(np.float32)
        image[0, 0] = corner
        np.save(source / name, image)
    assert denoise_all(source, output, **MONTE).finish().denoised == 3
    assert np.flatnonzero(np.isnan(np.load(output / "b.npy"))).tolist() == [0]
    assert np.array_equal(np.load(output / "c.npy"), denoised(image[None])[0])


def test_an_image_that_fails_does_not_fail_its_batch(source):
    class Choosy(torch.nn.Module):
        def forward(self, x, sigma):
            levels = (255 * x[:, 0]).round().cpu()
            if any(np.array_equal(one, noisy_levels(12, 16, seed=1)) for one in levels):
                raise ValueError("not this one")
            return x

    results = denoise_all(source, method=Choosy(), sigma=20)
    assert [result.error for result in results] == [None, "not this one", None]


def test_rerun_does_only_what_is_missing(source, output, batches):
    denoise_all(source, output, **MONTE).finish()
    first = contents(output)
    (output / "a.png").unlink()
    (output / "b.png").write_bytes(b"mine")
    statuses = [result.status for result in denoise_all(source, output, **MONTE)]
    assert statuses == ["denoised", "skipped", "skipped"] and batches[-1][0] == 1
    assert contents(output) == first | {"b.png": b"mine"}
    denoise_all(source, output, overwrite=True, **MONTE).finish()
    assert contents(output) == first


def test_output_inside_the_input_is_not_taken_for_input(source):
    for overwrite in (False, True):
        run = denoise_all(source, source / "sub/../clean", overwrite=overwrite, **MONTE)
        assert len(list(run)) == 3
    assert sorted(contents(source / "clean")) == ["a.png", "b.png", "sub/c.png"]


@needs_links
def test_inputs_are_replaced_only_when_that_is_asked(source, tmp_path):
    originals = contents(source)
    (tmp_path / "alias").symlink_to(source)
    for name in ("", "a.png"):
        with pytest.raises(ValueError, match=r"is the input.*--overwrite"):
            denoise_all(source / name, tmp_path / "alias" / name, **MONTE)
    assert contents(source) == originals
    assert denoise_all(source, source, overwrite=True, **MONTE).finish().denoised == 3
    assert all(data != originals[name] for name, data in contents(source).items())


@needs_links
def test_overwrite_does_not_reach_inputs_through_links_or_nesting(source, output, tmp_path):
    output.mkdir()
    (output / "sub").symlink_to(source / "sub")
    originals = contents(source)
    with pytest.raises(ValueError, match=r"is the input .*c\.png"):
        denoise_all(source, output, overwrite=True, **MONTE)
    assert contents(source) == originals
    save_images(source, "in/z.png")
    with pytest.raises(ValueError, match="among the inputs"):
        denoise_all(source, tmp_path, overwrite=True, **MONTE)


@needs_links
@needs_fifos
def test_linked_folders_are_followed_but_not_in_circles(source, tmp_path):
    (source / "linked").symlink_to(save_images(tmp_path / "elsewhere", "d.png"))
    (source / "sub/loop").symlink_to(source)
    (source / "broken.png").symlink_to("nowhere")
    os.mkfifo(source / "pipe.png")
    statuses = {result.source.name: result.status for result in denoise_all(source, **MONTE)}
    assert statuses == {"broken.png": "failed"} | {f"{n}.png": "denoised" for n in "abcd"}


def test_new_format_gives_each_input_an_output_of_its_own(tmp_path, output):
    names = ["a.png", "a.jpg", "a.jpg.png", "b.bmp", "c.jpg", "C.tif", "d.v2.bmp"]
    run = denoise_all(save_images(tmp_path / "in", *names), output, format="png", **MONTE)
    assert {result.source.name: result.output.name for result in run} == {
        "a.png": "a.png",
        "a.jpg": "a.jpg.png.png",
        "a.jpg.png": "a.jpg.png",
        "b.bmp": "b.png",
        "c.jpg": "c.jpg.png",
        "C.tif": "C.tif.png",
        "d.v2.bmp": "d.v2.png",
    }
    assert [data[1:4] for data in contents(output).values()] == [b"PNG"] * len(names)


@pytest.mark.parametrize(
    ("given", "written", "start"),
    [
        ("x/b.JPG", "x/b.JPG", b"\xff\xd8"),
        ("x", "x/a.png", b"\x89P"),
        ("v1.0/", "v1.0/a.png", b"\x89P"),
    ],
)
def test_output_of_one_file_is_a_name_or_a_folder(source, output, given, written, start):
    denoise_all(source / "a.png", f"{output}/{given}", **MONTE).finish()
    assert {name: data[:2] for name, data in contents(output).items()} == {written: start}


@pytest.mark.parametrize(
    ("name", "target", "options", "message"),
    [
        ("a.png", "b.gif", {}, r"format from b\.gif"),
        ("a.png", "b.png", {"format": "tif"}, "leave out --format"),
        ("", "in/a.png", {}, "name an output folder"),
        ("", "out", {"format": "gif"}, "unknown file format"),
        ("", "out", {"sigma": -1}, "sigma must be"),
        ("", "out", {"device": "cuda:99"}, "cannot use the device"),
        ("", "out", {"report": "in/a.png"}, "not a report"),
        ("empty", "out", {}, "no images"),
    ],
)
def test_bad_arguments_fail_at_the_call(source, monkeypatch, name, target, options, message):
    monkeypatch.chdir(source.parent)
    (source / "empty").mkdir()
    before = contents(source.parent)
    with pytest.raises(ValueError, match=message):
        denoise_all(source / name, target, **MONTE | options)
    assert contents(source.parent) == before


def test_full_disk_stops_the_run_and_leaves_only_whole_files(tmp_path, output, monkeypatch):
    source = save_images(tmp_path / "in", *(f"{index}.png" for index in range(9)))
    denoise_all(source, tmp_path / "expected", **MONTE).finish()
    expected, attempts = contents(tmp_path / "expected"), []
    png = files.format_named("png")

    def write_until_full(picture, path):
        attempts.append(path)
        if len(attempts) > 2:
            path.write_bytes(b"\x89PNG half")
            raise OSError(errno.ENOSPC, "No space left on device")
        png.write(picture, path)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"disk is full.*run again"):
        patch.setattr(formats, "FORMATS", (replace(png, write=write_until_full),))
        denoise_all(source, output, memory=100, **MONTE).finish()
    assert len(attempts) == 3
    assert contents(output) == {name: expected[name] for name in ("0.png", "1.png")}
    assert denoise_all(source, output, **MONTE).finish().denoised == 7
    assert contents(output) == expected


def test_report_grows_by_a_line_for_each_file_done_or_failed(source, output, tmp_path):
    report = tmp_path / "logs/report.jsonl"
    (source / "b.png").write_bytes(b"")
    for _ in range(2):
        denoise_all(source, output, report=report, **MONTE | {"sigma": None}).finish()
    lines = sorted(map(json.loads, report.read_text().splitlines()), key=lambda r: r["file"])
    assert [Path(line["file"]).name for line in lines] == ["a.png", "b.png", "b.png", "c.png"]
    assert 12 < lines[0]["sigma"] < 28 and lines[0]["steps"] > 0 and lines[0]["error"] is None
    assert "empty" in lines[1]["error"]


def test_run_that_is_never_started_warns(source, output):
    with pytest.warns(RuntimeWarning, match=r"finish\(\)"):
        denoise_all(source, output, **MONTE)
    assert not output.exists()


def test_ranks_need_not_start_together(source, output, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, names in [("1", ["b.png"]), ("0", ["a.png", "c.png"])]:
        monkeypatch.setenv("RANK", rank)
        results = list(denoise_all(source, output, **MONTE))
        assert [r.source.name for r in results if r.status == "denoised"] == names
    assert denoise_all(source, output, share=False, **MONTE).finish().skipped == 3


class Items(Dataset):
    def __init__(self, *items):
        self.items, self.fetched = items, []

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        self.fetched.append(index)
        return self.items[index]


def test_dataset_items_come_back_in_their_own_kind():
    pixels = noisy_levels(12, 16, 3)
    planes = np.moveaxis(pixels, -1, 0)
    expected, volume = denoised(planes), noisy_levels(2, 5, 6, 7)
    dataset = Items(
        (torch.from_numpy(planes), "label"),
        {"image": pixels},
        Image.fromarray(pixels),
        torch.from_numpy(volume),
        torch.from_numpy(planes).bfloat16(),
        torch.from_numpy(pixels),
        "text",
    )
    tensor, array, image, deep, half, last, bad = denoise_all(dataset, **MONTE)
    assert torch.equal(tensor.image, torch.from_numpy(expected)) and tensor.sample[1] == "label"
    assert np.array_equal(array.image, np.moveaxis(expected, 0, -1))
    assert image.image.mode == "RGB" and np.array_equal(image.image, array.image)
    assert np.array_equal(deep.image, denoised(volume))
    assert half.image.dtype == torch.bfloat16
    assert (half.image - tensor.image).abs().max() <= 1
    assert np.array_equal(last.image, array.image) and "got str" in bad.error


def test_endless_dataset_is_denoised_lazily():
    class Endless(IterableDataset):
        def __iter__(self):
            buffer = np.zeros((6, 7), np.uint8)
            while True:
                yield buffer
                buffer += 1

    run = denoise_all(Endless(), **MONTE)
    assert [next(run).image[0, 0] for _ in range(3)] == [0, 1, 2]
    run.close()


def test_dataset_is_written_by_index_and_not_fetched_again(output):
    images = torch.from_numpy(noisy_levels(2, 3, 6, 7))
    denoise_all(TensorDataset(images), output, **MONTE).finish()
    assert np.array_equal(np.load(output / "000001.npy"), denoised(images[1].numpy()))
    longer = Items(*images, images[0])
    denoise_all(longer, output, **MONTE).finish()
    assert longer.fetched == [2]
    denoise_all(longer, output, format="png", **MONTE).finish()
    assert np.array_equal(
        files.read(output / "000001.png").colour[0], np.load(output / "000001.npy")
    )
