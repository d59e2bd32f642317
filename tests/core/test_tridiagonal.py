import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchmonte as tm
from tests.support.kernels import kernels_of
from tests.support.layers import DEVICES

both_backends = pytest.mark.parametrize("backend", ["torch", "fused"])


def system(shape, dim=-1, dtype=torch.float64):
    """Non-symmetric and diagonally dominant, with NaN in the two unused slots."""
    lower, diagonal, upper, rhs = torch.rand(4, *shape, dtype=dtype) * 2 - 1
    lower.select(dim, 0).fill_(torch.nan)
    upper.select(dim, -1).fill_(torch.nan)
    return [lower.clone(), diagonal + 3.5 * diagonal.sign(), upper.clone(), rhs.clone()]


def dense_solve(tensors, dim=-1):
    a, b, c, d = (t.movedim(dim, -1) for t in torch.broadcast_tensors(*tensors))
    matrix = b.diag_embed() + a[..., 1:].diag_embed(-1) + c[..., :-1].diag_embed(1)
    # Not torch's: its batched LU goes wrong on large matrices once set_num_threads has been called.
    x = np.linalg.solve(matrix.numpy(force=True), d[..., None].numpy(force=True))
    return torch.from_numpy(x)[..., 0].movedim(-1, dim).to(d.device)


@both_backends
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1,), (2,), (5,), (16, 17), (3, 33, 2), (2, 4, 300), (0, 3)])
def test_equals_the_dense_solve(backend, device, dtype, shape):
    for dim in (dim for dim, n in enumerate(shape) if n):
        tensors = [t.to(device) for t in system(shape, dim, dtype)]
        with kernels_of(backend, *["solve"] * (0 not in shape)):
            x = tm.solve_tridiagonal(*tensors, dim, backend=backend)
        assert_close(x, dense_solve(tensors, dim))


@both_backends
@pytest.mark.parametrize("n", [1, 2, 5])
def test_derivatives_with_broadcasting(backend, n):
    tensors = [*system((n, 1), 0)[:3], torch.rand(2, n, 3, dtype=torch.float64)]
    tensors = [t.requires_grad_() for t in tensors]

    def solve(*tensors):
        return tm.solve_tridiagonal(*tensors, dim=1, backend=backend)

    assert_close(solve(*tensors), dense_solve(tensors, 1))
    assert gradcheck(solve, tensors, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(solve, tensors)
    solve(*tensors).square().sum().backward()
    assert tensors[0].grad[0] == 0 == tensors[2].grad[-1]


def test_function_transforms():
    *matrix, rhs = system((4, 6))
    assert_close(torch.vmap(tm.solve_tridiagonal)(*matrix, rhs), dense_solve([*matrix, rhs]))
    _, tangent = torch.func.jvp(lambda b: tm.solve_tridiagonal(*matrix, b), (rhs,), (rhs.flip(0),))
    assert_close(tangent, dense_solve([*matrix, rhs.flip(0)]))


@both_backends
def test_a_singular_system_spoils_only_itself(backend):
    tensors = system((3, 2))
    for tensor in tensors[:3]:
        tensor[1] = 1
    x = tm.solve_tridiagonal(*tensors, backend=backend)
    assert x.isfinite().all(1).tolist() == [True, False, True]


def test_plain_torch_launches_grow_with_the_logarithm():
    class Count(torch.overrides.TorchFunctionMode):
        calls = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.calls += 1
            return function(*args, **kwargs or {})

    def launches(n):
        tensors = system((n,))
        with Count() as count:
            tm.solve_tridiagonal(*tensors, backend="torch")
        return count.calls

    assert launches(64) < launches(4096) < 2.1 * launches(64)


def test_dtypes_and_bad_input():
    one = torch.ones(3)
    assert tm.solve_tridiagonal(*[t.half() for t in (one, 4 * one, one, one)]).dtype == torch.half
    assert tm.solve_tridiagonal(one, torch.tensor(4), one, one.double()).dtype == torch.float64
    with pytest.raises(ValueError, match="full length"):
        tm.solve_tridiagonal(one[1:], one, one[1:], one)
    with pytest.raises(ValueError, match="dim=1"):
        tm.solve_tridiagonal(one, one, one, one, dim=1)
