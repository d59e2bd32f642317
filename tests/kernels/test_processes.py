"""Threads, forks, imports and caches."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from llvmlite.binding import get_host_cpu_features
from numba import types
from numba.extending import intrinsic

import torchmonte as tm
from tests.support.images import noisy
from tests.support.layers import LAYERS
from tests.support.processes import python
from tests.support.system import needs_fork
from torchmonte.kernels import forking
from torchmonte.kernels.cpu import jit, pool


@pytest.mark.parametrize("name", ["monte", "end", "aos", "m-abo"])
@pytest.mark.parametrize("shape", [(1, 1, (530, 400)), (3, 2, (170, 210)), (1, 1, (99, 40, 50))])
@pytest.mark.parametrize("steps", [11, None])
def test_the_thread_count_changes_nothing(name, shape, steps, threads):
    layer, x, results = LAYERS[name](steps=steps, max_steps=4), noisy(*shape), []
    for count in (1, 3):
        threads(count)
        results.append(layer(x, 0.1))
        assert torch.get_num_threads() == count
    assert torch.equal(*results)


def test_the_thread_count_does_not_change_the_gradient(threads):
    x, grads = noisy(size=(400, 330)).requires_grad_(), []
    for count in (1, 3):
        threads(count)
        grads += torch.autograd.grad(tm.MONTE(steps=2)(x, 0.1).square().sum(), x)
    assert torch.equal(*grads)


@jit.kernel
def note_the_thread(start, stop, stacks, bytes_to_allocate):
    """Each band waits for the others to begin, so that no thread can take two."""
    stacks[start] = stack_address()
    for _ in range(1 << 24):
        if np.zeros(bytes_to_allocate * start, np.uint8).sum() + stacks.all():
            break


@intrinsic
def stack_address(_):
    def emit(context, builder, *_):
        index = context.get_value_type(types.int64)
        return builder.ptrtoint(builder.alloca(index), index)

    return types.int64(), emit


@pytest.mark.parametrize("openmp", [None, pool.OPENMP], ids=["plain", "openmp"])
@pytest.mark.parametrize("count", [1, 3])
def test_kernels_use_as_many_threads_as_torch(count, openmp, threads, monkeypatch):
    monkeypatch.setattr(pool, "OPENMP", openmp)
    threads(count)
    stacks = np.zeros(count, np.int64)
    pool.run(note_the_thread, count, 1 << 30, stacks, 1)
    assert len(set(stacks.tolist()) - {0}) == count


def test_the_first_band_stays_on_the_calling_thread_as_in_torch(threads):
    threads(2)
    own, stacks = np.zeros(1, np.int64), np.zeros((20, 2), np.int64)
    for noted in own, *stacks:
        pool.run(note_the_thread, len(noted), 1 << 30, noted, 1)
    assert (abs(stacks[:, 0] - own) < 1 << 16).all()


@pytest.mark.parametrize("openmp", [None, pool.OPENMP], ids=["plain", "openmp"])
def test_an_error_on_any_thread_reaches_the_caller(openmp, threads, monkeypatch):
    monkeypatch.setattr(pool, "OPENMP", openmp)
    threads(2)
    with pytest.raises(MemoryError):
        pool.run(note_the_thread, 2, 1 << 30, np.zeros(2, np.int64), 1 << 60)


@pytest.mark.parametrize("method", ["monte", "fast"])
def test_four_threads_at_once(method):
    images = list(noisy(4, size=(300, 300)))
    with ThreadPoolExecutor(4) as executor:
        results = list(executor.map(lambda x: tm.denoise(x, 0.1, method), images))
    assert all(
        torch.equal(y, tm.denoise(x, 0.1, method)) for x, y in zip(images, results, strict=True)
    )


FORK = """
import multiprocessing, numpy as np, torch, torchmonte as tm
torch.set_num_threads(2)
image = np.random.default_rng(0).random((400, 400), np.float32)
def work(method):
    return tm.denoise(image, None, method)
methods = ["monte", "end", "fast"]
expected = [work(method) for method in methods]
with multiprocessing.get_context("fork").Pool(2) as workers:
    results = workers.map_async(work, methods).get(60)
print(np.allclose(results, expected, atol=1e-6), torch.get_num_threads())
"""


@pytest.mark.slow
@needs_fork
def test_forked_workers_after_the_parent():
    assert python("-c", FORK).split() == ["True", "2"]


@pytest.mark.skipif(sys.platform != "linux", reason="only there does torch expose OpenMP")
def test_openmp_is_found_where_its_symbols_are_not_global(monkeypatch):
    """So it is in torch's wheels for ARM."""
    monkeypatch.setattr(forking, "_SYMBOLS", object())
    assert forking.openmp_function("omp_get_max_threads")() == torch.get_num_threads()


def test_import_loads_nothing_heavy():
    modules = python(
        "-c", "import sys; from torchmonte import MONTE, denoise; print(*sys.modules)"
    ).split()
    heavy = {"numba", "torchvision", "PIL", "tifffile", "typer", "safetensors", "torch._dynamo"}
    assert not heavy & set(modules)


@pytest.mark.parametrize("arguments", [["--help"], ["denoise", "--help"], ["denoise", "--sigma"]])
def test_help_and_usage_errors_do_not_wait_for_torch(arguments):
    code = """import atexit, sys
atexit.register(lambda: print("torch" in sys.modules))
from torchmonte.cli import main
try: main()
except SystemExit: pass"""
    assert python("-c", code, *arguments).split()[-1] == "False"


@pytest.mark.slow
def test_whatever_is_imported_first_works_alone(tmp_path):
    tm.save(tm.END(chi=0.3), tmp_path / "end")
    for imports in ("from torchmonte import load", "from torchmonte.saving import load"):
        assert python("-c", f"{imports}; print(load('end').chi)", cwd=tmp_path) == "0.3\n"
    code = "from torchmonte.steps import LearnedMean; print(LearnedMean.__name__)"
    assert python("-c", code) == "LearnedMean\n"


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache(tmp_path):
    # Files stand where the cache folders would go, which stops even root.
    package, blocked = tmp_path / "torchmonte", tmp_path / "blocked"
    shutil.copytree(Path(tm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (blocked, package / "kernels" / "cpu" / "__pycache__"):
        path.touch()
    code = (
        "import torch, torchmonte as m; print(m.__file__, m.MONTE()(torch.ones(1,1,2,2), .1).sum())"
    )
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    printed = python("-c", code, cwd=tmp_path, **places)
    assert str(package) in printed and "tensor(4.)" in printed


@pytest.mark.slow
def test_a_second_process_finds_the_compiled_kernel():
    tm.MONTE(steps=1)(noisy(), 0.1)
    code = """import torch, torchmonte as tm
from torchmonte.kernels.cpu.sweep import _sweep
tm.MONTE()(torch.rand(1, 1, 9, 9), 0.1)
print(len(_sweep.stats.cache_hits), len(_sweep.stats.cache_misses))"""
    assert python("-c", code).split() == ["1", "0"]


@pytest.mark.slow
def test_a_change_to_any_kernel_source_reaches_the_cache(tmp_path):
    package = tmp_path / "torchmonte"
    shutil.copytree(Path(tm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    code = """import torch, torchmonte as tm
print(tm.solve_tridiagonal(*torch.ones(4, 1, 2) * torch.tensor([0, 2, 0, 1])[:, None, None], 0))"""
    assert "0.5" in python("-c", code, cwd=tmp_path)
    shared = package / "kernels" / "cpu" / "vector.py"
    shared.write_text(shared.read_text("utf-8").replace("b.fdiv(x, y)", "b.fmul(x, y)"), "utf-8")
    assert "2." in python("-c", code, cwd=tmp_path)


@pytest.mark.slow
def test_without_numbas_compiler_plain_torch_runs():
    code = """import torch, torchmonte as tm
x = torch.rand(1, 1, 20, 20)
for build in (tm.MONTE, tm.END, tm.LearnedMONTE.pretrained):
    print(torch.equal(build()(x), build(backend="torch")(x)))"""
    assert python("-c", code, NUMBA_DISABLE_JIT="1").split() == ["True"] * 3


@pytest.mark.slow
def test_the_kernels_equal_torch_without_avx512():
    features = get_host_cpu_features().flatten()
    if "+avx512f" not in features:
        pytest.skip("all the other tests run without it here")
    held = features.replace("+avx512", "-avx512")
    printed = python(
        "-m",
        "torchmonte",
        "check",
        "--device=cpu",
        "--size=75",
        NUMBA_CPU_FEATURES=held,
        timeout=900,
    )
    assert "Every kernel that ran agrees" in printed and "none" not in printed
