"""The schemes against known numbers and against dense matrices."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import mse, noisy, picture
from tests.support.kernels import kernels_of, kernels_run
from tests.support.layers import PRESETS
from torchmonte import equation as eq
from torchmonte import steps

WORKED = json.loads((Path(__file__).parents[1] / "fixtures" / "worked-examples.json").read_text())
f64 = torch.float64


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("case", [key for key in WORKED if key != "input"])
def test_worked_examples(case, backend):
    layer = getattr(tm, case.partition("(")[0])(steps=int(case[-1]), backend=backend)
    with kernels_of(backend, "monte" if isinstance(layer, tm.MONTE) else "splitting"):
        result = layer(torch.tensor(WORKED["input"], dtype=f64)[None, None], 0.1)
    assert_close(result[0, 0], torch.tensor(WORKED[case], dtype=f64), atol=1e-8, rtol=0)


def face_squared(u, index, axis, side, h):
    """D² on one face of one pixel, by index arithmetic."""

    def value(*moves):
        place = list(index)
        for moved, by in moves:
            place[moved] += by
        return u[tuple(np.clip(place, 0, np.array(u.shape) - 1))]

    total = ((value((axis, side)) - value()) / h[axis]) ** 2
    for other in set(range(u.ndim)) - {axis}:
        ahead = value((other, 1)) + value((axis, side), (other, 1))
        back = value((other, -1)) + value((axis, side), (other, -1))
        total += ((ahead - back) / 4 / h[other]) ** 2
    return total


def dense_operator(u, weights, h):
    """S along each axis, width first, as dense matrices."""
    matrices = []
    for axis in reversed(range(u.ndim)):
        S = np.zeros((u.size, u.size))
        for row, index in enumerate(np.ndindex(u.shape)):
            pair = weights(*(face_squared(u, index, axis, side, h) for side in (-1, 1)))
            for side, weight in zip((-1, 1), pair, strict=True):
                place = list(index)
                place[axis] += side
                S[row, row] += weight / h[axis] ** 2
                S[row, np.ravel_multi_index(place, u.shape, "clip")] -= weight / h[axis] ** 2
        matrices.append(S)
    return matrices


def ccad(q, eps):
    def weights(west, east):
        west, east = (west + eps**2) ** (q / 2), (east + eps**2) ** (q / 2)
        return 2 * east / (west + east), 2 * west / (west + east)

    return weights


GRIDS = [((4, 5), (1.0, 1.0)), ((3, 4, 5), (2.0, 1.0, 0.5))]
OPERATORS = [
    (eq.Heat(), lambda w, e: (1, 1)),
    (eq.ITV(0.02), ccad(1, 0.02)),
    (eq.CCAD(1.8, 0.05), ccad(1.8, 0.05)),
    (eq.TotalVariation(0.1), lambda w, e: ((w + 0.01) ** -0.5, (e + 0.01) ** -0.5)),
    (eq.EdgeStopping(0.5), lambda w, e: (1 / (1 + 4 * w), 1 / (1 + 4 * e))),
    (eq.EdgeStopping(0.5, exponential=True), lambda w, e: (math.exp(-4 * w), math.exp(-4 * e))),
]


@pytest.mark.parametrize(("shape", "h"), GRIDS)
@pytest.mark.parametrize(("operator", "weights"), OPERATORS)
def test_operators_equal_dense_matrices(operator, weights, shape, h):
    u = torch.rand(shape, dtype=f64)
    terms = eq.Equation(operator)(tm.State.start(u[None, None], spacing=h))
    expected = sum(dense_operator(u.numpy(), weights, h)) @ u.numpy().ravel()
    np.testing.assert_allclose(terms.Su.flatten(), expected, atol=1e-12)


def test_abo_scales_ccad_by_a_power_of_the_gradient():
    u = torch.rand(5, 6, dtype=f64)
    state = tm.State.start(u[None, None])
    dy, dx = (d[1:-1, 1:-1] for d in np.gradient(np.pad(u.numpy(), 1, "edge")))
    plain = eq.Equation(eq.CCAD(1.4, 0.05))(state).Su[0, 0].numpy()
    Su = eq.Equation(eq.ABO(alpha=2.0, omega=0.4, eps=0.05))(state).Su
    np.testing.assert_allclose(Su[0, 0], plain * (dx**2 + dy**2 + 0.05**2) ** 0.3)


def test_constraints_and_modulators_follow_their_formulas():
    u0, u, Su = torch.rand(3, 1, 1, 5, 6, dtype=f64) + 0.1
    state = tm.State.start(u0, 0.5).advanced(u)

    def box(x):
        return torch.nn.functional.avg_pool2d(torch.nn.ReplicationPad2d(1)(x), 3, 1)

    E = (u0 - u).abs()
    dy, dx = (d[1:-1, 1:-1] for d in np.gradient(np.pad(u[0, 0].numpy(), 1, "edge")))
    assert eq.Constant(3.0)(state, Su) == 3
    assert eq.Constant(3.0, per_sigma=True)(state, Su) == 6
    assert_close(eq.Misfit(2.0)(state, Su), 2 * E)
    assert_close(eq.GradientNorm(2.0)(state, Su)[0, 0].numpy(), 2 * np.hypot(dx, dy))
    assert_close(eq.Residual(0.4, 0.1, True)(state, -Su), 1.6 * box(E) * box(Su) + 0.1)
    assert_close(eq.LocalMisfit()(state, Su), 4 * box(E))
    assert_close(eq.LocalEqualizer(0.2)(state, -Su), 1 / (box(Su) + 0.2))
    assert_close(eq.Equalizer(0.0, speckle=True)(state, Su), 2 * u**2 / (u0 + u))


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize(("shape", "h"), GRIDS)
@pytest.mark.parametrize("scheme", ["aos", "adi", "nonflat"])
def test_implicit_steps_equal_dense_solves(scheme, shape, h, backend):
    x, dt, R, chi, theta = torch.rand(shape, dtype=f64), 0.7, 0.8, 0.6, 0.65
    u0, u, m, one = x.numpy().ravel(), x.numpy().ravel(), len(shape), np.eye(x.numel())
    for _ in range(2):
        S = dense_operator(u.reshape(shape), ccad(1.5, 0.05), h)
        Su = sum(S) @ u
        F = 1 / (1 - chi + chi * abs(Su) / np.sqrt(np.mean(Su**2)))
        A = [F[:, None] * part + R / m * one for part in S]
        if scheme == "aos":
            u = sum(np.linalg.solve(one + m * dt * part, u + dt * R * u0) for part in A) / m
            continue
        f = 1 / (1 + 0.3 / 0.7 * abs(Su) / abs(Su).mean())
        time = dt * f / f.mean() if scheme == "nonflat" else np.full_like(f, dt)
        delta = time * (R * (u0 - u) - F * Su)
        for part in A:
            delta = np.linalg.solve(one + theta * time[:, None] * part, delta)
        u = u + delta
    equation = eq.Equation(eq.CCAD(1.5, 0.05), eq.Equalizer(chi), eq.Constant(R))
    step = {
        "aos": steps.AdditiveSplitting(equation, dt),
        "adi": steps.AlternatingDirections(equation, dt, theta),
        "nonflat": steps.NonflatAlternatingDirections(equation, dt, 0.3, theta),
    }[scheme]
    with kernels_of(backend, "splitting"):
        result = tm.Denoiser(step, 2, spacing=h, backend=backend)(x[None, None])
    np.testing.assert_allclose(result.flatten(), u, atol=1e-11)


@pytest.mark.parametrize(
    ("step", "order"), [(steps.AlternatingDirections, 2), (steps.AdditiveSplitting, 1)]
)
def test_order_in_time_on_the_heat_equation(step, order):
    x = picture(size=(6, 7), dtype=f64)
    S = torch.from_numpy(sum(dense_operator(x[0, 0].numpy(), lambda w, e: (1, 1), (1, 1))))
    exact = (torch.matrix_exp(-S) @ x.flatten()).view_as(x)
    errors = [
        mse(tm.Denoiser(step(eq.Equation(eq.Heat()), 1 / n), n)(x), exact) ** 0.5 for n in (32, 64)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("border", ["no-flux", "zero"])
@pytest.mark.parametrize("form", ["linear", "second-order", "fourth-order"])
def test_hyperbolic_equals_its_recurrence(form, border):
    def pad(v):
        return np.pad(v, 1, "edge" if border == "no-flux" else "constant")

    def laplacian(v):
        p = pad(v)
        return p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] - 4 * v

    x = torch.rand(1, 1, 5, 6, dtype=f64)
    u = old = x[0, 0].numpy()
    rho2 = (np.mgrid[1:6, 1:7] ** 2).sum(0)
    for _ in range(4):
        flux = 0.03 / (1 + laplacian(u) ** 2 / 0.25) * laplacian(u)
        term = {"linear": 0.49 * laplacian(u), "second-order": 2 * flux}.get(
            form, -2 * laplacian(flux)
        )
        dy, dx = (d[1:-1, 1:-1] for d in np.gradient(pad(u)))
        drift = np.exp(-0.2 * rho2) * dx + np.exp(-0.3 * rho2) * dy
        u, old = (2.56 * u - 0.78 * old + term - 2 * drift) / 1.78, u
    f0 = None if form == "linear" else 0.03
    layer = tm.Hyperbolic(eta=0.2, xi=0.3, steps=4, form=form, f0=f0, border=border)
    np.testing.assert_allclose(layer(x)[0, 0], u, atol=1e-12)


def test_hyperbolic_corner_stays_bounded():
    result = tm.Hyperbolic(steps=100)(torch.rand(1, 1, 16, 16))
    assert 0 < result.min() < result.max() < 1


EVERY_STEP = [
    steps.FlatExplicit,
    steps.NonflatExplicit,
    steps.AdditiveSplitting,
    steps.AlternatingDirections,
    steps.NonflatAlternatingDirections,
]


def expected_kernels(step, operator, modulator, constraint):
    ccad = isinstance(operator, eq.CCAD | eq.Heat)
    residual = isinstance(constraint, eq.Residual) and not constraint.windowed
    by_faces = isinstance(operator, eq.TotalVariation | eq.EdgeStopping) and not modulator
    if by_faces and isinstance(constraint, eq.Constant) and step in EVERY_STEP[:2]:
        return ["explicit"]
    if step is steps.FlatExplicit:
        return []
    if step is steps.NonflatExplicit:
        return ["monte"] * (
            ccad and not isinstance(operator, eq.ABO) and residual and not modulator
        )
    pointwise = residual or isinstance(constraint, eq.Constant | eq.GradientNorm | eq.EdgeAdaptive)
    fusable = ccad and pointwise and not isinstance(modulator, eq.LocalEqualizer)
    return ["splitting" if fusable else "solve"]


@pytest.mark.slow
@pytest.mark.parametrize("step", EVERY_STEP)
def test_any_parts_combine_with_any_step(step):
    x = noisy(1, 2, (6, 7), dtype=f64)
    constraints = [eq.Constant(1), eq.GradientNorm(), eq.Misfit(1), eq.LocalMisfit()]
    constraints += [eq.Residual(), eq.Residual(windowed=True), eq.EdgeAdaptive()]
    for operator in [eq.ABO(), eq.CCAD(coupled=True), *(pair[0] for pair in OPERATORS)]:
        for modulator in (None, eq.Equalizer(speckle=True), eq.LocalEqualizer()):
            for constraint in constraints:
                combined = step(eq.Equation(operator, modulator, constraint))
                with kernels_run(*expected_kernels(step, operator, modulator, constraint)):
                    result = tm.Denoiser(combined, 3)(x, 0.1)
                assert_close(result, tm.Denoiser(combined, 3, backend="torch")(x, 0.1))
                assert result.isfinite().all() and not torch.equal(result, x)


@pytest.mark.slow
def test_coupled_channels_share_their_weights():
    x = noisy(1, 3)
    (weights, _) = eq.CCAD(coupled=True)(tm.State.start(x))
    assert weights.west.shape[1] == 1
    grey = x[:, :1]
    coupled = tm.MONTE(steps=3, coupled=True)
    assert_close(coupled(grey.repeat(1, 3, 1, 1), 0.1)[:, 2:], tm.MONTE(steps=3)(grey, 0.1))
    assert mse(coupled(x, 0.1), tm.MONTE(steps=3)(x, 0.1)) > 1e-6


def test_a_subclass_is_not_bypassed_by_the_kernel():
    class Doubled(eq.Residual):
        def forward(self, state, Su):
            return 2 * super().forward(state, Su)

    x = noisy()
    layer = tm.Denoiser(steps.NonflatExplicit(eq.Equation(eq.CCAD(), None, Doubled(0.2))), 4)
    with kernels_run():
        result = layer(x, 0.1)
    assert_close(result, tm.MONTE(eta1=0.4, steps=4)(x, 0.1))


@pytest.mark.parametrize("preset", [tm.MONTE, tm.END])
def test_a_coefficient_that_follows_sigma_is_not_bypassed_by_the_kernel(preset):
    layer, x = preset(steps=3), noisy()
    layer.step.equation.diffusion.eps = eq.TotalVariation().eps  # 0.1·σ
    assert_close(layer(x, 0.3), preset(steps=3, eps=0.03)(x, 0.3))


@pytest.mark.parametrize("name", PRESETS)
def test_millimetres_give_what_their_proportions_give(name):
    clean = picture(size=(12, 24, 24))
    x = clean + 0.1 * torch.randn_like(clean)
    expected = PRESETS[name](spacing=(3, 1, 1))(x, 0.1)
    assert name.startswith("hyperbolic") or mse(expected, clean) < mse(x, clean)
    for spacing in ((0.75, 0.25, 0.25), (3 / 1024, 1 / 1024, 1 / 1024), (600, 200, 200)):
        assert torch.equal(PRESETS[name](spacing=spacing)(x, 0.1), expected)
        assert torch.equal(PRESETS[name]().evolve(x, 0.1, spacing=spacing).image, expected)


def test_a_plain_denoiser_warns_of_a_spacing_that_lengthens_its_steps():
    layer, x = tm.Denoiser(tm.END().step, 3, spacing=(0.5, 0.25)), noisy()
    with pytest.warns(UserWarning, match="16 times as long.*relative_spacing"):
        layer(x)
    layer.relative_spacing = True
    assert torch.equal(layer(x), tm.END(spacing=(2, 1))(x))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: steps.NonflatExplicit(eq.Equation(eq.ITV(), eq.Equalizer())), "cancels"),
        (lambda: eq.Equation(eq.ITV(), eq.Residual()), "modulator must be"),
        (lambda: steps.FlatExplicit(eq.Heat()), "equation must be"),
        (lambda: tm.NonflatADI("heat", lam=1), "has no lam"),
        (lambda: tm.Hyperbolic(gamma=0.9), "stability limit, 0.8"),
        (lambda: tm.Hyperbolic(form="fourth-order", f0=0.1), "stability limit, 0.04"),
        (lambda: tm.PeronaMalik(dt=0.3)(torch.zeros(1, 1, 4, 4), 0.1), "limit.* 0.25"),
        (lambda: tm.MONTE(omega=1.5), "omega must lie in"),
        (lambda: tm.END(chi=1), "chi must lie in"),
        (lambda: tm.MONTE(per_step=True), "fixed number of steps"),
        (lambda: tm.MONTE(learnable=["chi"]), "coefficients are"),
        (lambda: tm.MONTE(backend="cuda"), "backend must be"),
        (lambda: tm.MONTE(spacing=(1, 1, 1))(torch.zeros(1, 1, 4, 4), 0.1), "2 spatial axes"),
        (lambda: tm.MONTE()(torch.zeros(4, 4), 0.1), "B, C, H, W"),
        (lambda: tm.MONTE()(torch.zeros(1, 1, 4, 4).byte(), 0.1), "floating-point"),
        (lambda: tm.MONTE()(torch.zeros(2, 1, 4, 4), torch.ones(3)), "does not fit"),
        (lambda: tm.MONTE()(torch.zeros(1, 1, 4, 4), -0.1), "0 or more"),
    ],
)
def test_nonsense_is_refused_with_the_reason(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("name", ["monte", "end", "tv"])
def test_a_hook_on_a_part_is_not_bypassed_by_the_kernel(name):
    layer, calls = PRESETS[name](steps=3), []
    layer.step.equation.diffusion.register_forward_hook(lambda *_: calls.append(1))
    layer(noisy(), 0.1)
    assert len(calls) == 3
