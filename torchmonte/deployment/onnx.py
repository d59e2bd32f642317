"""A layer as an ONNX file that serves any batch, height and width."""

import copy
from importlib.util import find_spec
from pathlib import Path

import torch

from ..data.methods import Method, resolve
from ..layer.denoiser import Denoiser
from ..learned import VolumeMONTE
from ..steps.implicit import SplittingStep
from ..storage.archive import FilePath
from ..storage.atomic import atomic_write

#: MONTE stops by a tolerance, which a file cannot. At σ = 25 it takes about this many steps.
DEFAULT_STEPS = 8


def export_onnx(
    method: Method,
    path: FilePath,
    *,
    channels: int = 1,
    estimate: bool = False,
    steps: int | None = None,
) -> None:
    """Write a layer for images as one ONNX file. This needs `pip install "torchmonte[onnx]"`.

    The file takes `image`, a float32 (B, C, H, W) array, and `sigma`, which is (B,). It gives
    `denoised`. The batch, the height and the width are free. It does not look for NaN.

    Args:
        method: a layer, a saved model's file, or a method's name.
        path: the file to write. It appears only when it is whole.
        channels: 1 for grey, 3 for colour, or any other count.
        estimate: leave out `sigma`, and estimate the noise in the file. Images then need sides of
            16 or more.
        steps: the number of steps, for a layer that stops by a tolerance. By default 8.
    """
    if not all(map(find_spec, ("onnx", "onnxscript"))):
        raise ImportError('exporting to ONNX needs: pip install "torchmonte[onnx]"')
    if channels < 1 or (steps is not None and steps < 1):
        raise ValueError("channels and steps must be 1 or more")
    layer = _prepared(method, steps)
    free, sigma = torch.export.Dim.DYNAMIC, () if estimate else (torch.full((2,), 0.1),)
    example = torch.rand(2, channels, 37, 53, generator=torch.Generator().manual_seed(0)), *sigma
    shapes = ({0: free, 2: free, 3: free}, {0: free})[: len(example)]
    program = torch.export.export(layer, example, dynamic_shapes=shapes)
    names = ["image", "sigma"][: len(example)]
    model = torch.onnx.export(program, input_names=names, output_names=["denoised"], verbose=False)
    assert model is not None
    with atomic_write(Path(path)) as temporary:
        temporary.write_bytes(model.model_proto.SerializeToString())


def _prepared(method: Method, steps: int | None) -> Denoiser:
    layer = copy.deepcopy(resolve(method))
    if not isinstance(layer, Denoiser):
        raise TypeError(f"export_onnx takes a torchmonte layer, not {type(layer).__name__}")
    if isinstance(layer, VolumeMONTE) or isinstance(layer.step, SplittingStep):
        raise ValueError(
            "ONNX files can hold the explicit schemes, such as monte, and the learned models for "
            "images; for this layer, use torch.export"
        )
    if layer.steps is None:
        layer.steps = steps or DEFAULT_STEPS
    elif steps not in (None, layer.steps):
        raise ValueError(f"this layer takes {layer.steps} steps already; leave steps out")
    return layer.to("cpu", torch.float32).requires_grad_(False).eval()
