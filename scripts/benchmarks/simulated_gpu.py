"""A stand-in for a CUDA GPU, which counts launches, waits and memory. It gives no timings.

The meta device plays the GPU. Each of its storages is backed by one on the CPU, so that code which
reads numbers back takes the same branches as it would on real hardware. Triton's kernels are not
run. The plan rests on those that look at the noise, so their definitions fill in their results.
"""

import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor, UntypedStorage
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchmonte.core import memory
from torchmonte.kernels import registry, self_check
from torchmonte.noise.trials import NoiseTrial

GPU = torch.device("meta")

_ONLY_METADATA = {"_unsafe_view", "squeeze_", "unsqueeze_", "as_strided_", "transpose_"}
_SIZED_BY_VALUES = {"nonzero", "masked_select", "_unique2"}
# It outlives a simulation, as the weights that torchmonte keeps on a device do.
_BACKING: dict[int, UntypedStorage] = {}


class Upload(NamedTuple):
    dtype: torch.dtype
    shape: torch.Size


def _backing(tensor: Tensor) -> Tensor:
    if not tensor.is_meta:
        return tensor
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    return torch.empty(0, dtype=tensor.dtype).set_(_BACKING[id(tensor.untyped_storage())], *layout)


def _backed_by(tensor: Tensor) -> Tensor:
    twin = torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device=GPU)
    if tensor.storage_offset():
        tensor = torch.empty_strided(twin.shape, twin.stride(), dtype=twin.dtype).copy_(tensor)
    storage = twin.untyped_storage()
    _BACKING[id(storage)] = tensor.untyped_storage()
    weakref.finalize(storage, _BACKING.pop, id(storage), None)
    return twin


def _filled_in(trial: NoiseTrial, run: Callable[..., Any], *arguments: Any) -> Any:
    """The launches of `run`, with the values of its definition, which runs on the CPU."""
    results, own = run(*arguments), arguments[: len(arguments) - len(trial.numbers)]
    values = trial.definition(*tree_map_only(Tensor, _backing, own))
    for result, value in zip(tree_leaves(results), tree_leaves(values), strict=True):
        _backing(result).copy_(value)
    return results


class Tally(TorchDispatchMode):
    """What has been asked of the GPU since the last `reset`."""

    def __init__(self, computes: bool) -> None:
        super().__init__()
        self._computes, self._alive = computes, dict[int, int]()
        self.reset()

    def reset(self) -> None:
        self.launches: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()
        self.uploads: list[Upload] = []
        self.dtypes: set[torch.dtype] = set()
        self.peak = sum(self._alive.values())  #: in bytes

    def kernels(self) -> set[str]:
        return {name for name in self.launches if name.endswith("_kernel")}

    def __torch_dispatch__(self, func: Any, _: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        reads_gpu = any(x.is_meta for x in inputs)
        target = torch.device(kwargs.get("device") or (GPU if reads_gpu else "cpu"))
        if func.is_view or name in _ONLY_METADATA or not (reads_gpu or target == GPU):
            return func(*args, **kwargs)
        mixes = reads_gpu and any(x.is_cpu and x.ndim for x in inputs)
        if mixes and name not in ("copy_", "index", "index_put_"):
            raise RuntimeError(f"{name} got tensors on the CPU and on the GPU")
        is_upload = name == "_to_copy" and not reads_gpu
        if is_upload:
            self.uploads.append(Upload(inputs[0].dtype, inputs[0].shape))
        by_mask = name == "index" and any(x.dtype == torch.bool for x in inputs[1:])
        blocks = mixes or target != GPU or (is_upload and not kwargs.get("non_blocking"))
        if blocks or by_mask or name in _SIZED_BY_VALUES or name == "_local_scalar_dense":
            self.waits[name] += 1
        elif "empty" not in name:
            self.launches[name] += 1
        if self._computes or is_upload:
            result = self._computed(func, args, kwargs, target)
        else:
            result = func(*args, **kwargs)
        for tensor in tree_leaves(result):
            if isinstance(tensor, Tensor) and tensor.is_meta:
                self._count_memory(tensor)
        return result

    def _computed(self, func: Any, args: tuple, kwargs: dict, target: torch.device) -> Any:
        on_cpu, named = tree_map_only(Tensor, _backing, (args, kwargs))
        result = func(*on_cpu, **{**named, "device": "cpu"} if "device" in named else named)
        if func._schema.is_mutable:
            return args[0]
        if "empty" in func.__name__:  # a Triton kernel, which is not run, leaves it like this
            result.zero_()
        return tree_map_only(Tensor, _backed_by, result) if target == GPU else result

    def _count_memory(self, tensor: Tensor) -> None:
        storage = tensor.untyped_storage()
        if id(storage) not in self._alive:
            self._alive[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self._alive.pop, id(storage))
        self.dtypes.add(tensor.dtype)
        self.peak = max(self.peak, sum(self._alive.values()))


@contextmanager
def simulated_gpu(
    free: float | None = None, triton: bool = True, computes: bool = True
) -> Iterator[Tally]:
    """Within the block, tensors on `GPU` take the eager CUDA path.

    Args:
        free: the bytes of free memory, or None if the device cannot tell.
        triton: whether Triton's kernels are launched. They are counted and not run, so only the
            noise and the plan are right with them.
        computes: whether tensors have values. Without, it is quick, and reading one is an error.
    """
    tally, new_tensor, find_kernel = Tally(computes), torch.tensor, registry.find

    def tensor(data: Any, *, device: Any = None, **options: Any) -> Tensor:
        return new_tensor(data, **options).to(device)  # or torch would drop the values

    def device_kind(x: Tensor) -> str:
        return ("cuda" if triton else "other") if x.is_meta else x.device.type

    def find(operation: str, backend: str, *tensors: Tensor, **options: Any) -> Any:
        kernel, trial = find_kernel(operation, backend, *tensors, **options), options.get("trial")
        if kernel and computes and tensors[0].is_meta and isinstance(trial, NoiseTrial):
            return kernel._replace(run=partial(_filled_in, trial, kernel.run))
        return kernel

    patches: list[tuple[Any, str, Any]] = [
        (torch, "tensor", tensor),
        (torch._C, "_len_torch_dispatch_stack", lambda: 0),  # the tally is no tracer
        (registry, "_device_kind", device_kind),
        (registry, "find", find),
        (self_check, "passes", lambda *_: True),
        (memory, "free_bytes", lambda device: int(free) if free and device == GPU else None),
    ]
    if triton:
        from triton import JITFunction

        patches.append(
            (JITFunction, "run", lambda k, *_, **__: tally.launches.update([k.__name__]))
        )
    with ExitStack() as stack:
        for owner, name, stand_in in patches:
            stack.enter_context(mock.patch.object(owner, name, stand_in))
        yield stack.enter_context(tally)
