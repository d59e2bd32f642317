"""The benchmark's simulated GPU, for tests."""

import pytest
from benchmarks import simulated_gpu

GPU = simulated_gpu.GPU


def on_a_gpu(free=None, triton=True, computes=True):
    """With Triton, kernels are counted and results are not real. Without, plain torch runs."""
    if triton:
        pytest.importorskip("triton")
    return simulated_gpu.simulated_gpu(free, triton, computes)
