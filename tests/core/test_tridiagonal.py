import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchmonte as tm
from tests.support.gpu import GPU, on_a_gpu
from tests.support.kernels import kernels_of, kernels_run
from tests.support.layers import DEVICES
from torchmonte.core.solution_check import magnitudes

pytestmark = pytest.mark.filterwarnings("error::torchmonte.ResultWarning")
both_backends = pytest.mark.parametrize("backend", ["torch", "fused"])
every_form = pytest.mark.parametrize(
    "form",
    [
        {"periodic": periodic, "pivot": pivot}
        for periodic in (False, True)
        for pivot in (False, True)
    ],
    ids=["plain", "pivot", "periodic", "periodic pivot"],
)
# Each further dtype waits for Numba.
backends_and_dtypes = pytest.mark.parametrize(
    ("backend", "dtype"),
    [
        ("torch", torch.complex128),
        ("fused", torch.float64),
        pytest.param("torch", torch.float64, marks=pytest.mark.slow),
        pytest.param("fused", torch.complex128, marks=pytest.mark.slow),
    ],
    ids=str,
)


def system(shape, dim=-1, dtype=torch.float64):
    """Non-symmetric and diagonally dominant, with NaN in the two unused slots."""
    lower, diagonal, upper, rhs = torch.rand(4, *shape, dtype=dtype) * 2 - 1
    lower.select(dim, 0).fill_(torch.nan)
    upper.select(dim, -1).fill_(torch.nan)
    return [lower.clone(), diagonal + 3.5 * diagonal.sign(), upper.clone(), rhs.clone()]


def system_for(shape, dim=-1, dtype=torch.float64, periodic=False, pivot=False):
    """Diagonally dominant, except that with `pivot` every other diagonal entry is 0."""
    lower, diagonal, upper, rhs = torch.randn(4, *shape, dtype=dtype).movedim(
        dim % len(shape) + 1, -1
    )
    lower, upper, diagonal = lower.sgn(), 1.5 * upper.sgn(), diagonal + 3 * diagonal.sgn()
    if not periodic:
        lower[..., 0] = upper[..., -1] = torch.nan
    if pivot:
        diagonal[..., : shape[dim] - 1 : 2] = 0
    return [t.movedim(-1, dim).clone() for t in (lower, diagonal, upper, rhs)]


def dense_solve(tensors, dim=-1, periodic=False):
    a, b, c, d = (t.movedim(dim, -1) for t in torch.broadcast_tensors(*tensors))
    matrix = b.diag_embed() + a[..., 1:].diag_embed(-1) + c[..., :-1].diag_embed(1)
    if periodic:
        matrix[..., 0, -1] += a[..., 0]
        matrix[..., -1, 0] += c[..., -1]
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
        return tm.solve_tridiagonal(*tensors, dim=1, check=False, backend=backend)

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
@every_form
def test_a_singular_system_spoils_only_itself(backend, form):
    tensors = system_for((3, 2), **form)
    for tensor, value in zip(tensors, (1, 1 + form["periodic"], 1), strict=False):
        tensor[1] = value
    with pytest.warns(tm.ResultWarning, match=r"1 of 3 solutions, the first at \(1,\)"):
        x = tm.solve_tridiagonal(*tensors, backend=backend, **form)
    assert x.isfinite().all(1).tolist() == [True, False, True]


@every_form
def test_plain_torch_launches_grow_with_the_logarithm(form):
    class Count(torch.overrides.TorchFunctionMode):
        calls = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.calls += 1
            return function(*args, **kwargs or {})

    def launches(n):
        tensors = system_for((n,), **form)
        with Count() as count:
            tm.solve_tridiagonal(*tensors, check=False, backend="torch", **form)
        return count.calls

    assert launches(64) < launches(4096) < 2.1 * launches(64)


def test_dtypes_and_bad_input():
    one = torch.ones(3)
    assert tm.solve_tridiagonal(*[t.half() for t in (one, 4 * one, one, one)]).dtype == torch.half
    assert tm.solve_tridiagonal(one, torch.tensor(4), one, one.double()).dtype == torch.float64
    with pytest.raises(ValueError, match="full length"):
        tm.solve_tridiagonal(one, one[1:], one, one)
    with pytest.raises(ValueError, match="as a periodic system needs"):
        tm.solve_tridiagonal(one[1:], one, one[1:], one, periodic=True)
    with pytest.raises(TypeError, match="as_tensor"):
        tm.solve_tridiagonal(one, one, one, one.numpy())
    x = tm.solve_tridiagonal(one, 4 * one, one, 6j * one, periodic=True, backend="torch")
    assert_close(x, 1j * one)
    with pytest.raises(ValueError, match="dim=1"):
        tm.solve_tridiagonal(one, one, one, one, dim=1)


@backends_and_dtypes
@every_form
@example(n=1, others=(9,), dim=0)
@example(n=2, others=(9,), dim=1)
@example(n=2, others=(), dim=0)
@example(n=3, others=(), dim=0)
@settings(max_examples=6)
@given(n=st.integers(1, 40), others=st.sampled_from([(), (9,), (2, 5)]), dim=st.integers(0, 2))
def test_every_form_equals_the_dense_solve(backend, dtype, form, n, others, dim):
    torch.manual_seed(n)
    dim = min(dim, len(others))
    tensors = system_for((*others[:dim], n, *others[dim:]), dim, dtype, **form)
    sizes = 10 ** (9 * torch.randn(tensors[0].shape, dtype=torch.float64))  # of the equations
    x = tm.solve_tridiagonal(*(sizes * t for t in tensors), dim, backend=backend, **form)
    assert_close(x, dense_solve(tensors, dim, form["periodic"]))


@backends_and_dtypes
@every_form
@pytest.mark.parametrize("n", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 6))])
def test_every_form_has_its_derivatives(backend, dtype, form, n):
    tensors = [t.requires_grad_() for t in system_for((8, n), -1, dtype, **form)]

    def solve(*tensors):
        return tm.solve_tridiagonal(*tensors, check=n != 3, backend=backend, **form)

    assert gradcheck(
        solve, tensors, fast_mode=True, check_batched_grad=True, check_forward_ad=n != 3
    )
    assert gradgradcheck(solve, tensors, fast_mode=True, check_undefined_grad=False)


@every_form
def test_transforms_agree_with_the_rule(form):
    tensors = torch.stack(system_for((2, 5), **form)).requires_grad_()

    def loss(tensors):
        return tm.solve_tridiagonal(*tensors, **form).square().sum()

    direction = torch.rand_like(tensors)
    (gradient,) = torch.autograd.grad(loss(tensors), tensors, create_graph=True)
    expected = gradient, *torch.autograd.grad(gradient, tensors, direction)
    mapped = torch.vmap(torch.func.grad(loss), in_dims=1, out_dims=1)
    assert_close(torch.func.jvp(mapped, (tensors,), (direction,)), expected)


def test_the_kernels_of_the_forms_run():
    for shape, form, kernels in (
        ((1, 9), {"pivot": True}, ["pivoted solve", "residual"]),
        ((1, 9), {"periodic": True}, ["pivoted solve", "residual"]),
        ((8, 9), {"periodic": True}, ["solve", "residual"]),
    ):
        with kernels_run(*kernels):
            tm.solve_tridiagonal(*system_for(shape, **form), **form)
    for shape, dim in ((1,), 0), ((3, 40), 1), ((2, 3, 300), 1):
        for periodic in False, True:
            tensors, x = system_for(shape, dim, periodic=periodic), torch.randn(shape).double()
            assert_close(*(magnitudes(tensors, x, dim, periodic, k) for k in ("fused", "torch")))


@every_form
def test_every_form_runs_on_a_gpu_without_a_wait(form):
    tensors = system_for((3,), dtype=torch.complex64, **form)
    with on_a_gpu(triton=False) as tally:
        moved = [t.to(GPU) for t in tensors]
        tally.reset()
        x = tm.solve_tridiagonal(*moved, check=False, **form)
        assert not tally.waits
        x = x.cpu()
    assert_close(x, dense_solve(tensors, periodic=form["periodic"]))


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_short_off_diagonals_and_several_right_hand_sides(n):
    def solve(a, b, c, rhs, dim):
        return tm.solve_tridiagonal(a[..., 1:], b, c[..., :-1], rhs, dim)

    *matrix, _ = tensors = system((4, n))
    assert_close(solve(*tensors, -1), dense_solve(tensors))
    sides = torch.rand(4, n, 6, dtype=torch.float64)
    expected = dense_solve([*(t[..., None] for t in matrix), sides], 1)
    if n > 1:  # otherwise they broadcast
        assert_close(tm.solve_tridiagonal(*matrix, sides, 1), expected)
    assert_close(solve(*matrix, sides, -2), expected)
    one = [t[0].clone().requires_grad_() for t in (*matrix, sides)]
    assert_close(tm.solve_tridiagonal(*one, dim=0), expected[0])
    assert_close(solve(*one, 0), expected[0])
    if n != 2:  # off-diagonals of length 1 would broadcast
        assert_close(solve(*one[:3], one[3][:, :1], 0), expected[0, :, :1])
    assert gradcheck(lambda *tensors: solve(*tensors, 0), one, fast_mode=True)


@pytest.mark.parametrize("columns", [1, 4])
def test_shapes_that_fit_both_ways_broadcast_and_warn(columns):
    matrix, sides = system_for((4,), periodic=True)[:3], torch.rand(4, columns).double()
    with pytest.warns(tm.ResultWarning, match=r"t\[\.\.\., None\]"):
        x = tm.solve_tridiagonal(*matrix, sides, dim=0)
    assert_close(x, dense_solve([*matrix, sides], 0))
    assert torch.equal(x, tm.solve_tridiagonal(*(t[None] for t in matrix), sides, dim=0))
    tensors = [*(t[..., None] for t in matrix), sides]
    assert_close(tm.solve_tridiagonal(*tensors, dim=0), dense_solve(tensors, 0))


@both_backends
@pytest.mark.parametrize("pivot", [0, 1e-20])
def test_a_bad_pivot_warns(backend, pivot):
    tensors = torch.tensor([[0, 1], [pivot, 1], [1, 0], [1, 2]], dtype=torch.float64)
    for solve in tm.solve_tridiagonal, torch.vmap(tm.solve_tridiagonal):
        with pytest.warns(tm.ResultWarning, match="pivot=True"):
            solve(*tensors[:, None], backend=backend)
    assert tm.solve_tridiagonal(*tensors, pivot=True, backend=backend).tolist() == [1, 1]
    assert tm.solve_tridiagonal(*tensors, check=False, backend=backend).tolist() != [1, 1]


@both_backends
@every_form
def test_a_singularity_that_rounding_hides_warns(backend, form):
    """Diffusion with no flux through its ends has the constants as its null space."""
    weights, rhs = 0.1 + torch.rand(2, 20, 50, dtype=torch.float64)
    weights[:, 0] *= form["periodic"]
    a, c = -weights, -weights.roll(-1, 1)
    with pytest.warns(tm.ResultWarning, match="20 of 20 .* singular"):
        tm.solve_tridiagonal(a, -a - c, c, rhs, backend=backend, **form)
    rhs[0, 0] = torch.nan  # neither this nor a condition number of 1e11 is worth a warning
    x = tm.solve_tridiagonal(a, 1e-11 - a - c, c, rhs, backend=backend, **form)
    assert x.isfinite().all(1).tolist() == [False] + 19 * [True]


def test_a_spoiled_gradient_warns():
    one, rhs = torch.ones(2).double(), torch.zeros(2).double().requires_grad_()
    x = tm.solve_tridiagonal(one, one + 2e-16, one, rhs)
    with pytest.warns(tm.ResultWarning, match="singular"):
        x[0].backward()


@both_backends
def test_a_periodic_system_whose_leading_block_is_singular(backend):
    one, rhs = torch.ones(6).double(), torch.rand(6).double()
    x = tm.solve_tridiagonal(one, 0 * one, one, rhs, periodic=True, pivot=True, backend=backend)
    assert_close(x.roll(1) + x.roll(-1), rhs)
    x = tm.solve_tridiagonal(0 * one, 0 * one, one, rhs, periodic=True, pivot=True, backend=backend)
    assert_close(x, rhs.roll(1))


@pytest.mark.slow
@every_form
def test_every_form_compiles_whole(form):
    a, b, c, _ = system_for((5,), **form)
    short = (a, b, c) if form["periodic"] else (a[1:], b, c[:-1])
    tensors = [t.clone().requires_grad_() for t in (*short, torch.rand(5, 3).double())]
    compiled = torch.compile(tm.solve_tridiagonal, fullgraph=True, backend="aot_eager")
    results = [solve(*tensors, 0, **form) for solve in (compiled, tm.solve_tridiagonal)]
    assert_close(*([x, torch.autograd.grad(x.square().sum(), tensors)] for x in results))
