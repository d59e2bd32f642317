"""Launches, variants, instructions and warps of the Triton kernels. They are not timings."""

import math
import random
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import create_function_from_signature

import torchmonte as tm

from .measure import report
from .simulated_gpu import GPU, simulated_gpu

_ARCHITECTURE = 80
_INTEGER = re.compile(r"U?(IMAD|IADD|ISETP|IABS|IMNMX|LEA|LOP|SHF|SGXT|PRMT|I2F|F2I)")


class TritonCall(NamedTuple):
    """One launch of a kernel."""

    kernel: Any
    args: tuple
    options: dict[str, Any]
    programs: int

    def _bound(self, architecture: int) -> tuple:
        backend = triton.compiler.make_backend(GPUTarget("cuda", architecture, 32))
        bind = create_function_from_signature(self.kernel.signature, self.kernel.params, backend)
        return backend, *bind(*self.args, **self.options)

    def variant(self) -> tuple[str, str]:
        """What Triton's cache goes by: launches that differ in it are compiled separately."""
        return self.kernel.__name__, str(self._bound(_ARCHITECTURE)[2:])

    def compiled(self, architecture: int = _ARCHITECTURE) -> Any:
        backend, *bound = self._bound(architecture)
        options, *source = self.kernel._pack_args(backend, self.options, *bound)
        source = triton.compiler.ASTSource(self.kernel, *source)
        return triton.compile(source, target=backend.target, options=vars(options))

    def warps(self) -> int:
        return self.programs * self.options.get("num_warps", 4)


@contextmanager
def triton_calls() -> Iterator[list[TritonCall]]:
    """The kernels that are launched on the simulated GPU within the block."""
    calls: list[TritonCall] = []

    def record(kernel: Any, *args: Any, grid: tuple, warmup: bool, **options: Any) -> None:
        calls.append(TritonCall(kernel, args, options, math.prod(grid)))

    with simulated_gpu(computes=False), mock.patch.object(triton.JITFunction, "run", record):
        yield calls


def call_layer(
    layer: tm.Denoiser, shape: tuple[int, ...], masked: bool = False, dtype: Any = torch.float32
) -> None:
    """One call on the simulated GPU, with its backward pass if the layer learns."""
    mask = torch.empty(shape[2:], dtype=torch.bool, device=GPU) if masked else None
    sigma = None if isinstance(layer, tm.END) else 0.1  # END reads none
    result = layer.to(GPU, dtype)(torch.empty(shape, dtype=dtype, device=GPU), sigma, mask)
    if result.requires_grad:
        result.sum().backward()


def _fast(learnable: bool = False) -> tm.Denoiser:
    return tm.LearnedMONTE.pretrained("fast", learnable=learnable)


def _launches() -> None:
    monte = partial(tm.MONTE, steps=8)
    for name, layer, channels, masked, most in (
        ("END learning χ, forward and backward", tm.END(learnable=["chi"]), 1, False, 200),
        ("END", tm.END(), 1, False, None),
        ("END with a mask", tm.END(), 1, True, None),
        ("MONTE, eight steps", monte(), 3, False, None),
        ("MONTE with a mask", monte(), 3, True, None),
        ("MONTE, coupled", monte(coupled=True), 3, False, None),
    ):
        with simulated_gpu(computes=False) as tally:
            for _ in range(2):  # the second time, the parameters are on the device
                tally.reset()
                call_layer(layer, (1, channels, 512, 512), masked)
        report(f"{name}, 512²: launches", tally.launches.total(), "", most=most)
        print(f"  Triton: {', '.join(sorted(tally.kernels())) or 'none'}")


def _variants() -> None:
    chance = random.Random(0)
    sizes = [(chance.randint(100, 1000), chance.randint(100, 1000)) for _ in range(56)]
    sizes += [(256, 256), (512, 512), (480, 640), (768, 1024)]
    builders: dict[str, Callable[[], tm.Denoiser]] = {
        "fast": _fast,
        "MONTE, with gradients": partial(tm.MONTE, steps=2, learnable=True),
        "END": tm.END,
    }
    for name, build in builders.items():
        layer = build()
        with triton_calls() as calls:
            for size in sizes:
                call_layer(layer, (1, 3, *size))
        variants = len({call.variant() for call in calls})
        report(f"{name}, on {len(sizes)} sizes: variants compiled", variants, "", most=5)


def _opcodes(call: TritonCall) -> list[str]:
    """A thread's instructions in the machine code, each once: the mean has no loop."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(call.compiled().asm["cubin"])
        file.flush()
        words = [triton.knobs.nvidia.cuobjdump.path, "-sass", file.name]
        listing = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    opcodes = re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@\S+\s+)?([A-Z]\w*)", listing)
    return [opcode for opcode in opcodes if opcode != "NOP"]


def _instructions() -> None:
    with triton_calls() as calls:
        call_layer(_fast(), (1, 3, 512, 512))
    means = [call for call in calls if call.kernel.__name__ == "mean_kernel"]
    for channels in (1, 2):  # luma and chroma, each in its first step
        call = next(call for call in means if call.options["CHANNELS"] == channels)
        opcodes, threads = _opcodes(call), 32 * call.warps() / 512**2
        name = f"The mean of fast, on {channels} of 3 channels, sm_{_ARCHITECTURE}"
        report(f"{name}: instructions a pixel", len(opcodes) * threads, "", most=4500 / 2)
        report("  on integers", sum(bool(_INTEGER.match(o)) for o in opcodes) * threads, "")


def _warps() -> None:
    for shape, dim in (((512, 512), 0), ((512, 512), 1), ((1 << 20,), 0)):
        with triton_calls() as calls:
            tm.solve_tridiagonal(*torch.empty(4, *shape, device=GPU), dim, check=False)
        name = f"The solver on {'×'.join(map(str, shape))}, along axis {dim}: warps"
        report(name, calls[0].warps(), "", least=17 if len(shape) == 2 else None)


def run() -> None:
    _launches()
    _variants()
    _instructions()
    _warps()
