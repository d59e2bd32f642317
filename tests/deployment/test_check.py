"""`torchmonte check`."""

import sys
import time
from functools import cache

import pytest
import torch
from typer.testing import CliRunner

import torchmonte as tm
from tests.support.gpu import GPU, on_a_gpu
from tests.support.images import noisy
from torchmonte.cli import app
from torchmonte.kernels import registry, self_check
from torchmonte.noise import network


def test_check_reports_agreement_and_a_wrong_kernel(monkeypatch):
    words = ["check", "--size", "40", "--only", "solver"]
    good = CliRunner().invoke(app, words)
    assert good.exit_code == 0 and "solve\nEvery kernel that ran agrees" in good.output
    wrong = registry.Kernel(lambda system, *_: (system[3].clone(), 0.0))
    monkeypatch.setattr(registry, "_load", lambda *_: wrong)
    bad = CliRunner().invoke(app, words)
    assert bad.exit_code == 1 and "WRONG" in bad.output


@pytest.fixture
def without_triton(monkeypatch):
    """CPU tensors take the CUDA path, on which Triton cannot be imported."""
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(registry, "_device_kind", lambda _: "cuda")
    for name in "_load", "_has_compiler":
        monkeypatch.setattr(registry, name, cache(getattr(registry, name).__wrapped__))


def test_a_gpu_without_triton_gets_one_warning(without_triton):
    x = noisy()
    with pytest.warns(RuntimeWarning, match="Triton cannot be imported") as caught:
        results = [tm.denoise(x, 0.1, method) for method in ("monte", "end", "fast", "monte")]
    assert len(caught) == 1 and torch.equal(results[0], tm.MONTE(backend="torch")(x, 0.1))


@pytest.mark.filterwarnings("ignore:Triton")
def test_check_names_the_kernels_that_did_not_run(without_triton):
    result = CliRunner().invoke(app, ["check", "--size", "40", "--only", "denoise"])
    assert result.exit_code == 1 and "were not checked" in result.output
    missing = result.output.partition("were not checked")[2]
    assert all(name in missing for name in ("learned step", "noise law", "walls"))
    assert "agrees" not in result.output


@pytest.mark.parametrize("case", ["estimator", "denoise"])
def test_check_holds_a_gpus_estimator_and_whole_call_against_the_cpu(case, monkeypatch):
    words, solve = ["check", "--size=40", f"--only={case}", f"--device={GPU}"], network._solve
    monkeypatch.setattr("torchmonte.deployment.check._ROUNDS", 1)
    with on_a_gpu(triton=False):
        assert CliRunner().invoke(app, words).exit_code == 0
        monkeypatch.setattr(network, "_solve", lambda a, b: solve(a, b) + 0.3 * a.is_meta)
        assert "WRONG" in CliRunner().invoke(app, words).output


def test_a_slow_trial_on_a_gpu_says_so_once(monkeypatch, caplog):
    def slow(x):
        time.sleep(0.1)
        return x, x

    monkeypatch.setattr(self_check, "_passed", {})
    caplog.set_level("WARNING", "torchmonte.kernels")
    self_check._announce.cache_clear()
    assert self_check.passes("quick", torch.zeros(1), lambda x: (x, x)) and not caplog.text
    monkeypatch.setattr(self_check, "_SECONDS_UNSAID", 0.01)
    assert all(self_check.passes(name, torch.zeros(1), slow) for name in "ab")
    assert caplog.text.count("kernels for this GPU") == 1
