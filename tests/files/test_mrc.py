"""MRC, made and checked by mrcfile."""

import io
import struct
import sys

import mrcfile
import numpy as np
import pytest

from tests.support.formats import noise, retype, rewrite
from torchmonte import files


def write_mrc(path, values, **header):
    with mrcfile.new(path, values, compression="gzip" if path.suffix == ".gz" else None) as file:
        file.voxel_size = (1, 2, 4)
        file.set_extended_header(np.frombuffer(b"X,Y,Z".ljust(80), "V80"))
        for name, value in {"exttyp": b"CCP4", **header}.items():
            file.header[name] = value
    return path


def patch(path, at, data):
    content = path.read_bytes()
    path.write_bytes(content[:at] + data + content[at + len(data) :])


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [
        ("a.mrc", (5, 7), "i1"),
        ("a.mrcs", (3, 5, 7), "<u2"),
        ("a.rec", (3, 5, 7), ">i2"),
        ("a.map.gz", (3, 5, 7), "<f4"),
        ("a.map", (2, 3, 5, 7), "<f2"),
    ],
)
def test_values_and_header_come_back(tmp_path, name, shape, dtype):
    source = write_mrc(tmp_path / name, noise(*shape).astype(dtype), origin=(1, 2, 3), nxstart=-4)
    assert files.scan(tmp_path).images == [name]
    volumes = files.read(source).stacks[0].volumes
    assert len(volumes) == (2 if len(shape) == 4 else 1)
    assert volumes[0].spacing == pytest.approx((4e-7, 2e-7, 1e-7))
    with mrcfile.open(source) as before, mrcfile.open(rewrite(source)[0]) as after:
        assert type(after) is type(before)
        assert after.data.dtype == dtype and np.array_equal(after.data, before.data)
        assert after.extended_header.tobytes() == before.extended_header.tobytes()
        for field in set(before.header.dtype.names) - {"dmean", "rms"}:
            assert np.array_equal(after.header[field], before.header[field]), field


def test_floats_get_their_mode_and_statistics(tmp_path):
    source = write_mrc(tmp_path / "a.mrc", noise(3, 5, 7).astype(np.int16))
    output, _ = retype(source, "float32", add=1000.5)
    assert mrcfile.validate(output, io.StringIO())
    assert np.array_equal(mrcfile.read(output), noise(3, 5, 7) + 1000.5)
    with pytest.raises(ValueError, match=r"cannot hold float64.*--format tif"):
        retype(source, "float64")


def test_cropped_map_with_other_axes_keeps_its_grid(tmp_path):
    values = noise(3, 5, 7).astype(np.float32)
    source = write_mrc(tmp_path / "a.map", values, mx=14, mapc=3, maps=1)
    for path in (source, rewrite(source)[0]):
        assert files.read(path).stacks[0].volumes[0].spacing == pytest.approx((5e-8, 2e-7, 4e-7))


def test_bytes_are_unsigned_where_imod_says_so(tmp_path):
    source = write_mrc(tmp_path / "a.rec", noise(3, 5, 7).view(np.int8))
    patch(source, 152, struct.pack("<2i", 1146047817, 0))
    for path in (source, rewrite(source)[0]):
        assert np.array_equal(files.read(path).colour[:, 0], noise(3, 5, 7))


def test_old_file_without_signature_is_known_by_its_suffix(tmp_path):
    source = write_mrc(tmp_path / "a.mrc", noise(5, 7).astype(">i2"))
    patch(source, 208, bytes(8))
    assert np.array_equal(files.read(source).colour[0, 0], noise(5, 7))


def test_other_files_with_these_suffixes_are_no_images(tmp_path):
    for name in ("app.js.map", "scan.rec", "run.fit"):
        (tmp_path / name).write_text("{}" * 999)
    assert files.scan(tmp_path).images == []


@pytest.mark.parametrize("through", ["tif", "nii", "fits"])
def test_values_and_spacing_pass_through_other_formats(tmp_path, through):
    source = write_mrc(tmp_path / "a.mrc", noise(3, 5, 7).astype(np.int16))
    output, _ = rewrite(rewrite(source, through)[0], "mrc")
    assert mrcfile.validate(output, io.StringIO())
    with mrcfile.open(output) as file:
        assert file.voxel_size.item() == pytest.approx((1, 2, 4))
        assert np.array_equal(file.data, noise(3, 5, 7))


def test_types_that_mrc_lacks_are_widened_or_refused(tmp_path):
    np.save(tmp_path / "a.npy", noise(5, 7))
    assert np.array_equal(mrcfile.read(rewrite(tmp_path / "a.npy", "mrc")[0]), noise(5, 7))
    for array in (np.int32([[2**24 + 1]]), noise(5, 7, 3), noise(5, 7, 2)):
        np.save(tmp_path / "b.npy", array)
        with pytest.raises(ValueError, match="tif or npy"):
            rewrite(tmp_path / "b.npy", "map")


def test_cut_and_complex_files_are_refused(tmp_path):
    with pytest.raises(ValueError, match="magnitude"):
        files.read(write_mrc(tmp_path / "b.mrc", noise(5, 7).astype(np.complex64)))
    data = write_mrc(tmp_path / "a.mrc", noise(5, 7).astype(np.float32)).read_bytes()
    for length in (500, 1050, len(data) - 1):
        (tmp_path / "a.mrc").write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"a\.mrc: damaged"):
            files.read(tmp_path / "a.mrc")


def test_missing_library_names_the_extra(tmp_path, monkeypatch):
    source = write_mrc(tmp_path / "a.mrc", noise(5, 7).astype(np.int16))
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(ImportError, match=r"torchmonte\[mrc\]"):
        files.read(source)
