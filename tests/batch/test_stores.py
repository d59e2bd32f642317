"""Zarr, OME-Zarr and HDF5, and files beyond the budget."""

import os
import subprocess
import sys
import warnings
from unittest import mock

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import torchmonte as tm
from tests.support.large import QUICK, counts
from tests.support.system import needs_signals
from torchmonte.batch import large_jobs
from torchmonte.data.chunked import tiles
from torchmonte.files import mapped

zarr = pytest.importorskip("zarr")
TOLD = QUICK | {"sigma": 10}
X = counts((2, 40, 101)).astype("u2")


def one(source, target, **options):
    (result,) = tm.denoise_all(source, target, device="cpu", **(TOLD | options))
    return result


def expected(x=X, **options):
    return tm.denoise(x, axes="NYX"[-x.ndim :], **(TOLD | options))


def assert_close(result, wanted):
    assert result.dtype == wanted.dtype
    np.testing.assert_allclose(result, wanted, 0, 1e-3 if wanted.dtype.kind == "f" else 1)


def annotate(group, version, attributes):
    group.attrs.update(
        {"ome": {"version": version, **attributes}} if version == "0.5" else attributes
    )


def pyramid(group, version, values, **more):
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    levels, names = [], {"dimension_names": list("cyx")} if version == "0.5" else {}
    for k in range(2):
        group.create_array(
            str(k), data=values[:, :: 2**k, :: 2**k].copy(), chunks=(1, 32, 64), **names
        )
        scale = {"type": "scale", "scale": [1.0, 0.3 * 2**k, 0.3 * 2**k]}
        levels.append({"path": str(k), "coordinateTransformations": [scale]})
    own = {"axes": axes, "datasets": levels} | ({"version": version} if version == "0.4" else {})
    annotate(group, version, {"multiscales": [own], **more})


def plate(path, version):
    root = zarr.create_group(path, zarr_format=2 if version == "0.4" else 3)
    wells = [{"path": f"A/{k + 1}", "rowIndex": 0, "columnIndex": k} for k in range(2)]
    names = {"rows": [{"name": "A"}], "columns": [{"name": "1"}, {"name": "2"}]}
    annotate(root, version, {"plate": {"wells": wells, "version": version, **names}})
    for k, well in enumerate(wells):
        annotate(root.create_group(well["path"]), version, {"well": {"images": [{"path": "0"}]}})
        pyramid(image := root.create_group(f"{well['path']}/0"), version, X + 100 * k)
    annotate(image.create_group("labels"), version, {"labels": ["cells"]})
    pyramid(image.create_group("labels/cells"), version, X // 20, **{"image-label": {}})
    return root


def in_second_reader(path, version):
    import tensorstore

    spec = {"driver": "zarr" if version == "0.4" else "zarr3", "kvstore": path.as_uri()}
    return tensorstore.open(spec).result().read().result()


@pytest.mark.parametrize(("version", "dtype"), [("0.4", None), ("0.5", "float32")])
def test_a_plate_keeps_all_but_its_noise(tmp_path, version, dtype):
    from ome_zarr_models import open_ome_zarr

    source, target = plate(tmp_path / "in.zarr", version), tmp_path / "out.zarr"
    assert one(tmp_path / "in.zarr", target, dtype=dtype).status == "denoised"
    result = zarr.open_group(target, mode="r")
    assert type(open_ome_zarr(result)).__name__ == "HCS"
    assert type(open_ome_zarr(result["A/2/0"])).__name__ == "Image"
    for name, node in source.members(None):
        own = result[name].attrs.asdict()
        assert own == node.attrs.asdict() or own.pop("torchmonte")[0].startswith("Denoised with")
    for k in range(2):
        full, half = (in_second_reader(target / f"A/{k + 1}/0/{n}", version) for n in range(2))
        assert_close(full, expected(X + 100 * k, dtype=dtype))
        means = full[..., :100].reshape(2, 20, 2, 50, 2).mean((2, 4))
        assert np.abs(half[..., :50] - means).max() <= 0.5
        assert np.abs(half[..., 50] - full[..., 100].reshape(2, 20, 2).mean(2)).max() <= 0.5
    assert np.array_equal(result["A/2/0/labels/cells/0"], X // 20)
    assert one(tmp_path / "in.zarr", target).status == "skipped"
    assert sorted(os.listdir(tmp_path)) == ["in.zarr", "out.zarr"]


def test_consolidated_metadata_follows_the_result(tmp_path):
    zarr.create_group(tmp_path / "in.zarr", zarr_format=2).create_array("x", data=X)
    zarr.consolidate_metadata(tmp_path / "in.zarr")
    one(tmp_path / "in.zarr", tmp_path / "out.zarr", dtype="float32")
    assert_close(zarr.open_consolidated(tmp_path / "out.zarr")["x"][...], expected(dtype="float32"))


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_several_datasets_are_listed_and_only_the_chosen_one_changes(tmp_path, dtype):
    source, target = tmp_path / "in.h5", tmp_path / "out.h5"
    with h5py.File(source, "w") as file:
        data = file.create_dataset("entry/data", data=X, compression="gzip")
        file["entry/dark"], file["same"], file["angle"] = X[0], data, [1.0, 2.0]
        data.attrs["units"], data.attrs["_FillValue"] = "counts", X[0, 0, 0]
        file["angle"].make_scale()
        data.dims[0].attach_scale(file["angle"])
    error = one(source, target).error
    assert "entry/dark (40 x 101, uint16), entry/data (2 x 40" in error and "--dataset" in error
    assert "names no image" in one(source, target, dataset="dta").error
    assert os.listdir(tmp_path) == ["in.h5"]
    one(source, target, dataset="/same", dtype=dtype)
    with h5py.File(target) as file:
        data = file["entry/data"]
        assert_close(data[...], expected(mask=X[0, 0, 0] != X, dtype=dtype))
        assert data == file["same"] and data.dims[0][0] == file["angle"]
        assert (data.attrs["units"], data.compression) == ("counts", "gzip")
        assert np.array_equal(file["entry/dark"], X[0])


def test_the_files_behind_a_virtual_dataset_are_not_written(tmp_path):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["x"] = X
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[...] = h5py.VirtualSource("raw.h5", "x", X.shape)
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    one(tmp_path / "in.h5", tmp_path / "out.h5")
    with h5py.File(tmp_path / "raw.h5") as raw, h5py.File(tmp_path / "out.h5") as out:
        assert np.array_equal(raw["x"], X)
        assert_close(out["x"][...], expected())
    (tmp_path / "raw.h5").unlink()
    assert "raw.h5, which is missing" in one(tmp_path / "in.h5", tmp_path / "new.h5").error


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_bigdataviewer_keeps_its_unsigned_values_and_its_xml(tmp_path, dtype):
    (tmp_path / "in").mkdir()
    x = X + np.uint16(2**15 - 130)
    with h5py.File(tmp_path / "in/a.h5", "w") as file:
        file["t00000/s00/0/cells"], file["t00000/s00/1/cells"] = x.view("i2"), x[:, ::2].view("i2")
        file["s00/resolutions"] = [[1, 1, 1], [1, 2, 1]]
    loader = (
        "<SequenceDescription><ImageLoader><hdf5>a.h5</hdf5></ImageLoader></SequenceDescription>"
    )
    (tmp_path / "in/a.xml").write_text(f"<SpimData>{loader}</SpimData>")
    folders = tmp_path / "in", tmp_path / "out"
    summary = tm.denoise_all(*folders, dtype=dtype, device="cpu", **TOLD).finish()
    assert (summary.denoised, summary.ignored) == (1, []) and (tmp_path / "out/a.xml").exists()
    with h5py.File(tmp_path / "out/a.h5") as file:
        fine, coarse = (file[f"t00000/s00/{level}/cells"][...] for level in "01")
        assert (fine.dtype, file["s00"].attrs.get("dataType")) == (
            dtype or "i2",
            dtype and b"float32",
        )
    wanted = expected(x, dtype=dtype)
    assert_close(fine.astype(wanted.dtype), wanted)
    means = wanted.reshape(2, 20, 2, 101).mean(2)
    np.testing.assert_allclose(coarse.astype(wanted.dtype), means, 0, 1)


def test_a_damaged_chunk_is_named(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=X, chunks=(1, 20, 64))
    (tmp_path / "in.zarr/c/1/0/1").write_bytes(b"broken")
    error = one(tmp_path / "in.zarr", tmp_path / "out.zarr").error
    assert "chunk c/1/0/1" in error and "[1:2, 0:20, 64:101]" in error
    assert os.listdir(tmp_path) == ["in.zarr"]


def test_outputs_that_would_harm_the_input_are_refused(tmp_path):
    source = tmp_path / "in.zarr"
    zarr.create_array(source, data=X)
    assert "in place" in one(source, source, overwrite=True).error
    assert "within" in one(source, source / "out.zarr").error
    assert np.array_equal(zarr.open(source, mode="r"), X)


@pytest.mark.parametrize(("name", "sigma"), [("zarr", 10), ("h5", 10), ("zarr", 5)])
def test_a_run_goes_on_where_it_stopped_unless_it_is_another(tmp_path, monkeypatch, name, sigma):
    source, target, put, writes = tmp_path / "in.zarr", tmp_path / f"out.{name}", mapped.put, []

    def failing(*arguments):
        writes.append(None)
        return put(*arguments) if len(writes) != 3 else 1 / 0

    zarr.create_array(source, data=X, chunks=(1, 16, 101), shards=(1, 32, 101))
    monkeypatch.setattr(mapped, "put", failing)
    assert one(source, target, memory=1).status == "failed" and not target.exists()
    notes = " ".join(one(source, target, memory=1, sigma=sigma).notes)
    assert ("2 of 4 pieces" if sigma == 10 else "started over") in notes
    assert len(writes) == (5 if sigma == 10 else 7)
    result = zarr.open(target, mode="r") if name == "zarr" else h5py.File(target)["data"]
    assert_close(result[...], expected(sigma=sigma))
    assert sorted(os.listdir(tmp_path)) == ["in.zarr", target.name]


KILLED = """
import os, signal
from torchmonte.cli import main
from torchmonte.files import mapped

put, writes = mapped.put, []

def deadly(*arguments):
    writes.append(put(*arguments))
    if len(writes) == 3:
        os.kill(os.getpid(), signal.SIGKILL)

mapped.put = deadly
main()
"""


@pytest.mark.slow
@needs_signals
def test_a_killed_command_leaves_no_output_and_is_resumed(tmp_path):
    x, source, target = counts((2, 200, 200)).astype("u2"), tmp_path / "in.h5", tmp_path / "out.h5"
    with h5py.File(source, "w") as file:
        file["x"] = x
    words = ["denoise", source, target, "--method", "instant", "--sigma", "10", "--memory", "1"]
    assert subprocess.run([sys.executable, "-c", KILLED, *words]).returncode == -9
    assert sorted(os.listdir(tmp_path)) == ["in.h5", "out.h5.unfinished"]
    again = subprocess.run([sys.executable, "-m", "torchmonte", *words], capture_output=True)
    assert b"had done 2 of" in again.stderr
    with h5py.File(target) as file:
        assert_close(file["x"][...], expected(x))


def write_mrc(path):
    with mrcfile.new(path, X) as file:
        file.voxel_size = 2.0


RGB = np.stack([X[0], X[1], X[0] // 2], -1)
FILES = {
    "a.npy": lambda path: np.save(path, X),
    "a.mrc": write_mrc,
    "plain.tif": lambda path: tifffile.imwrite(path, X, byteorder=">"),
    "imagej.tif": lambda path: tifffile.imwrite(path, X, imagej=True, metadata={"axes": "CYX"}),
    "tiled.tif": lambda path: tifffile.imwrite(path, RGB, tile=(16, 32), compression="zlib"),
    "map.tif": lambda path: tifffile.imwrite(path, X[0], extratags=[(42113, "s", 0, "100", True)]),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_beyond_the_budget_comes_out_as_in_memory(tmp_path, monkeypatch, name):
    FILES[name](tmp_path / name)
    whole = one(tmp_path / name, tmp_path / "whole")
    monkeypatch.setattr(large_jobs, "LEAST_BYTES", 0)
    with mock.patch.object(tiles, "best_cuts", wraps=tiles.best_cuts) as cut:
        pieces = one(tmp_path / name, tmp_path / "pieces", memory=1)
    assert cut.called and pieces.recipe == whole.recipe
    assert pieces.output.read_bytes() == whole.output.read_bytes()
    assert os.listdir(tmp_path / "pieces") == [name]


def test_a_file_that_cannot_go_in_pieces_is_read_whole_with_a_note(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", X)
    monkeypatch.setattr(large_jobs, "LEAST_BYTES", 0)
    result = one(tmp_path / "a.npy", tmp_path / "b.npy", memory=1, method="monte")
    assert "read whole" in result.notes[-1] and "MONTE takes its steps" in result.notes[-1]
    assert_close(np.load(tmp_path / "b.npy"), expected(method="monte"))


def test_a_tiff_becomes_ome_zarr_and_back_with_its_voxel_size(tmp_path):
    from ome_zarr_models import open_ome_zarr

    x, sizes = counts((3, 20, 300)).astype("u2"), {"PhysicalSizeZ": 2.0, "axes": "ZYX"}
    sizes |= {"PhysicalSizeY": 0.5, "PhysicalSizeX": 0.5}
    tifffile.imwrite(tmp_path / "a.ome.tif", x, photometric="minisblack", metadata=sizes)
    one(tmp_path / "a.ome.tif", tmp_path / "b.zarr", sigma=0, method="auto")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        image = open_ome_zarr(zarr.open_group(tmp_path / "b.zarr", mode="r"))
    scales = [level.coordinateTransformations[0].scale for level in image.datasets[0]]
    assert scales == [[2, 0.5, 0.5], [2, 1, 1]]
    assert np.array_equal(in_second_reader(tmp_path / "b.zarr/0", "0.5"), x)
    one(tmp_path / "b.zarr", tmp_path / "c.mrc", sigma=0, method="auto")
    with mrcfile.open(tmp_path / "c.mrc") as file:
        assert np.array_equal(file.data, x) and file.voxel_size.item() == (5e3, 5e3, 2e4)
