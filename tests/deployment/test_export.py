"""One exported graph serves every batch, height and width: in torch, and in onnxruntime."""

import pytest
import torch
from torch.testing import assert_close
from typer.testing import CliRunner

import torchmonte as tm
from tests.support.images import noisy
from tests.support.layers import small
from torchmonte.cli import app

SIZES = (1, (21, 35)), (3, (18, 17))


def inputs_for(count, channels, size, blind=False):
    x = tm.noise.PoissonGaussian(0.02)(noisy(count, channels, size, sigma=0))
    return (x,) if blind else (x, torch.linspace(0.1, 0.2, count))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "name", ["monte", *map(slow, ("learned", "volume", "aos", "end", "m-abo", "tv", "hyperbolic"))]
)
def test_one_export_serves_all_sizes(name):
    layer, free = small(name, learnable=True), torch.export.Dim.DYNAMIC
    example, shapes = inputs_for(2, 3, (24, 32)), ({0: free, 2: free, 3: free}, {0: free})
    program = torch.export.export(layer, example, dynamic_shapes=shapes).module()
    for count, size in SIZES:
        inputs = inputs_for(count, 3, size)
        assert_close(program(*inputs), layer(*inputs))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "channels", "blind"),
    [("monte", 1, False), ("instant", 3, False), ("instant", 1, True)],
)
def test_onnx_at_odd_sizes(name, channels, blind, tmp_path):
    runtime, path = pytest.importorskip("onnxruntime"), tmp_path / "model.onnx"
    layer = (
        tm.MONTE(steps=2, learnable=True) if name == "monte" else tm.LearnedMONTE.pretrained(name)
    )
    tm.save(layer, saved := tmp_path / "model.safetensors")
    words = ["export", str(saved), str(path), f"--channels={channels}", *["--estimate"] * blind]
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    session = runtime.InferenceSession(path)
    for count, size in (*SIZES, (1, (301, 213))):
        inputs = inputs_for(count, channels, size, blind)
        feed = {key: x.numpy() for key, x in zip(("image", "sigma"), inputs, strict=False)}
        result = torch.from_numpy(session.run(["denoised"], feed)[0])
        assert_close(result, layer(*inputs), atol=2e-3 if blind else 1e-5, rtol=0)


@pytest.mark.parametrize(
    ("method", "options", "remedy"),
    [
        ("end", {}, "torch.export"),
        ("volume", {}, "torch.export"),
        ("fast", {"steps": 2}, "leave steps out"),
        ("monte", {"channels": 0}, "1 or more"),
    ],
)
def test_what_onnx_cannot_hold_is_refused(method, options, remedy, tmp_path):
    pytest.importorskip("onnxscript")
    with pytest.raises(ValueError, match=remedy):
        tm.export_onnx(method, tmp_path / "model.onnx", **options)
    assert not list(tmp_path.iterdir())


def test_export_keeps_a_file_that_exists(tmp_path):
    (path := tmp_path / "model.onnx").write_text("mine")
    result = CliRunner().invoke(app, ["export", "fast", str(path)])
    assert "--overwrite" in str(result.exception) and path.read_text() == "mine"
