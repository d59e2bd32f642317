"""These tests need a real GPU, and are skipped without one."""

import pytest
import torch

from torchmonte.kernels import self_check


@pytest.fixture(autouse=True)
def real_gpu():
    if not torch.cuda.is_available():
        pytest.skip("there is no CUDA GPU")
    yield
    # Plain torch would stand in for such a kernel, and pass every comparison.
    assert not self_check.failures()
