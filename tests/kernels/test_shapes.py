"""No kernel reads or writes past a tensor of the wrong shape."""

from unittest import mock

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_flatten, tree_unflatten

import torchmonte as tm
from tests.support.images import noisy, picture
from tests.support.layers import small
from torchmonte.kernels import registry, shapes
from torchmonte.learned import streaming
from torchmonte.noise import blocks, estimator, jets

ONLY_ON_A_GPU = {
    "block levels": blocks._OF_LEVELS,
    "law inputs": estimator._OF_INPUTS,
    "window features": jets._OF_WINDOWS,
}


def outcome(layer, x):
    try:
        return layer(x, 0.1)
    except RuntimeError as error:
        return type(error)


@pytest.mark.parametrize("name", ["learned", "volume"])
def test_a_weight_of_another_shape_gives_what_torch_gives(name, monkeypatch):
    monkeypatch.setattr(streaming, "LEAST_PIXELS", 1)
    layer, errors = small(name, learnable=False), 0
    x = noisy(size=(3, 12, 16) if name == "volume" else (12, 16))
    for module in (layer.step.guide if name == "volume" else layer.step.grey).modules():
        for key, original in list(module._parameters.items()):
            for axis in range(original.ndim):
                module._parameters[key] = torch.cat([original, original], axis)
                layer.backend = "auto"
                ours, layer.backend = outcome(layer, x), "torch"
                if isinstance(ours, type):
                    assert ours is outcome(layer, x) is RuntimeError
                    errors += 1
                else:
                    assert_close(ours, outcome(layer, x))
            module._parameters[key] = original
    assert errors > 30


def test_a_convolution_without_a_bias_runs_in_torch():
    layer, x = small("learned", learnable=False), noisy()
    layer.step.grey.stem.bias = None
    ours, layer.backend = layer(x, 0.1), "torch"
    assert_close(ours, layer(x, 0.1))


def calls_of_every_kernel():
    calls = {}

    def recording(check, run, *arguments):
        calls[check] = run, arguments
        return run(*arguments)

    x = tm.noise.PoissonGaussian(0.02)(picture(2, 1, (40, 48)))
    load = registry._load.__wrapped__
    with mock.patch.multiple(registry, _with_shapes_checked=recording, _load=load):
        for method in "monte", "aos", "tv", "fast":
            tm.denoise(x, method=method)
        tm.Hyperbolic(steps=None, tol=0, max_steps=2)(x, 0.1)
        small("volume", learnable=False)(x, 0.1 + x)
        for pivot in False, True:
            tm.solve_tridiagonal(x, 9 + x, x, x.double() if pivot else x, pivot=pivot)
    found = {name: calls[check][1] for name, check in shapes.CHECKS.items() if check in calls}
    for name, trial in ONLY_ON_A_GPU.items():
        found[name] = *trial.example(torch.float32), *trial.numbers
    assert set(found) == set(shapes.CHECKS)
    return found


def test_every_kernel_refuses_each_tensor_that_is_cut_short():
    assert set(shapes.CHECKS) == {operation for operation, _ in registry.MODULES}
    for operation, arguments in calls_of_every_kernel().items():
        kernel, (leaves, structure) = registry._load(operation, "cpu"), tree_flatten(arguments)
        run = shapes.CHECKS[operation] if operation in ONLY_ON_A_GPU else kernel.run
        tensors = [k for k, leaf in enumerate(leaves) if isinstance(leaf, torch.Tensor)]
        refused = 0
        # The estimator's own weights come from the package, and a curve may have any length.
        for k in tensors[: 6 if operation == "noise law" else None]:
            if operation == "law inputs" and k == 4:  # the places, which it does not read
                continue
            axis = 0 if operation == "sigma map" and k == 2 else -1
            if operation == "blocks" and k == 0:
                shorter = leaves[k][..., :7]
            else:
                shorter = leaves[k].narrow(axis, 0, leaves[k].shape[axis] - 1)
            with pytest.raises(shapes.ShapeMismatch):
                run(*tree_unflatten([*leaves[:k], shorter, *leaves[k + 1 :]], structure))
            refused += 1
        assert refused >= 2, operation
