"""An installed torchmonte, not the checkout, runs every shipped model and every command.

What needs an extra has to work if that is installed, and otherwise to name it.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

import torchmonte as tm
from torchmonte.cli import main

RANDOM = np.random.default_rng(0)
SCENE = 100.0 + 50 * (np.hypot(*(np.indices((64, 64)) - 30)) < 15)


def run(words: str, fails: bool = False) -> str:
    """What a command prints. It runs in this process, since importing torch takes seconds."""
    sys.argv, printed, status = ["torchmonte", *words.split()], io.StringIO(), None
    with redirect_stdout(printed), redirect_stderr(printed):
        try:
            main()
        except SystemExit as end:
            status = end.code
    assert status == int(fails), f"{words} ended with {status}: {printed.getvalue()}"
    return printed.getvalue()


def works(words: str, module: str, extra: str) -> bool:
    """Run a command that needs `module`. Without that, it has to fail and name the extra."""
    is_installed = find_spec(module) is not None
    printed = run(words, fails=not is_installed)
    assert is_installed or f"torchmonte[{extra}]" in printed, printed
    return is_installed


def error_of(noisy: np.ndarray, options: str) -> float:
    """The root mean square error of what `denoise` makes of a spoilt `SCENE`."""
    np.save("in.npy", noisy.astype(np.float32))
    run(f"denoise in.npy out.npy --overwrite {options}")
    return float(np.sqrt(np.mean((np.load("out.npy") - SCENE) ** 2)))


def check_models() -> None:
    noise = RANDOM.normal(128, 20, (64, 64, 3)).astype(np.uint8)
    for method in ("instant", "fast", "best"):
        assert tm.denoise(noise, method=method).std() < 4, method
    assert tm.denoise(noise.reshape(12, 32, 32), method="volume").std() < 4
    assert 18 < tm.estimate_sigma(noise[None, None, ..., 0]) < 22


def check_denoise() -> None:
    noisy = RANDOM.normal(SCENE, 10)
    assert error_of(noisy, "--diagnose sheets --report report.jsonl") < 3
    assert Image.open("sheets/in.npy.sheet.png").width > 500
    assert tm.__version__ in json.loads(Path("report.jsonl").read_text())["recipe"]

    movie = RANDOM.normal(SCENE, 10, (12, 64, 64))
    assert error_of(movie, "--axes TYX") < error_of(movie, "--axes TYX --no-joint") < 3
    assert error_of(noisy + RANDOM.normal(0, 20, 64), "--destripe columns") < 8

    holed = np.where(RANDOM.random(SCENE.shape) < 0.5, SCENE, np.nan)
    np.save("guide.npy", SCENE)
    assert error_of(holed, "--fill --sigma 0 --guide guide.npy") < 1
    assert error_of(holed, "--fill --sigma 0") < 5

    np.save("psf.npy", np.float32([[0, 1, 1, 1, 1, 1, 0]]))
    blurred = np.mean([np.roll(SCENE, k, 1) for k in range(-2, 3)], 0)
    assert error_of(RANDOM.normal(blurred, 1), "--psf psf.npy") < np.std(blurred - SCENE) / 2

    Path("slices").mkdir()
    for k, frame in enumerate(movie[:4]):
        tifffile.imwrite(f"slices/z{k}.tif", frame.astype(np.float32))
    run("denoise slices volume --volume --spacing 2,1,1")
    assert np.std(tifffile.imread("volume/z3.tif") - SCENE) < 3


def check_large_data() -> None:
    np.save("large.npy", RANDOM.normal(100, 10, (5, 256, 256)).astype(np.float32))
    printed = run("denoise large.npy large-out.npy --axes NYX --memory 4 --method instant")
    assert np.load("large-out.npy").std() < 3
    assert ("torchmonte[dask]" in printed) == (find_spec("dask") is None), printed

    np.save("small.npy", RANDOM.normal(SCENE, 10).astype(np.float32))
    for suffix, module in (".zarr", "zarr"), (".h5", "h5py"):
        if works(f"denoise small.npy store{suffix}", module, "zarr,hdf5"):
            run(f"denoise store{suffix} back{suffix}.npy --sigma 0")
            assert np.std(np.load(f"back{suffix}.npy") - SCENE) < 3
    if find_spec("distributed") is None:  # with it, this would need a cluster
        works("denoise small.npy b.npy --scheduler ADDRESS", "distributed", "distributed")


def check_other_commands() -> None:
    for suffix, module, extra in (
        ("nii", "nibabel", "nifti"),
        ("mrc", "mrcfile", "mrc"),
        ("fits", "astropy", "fits"),
    ):
        works(f"denoise small.npy small.{suffix}", module, extra)

    Path("clean").mkdir()
    Image.fromarray(SCENE.astype(np.uint8)).save("clean/a.png")
    run("fit own.safetensors --clean clean --sigma 25 --steps 2 --iterations 5 --plot fit.png")
    assert tm.load("own.safetensors").steps == 2 and Image.open("fit.png").width > 100
    assert "own.safetensors" in run("evaluate clean --method own.safetensors --method instant")
    if works("export monte monte.onnx --steps 1", "onnxscript", "onnx"):
        assert Path("monte.onnx").stat().st_size


def check_kernels() -> None:
    """The installed program compiles a kernel. The solver's is the quickest."""
    program = shutil.which("torchmonte", path=sysconfig.get_path("scripts"))
    assert program, "the command torchmonte is not installed"
    printed = subprocess.check_output([program, "check", "--size", "64", "--only", "the solver"])
    assert b"Every kernel that ran agrees" in printed, printed


package = Path(tm.__file__).parent
assert package.is_relative_to(sys.prefix), package
assert (package / "py.typed").is_file() and (package / "CREDITS.md").is_file()
check_kernels()
os.environ["NUMBA_DISABLE_JIT"] = "1"  # compiling the other kernels would take minutes
with tempfile.TemporaryDirectory() as scratch:
    os.chdir(scratch)
    try:
        check_models()
        check_denoise()
        check_large_data()
        check_other_commands()
    finally:
        os.chdir(package)  # Windows cannot remove the working folder
print(f"{package} works")
