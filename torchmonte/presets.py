"""The papers' methods by name. Each also takes the keywords of `Denoiser`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .core.checks import require_choice
from .equation import (
    ABO,
    CCAD,
    ITV,
    Constant,
    EdgeAdaptive,
    EdgeStopping,
    Equalizer,
    Equation,
    GradientNorm,
    Heat,
    Residual,
    TotalVariation,
)
from .layer.denoiser import Denoiser, LayerOptions
from .steps import (
    AdditiveSplitting,
    AlternatingDirections,
    FlatExplicit,
    Leapfrog,
    NonflatAlternatingDirections,
    NonflatExplicit,
    Step,
)
from .storage.registry import register

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _Preset(Denoiser):
    """A scheme whose values suit pixels of size 1, so that only a spacing's proportions count."""

    def __init__(self, step: Step, steps: int | None, **options: Unpack[LayerOptions]) -> None:
        super().__init__(step, steps, **options)
        self.relative_spacing = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 1 took a spacing as it was, and its stored values were fitted to that.
        super().__setstate__({"relative_spacing": state["spacing"] is None, **state})


@register
class MONTE(_Preset):
    """`u += ω·(R·(u0 − u) − S u)/(s_C + R)`, with `R = (eta1/σ²)·|u0 − u|·|S u| + constant`.

    S is CCAD(q). Each pixel becomes a weighted mean of its neighbours and its noisy value, so the
    maximum principle holds. The constraint holds on to outliers, which stay as specks.

    Kim and Kwon, *Explicit nonflat time evolution for PDE-based image restoration*.

    Args:
        q: how strongly edges are kept. 0 is plain blurring, 1 is total variation, and above 1 edges
            are sharpened.
        eps: ε, the slope below which an edge no longer counts as one, for images in [0, 1].
        eta1: how hard a pixel is pulled back to its noisy value. More keeps more detail, and more
            noise.
        steps: a fixed number of steps, or None to stop each image when it has settled.
        omega: ω, up to 1: the share of the longest safe step that each pixel takes.
        constant: a pull back to the noisy image that is the same everywhere.
        windowed: average the factors of the pull over 3×3 pixels.
        coupled: let the channels share their edges.
        **options: `tol`, `max_steps`, `learnable`, `per_step`, `backend`, `spacing` and
            `checkpoint`, as for `Denoiser`.

    >>> import torch
    >>> MONTE(steps=8)(torch.rand(2, 3, 32, 32), 0.1).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        q: float = 1.0,
        eps: float = 0.01,
        eta1: float = 0.4,
        steps: int | None = None,
        *,
        omega: float = 1.0,
        constant: float = 0.0,
        windowed: bool = False,
        coupled: bool = False,
        **options: Unpack[LayerOptions],
    ) -> None:
        equation = Equation(CCAD(q, eps, coupled), None, Residual(eta1, constant, windowed))
        super().__init__(NonflatExplicit(equation, omega), steps, **options)


@register
class AOS(_Preset):
    """MONTE's equation under additive operator splitting; the maximum principle holds for any Δt.

    Kim and Kwon, *Explicit nonflat time evolution for PDE-based image restoration*, (7).

    Args:
        dt: Δt, the length of a step. More smooths more.
        steps: a fixed number of steps, or None to stop each image when it has settled.
        q: how strongly edges are kept. 0 is plain blurring, 1 is total variation, and above 1 edges
            are sharpened.
        eps: ε, the slope below which an edge no longer counts as one, for images in [0, 1].
        eta1: how hard a pixel is pulled back to its noisy value. More keeps more detail, and more
            noise.
        constant: a pull back to the noisy image that is the same everywhere.
        windowed: average the factors of the pull over 3×3 pixels.
        coupled: let the channels share their edges.
        **options: `tol`, `max_steps`, `learnable`, `per_step`, `backend`, `spacing` and
            `checkpoint`, as for `Denoiser`.
    """

    def __init__(
        self,
        dt: float = 0.42,
        steps: int | None = None,
        *,
        q: float = 1.0,
        eps: float = 0.01,
        eta1: float = 0.4,
        constant: float = 0.0,
        windowed: bool = False,
        coupled: bool = False,
        **options: Unpack[LayerOptions],
    ) -> None:
        equation = Equation(CCAD(q, eps, coupled), None, Residual(eta1, constant, windowed))
        super().__init__(AdditiveSplitting(equation, dt), steps, **options)


@register
class END(_Preset):
    """`∂u/∂t + ψ·S u/(1 − χ + χ·|S u|/rms(S u)) = R·(u0 − u)` under θ-ADI.

    S is CCAD(q), and R is edge-adaptive between R0 and R1. `speckle` selects the ψ for ultrasound.
    It ignores sigma, except that 0 returns the input, and it can overshoot.

    Kim, *Image denoising via diffusion modulation*.

    Args:
        q: how strongly edges are kept. 0 is plain blurring, 1 is total variation, and above 1 edges
            are sharpened.
        chi: χ, from 0 to below 1. More evens out the smoothing between flat parts and edges.
        dt: Δt, the length of a step. More smooths more.
        steps: a fixed number of steps, or None to stop each image when it has settled.
        eps: ε, the slope below which an edge no longer counts as one, for images in [0, 1].
        theta: θ, from 0 to 1: how implicit a step is. ½ is the Crank–Nicolson scheme.
        R0: the pull back to the noisy image in flat parts.
        R1: the most that the pull grows to, where structure was lost.
        speckle: smooth bright parts more, as the speckle of ultrasound needs.
        coupled: let the channels share their edges.
        **options: `tol`, `max_steps`, `learnable`, `per_step`, `backend`, `spacing` and
            `checkpoint`, as for `Denoiser`.
    """

    def __init__(
        self,
        q: float = 1.8,
        chi: float = 0.9,
        dt: float = 1.0,
        steps: int | None = 3,
        *,
        eps: float = 0.05,
        theta: float = 0.5,
        R0: float = 0.4,
        R1: float = 4.0,
        speckle: bool = False,
        coupled: bool = False,
        **options: Unpack[LayerOptions],
    ) -> None:
        equation = Equation(CCAD(q, eps, coupled), Equalizer(chi, speckle), EdgeAdaptive(R0, R1))
        super().__init__(AlternatingDirections(equation, dt, theta), steps, **options)


@register
class NonflatADI(_Preset):
    """Crank–Nicolson ADI with a time step that shrinks where `|S u|` is large (reconstructed).

    `model` is "itv" (M-ITV, with `eps` and `lam`), "abo" (M-ABO, with `eps`, `alpha`, `omega`, `R0`
    and `R1`) or "heat" (M-Heat). χ = 0 gives the flat scheme. It ignores sigma, except that 0
    returns the input, and it can overshoot. `learnable=True` also learns the step's `theta`, and
    for "itv" the operator's `q`, which start at ½ and 1; name the coefficients to keep those.

    Cha and Kim, *The method of nonflat time evolution (MONTE) in PDE-based image restoration*.

    Args:
        model: "itv", "abo" or "heat".
        chi: χ, from 0 to below 1. More shortens the step more at edges.
        dt: Δt, the length of a step. More smooths more.
        steps: a fixed number of steps, or None to stop each image when it has settled.
        eps: ε, the slope below which an edge no longer counts as one, for images in [0, 1]. By
            default 0.01 for "itv" and 0.05 for "abo".
        lam: λ, the pull back to the noisy image at edges; by default 5.
        alpha: α, the power of the slope in the energy. 1 is total variation, and 2 is plain
            blurring. By default 1.5.
        omega: ω, how much more edges are kept than with q = 1. By default 0.5.
        R0: the pull back to the noisy image in flat parts. By default 0.4.
        R1: the most that the pull grows to, where structure was lost. By default 4.
        coupled: let the channels share their edges.
        **options: `tol`, `max_steps`, `learnable`, `per_step`, `backend`, `spacing` and
            `checkpoint`, as for `Denoiser`.
    """

    def __init__(
        self,
        model: str = "itv",
        chi: float = 0.6,
        dt: float = 0.6,
        steps: int | None = 3,
        *,
        eps: float | None = None,
        lam: float | None = None,
        alpha: float | None = None,
        omega: float | None = None,
        R0: float | None = None,
        R1: float | None = None,
        coupled: bool = False,
        **options: Unpack[LayerOptions],
    ) -> None:
        require_choice("model", model, ("itv", "abo", "heat"))
        given = {"eps": eps, "lam": lam, "alpha": alpha, "omega": omega, "R0": R0, "R1": R1}
        given = {name: value for name, value in given.items() if value is not None}

        def take(*names: str) -> dict:
            return {name: given.pop(name) for name in names if name in given}

        if model == "itv":
            equation = Equation(
                ITV(**take("eps"), coupled=coupled), None, GradientNorm(**take("lam"))
            )
        elif model == "abo":
            diffusion = ABO(**take("alpha", "omega", "eps"), coupled=coupled)
            equation = Equation(diffusion, None, EdgeAdaptive(**take("R0", "R1")))
        else:
            equation = Equation(Heat())
        if given:
            raise ValueError(f"model={model!r} has no {', '.join(given)}; choose one that has")
        super().__init__(NonflatAlternatingDirections(equation, dt, chi), steps, **options)


@register
class PeronaMalik(_Preset):
    """`∂u/∂t = div(s·∇u)`, with `s = 1/(1 + |∇u|²/K²)` or `exp(−|∇u|²/K²)`, in flat explicit steps.

    Without `K`, it is a multiple of σ; with it, sigma is ignored, except that 0 returns the input.
    Without `dt`, each step is the longest that keeps the maximum principle.

    Perona and Malik, *Scale-space and edge detection using anisotropic diffusion*.

    Args:
        K: the slope above which an edge is kept. By default it is 0.8·σ, or 1.6·σ if `exponential`,
            and the attribute then holds that factor.
        dt: Δt, the length of a step. It can be assigned or learned only if it is given here.
        steps: a fixed number of steps, or None to stop each image when it has settled.
        exponential: take the exponential form, which keeps strong edges better.
        coupled: let the channels share their edges.
        **options: `tol`, `max_steps`, `learnable`, `per_step`, `backend`, `spacing` and
            `checkpoint`, as for `Denoiser`.
    """

    def __init__(
        self,
        K: float | None = None,
        dt: float | None = None,
        steps: int | None = 10,
        *,
        exponential: bool = False,
        coupled: bool = False,
        **options: Unpack[LayerOptions],
    ) -> None:
        equation = Equation(EdgeStopping(K, exponential, coupled))
        super().__init__(FlatExplicit(equation, dt), steps, **options)


@register
class TV(_Preset):
    """`∂u/∂t = div(∇u/√(|∇u|² + ε²)) + λ·(u0 − u)`; the maximum principle holds.

    Without `lam` and `eps`, they follow σ. Steps are nonflat, which reaches the same steady state
    far sooner; a `dt` makes them flat.

    Rudin, Osher and Fatemi, *Nonlinear total variation based noise removal algorithms*.

    Args:
        lam: λ, the pull back to the noisy image. More smooths less. By default it is 1.3/σ, and the
            attribute then holds the 1.3.
        eps: ε, the slope below which an edge no longer counts as one, for images in [0, 1]. By
            default it is 0.1·σ, and the attribute then holds the 0.1.
        steps: a fixed number of steps, or None to stop each image when it has settled.
        dt: Δt, for steps of one length. It can be assigned or learned only if it is given here.
        coupled: let the channels share their edges.
        **options: `tol`, `max_steps`, `learnable`, `per_step`, `backend`, `spacing` and
            `checkpoint`, as for `Denoiser`.
    """

    def __init__(
        self,
        lam: float | None = None,
        eps: float | None = None,
        steps: int | None = 20,
        *,
        dt: float | None = None,
        coupled: bool = False,
        **options: Unpack[LayerOptions],
    ) -> None:
        constraint = Constant(1.3, per_sigma=True) if lam is None else Constant(lam)
        equation = Equation(TotalVariation(eps, coupled), None, constraint)
        step = NonflatExplicit(equation) if dt is None else FlatExplicit(equation, dt)
        super().__init__(step, steps, **options)


@register
class Hyperbolic(_Preset):
    """`α²·u_tt + β·u_t − (γ²/2)·Δu + E·∇u = 0`, or a nonlinear `form` of it: see `steps.Leapfrog`.

    It ignores sigma, except that 0 returns the input, and it can overshoot. Volumes go slice by
    slice.

    Barbu, *A linear diffusion-based image restoration approach*.

    Args:
        alpha: α, up to 1: the inertia.
        beta: β, up to 1: the damping.
        gamma: γ, up to α: the strength of the smoothing in the linear form.
        eta: η, how fast the first component of the drift `E` fades from the corner.
        xi: ξ, the same for its second component.
        steps: a fixed number of steps, or None to stop each image when it has settled.
        form: "linear", "second-order" or "fourth-order".
        f0: the strength of the smoothing in the two nonlinear forms.
        K: the curvature above which the nonlinear forms smooth less.
        border: "no-flux", or "zero" as in the paper, which darkens the frame.
        **options: `tol`, `max_steps`, `learnable`, `per_step`, `backend`, `spacing` and
            `checkpoint`, as for `Denoiser`.
    """

    def __init__(
        self,
        alpha: float = 0.8,
        beta: float = 0.5,
        gamma: float = 0.7,
        eta: float = 2.0,
        xi: float = 3.0,
        steps: int | None = 15,
        *,
        form: str = "linear",
        f0: float | None = None,
        K: float = 0.5,
        border: str = "no-flux",
        **options: Unpack[LayerOptions],
    ) -> None:
        step = Leapfrog(alpha, beta, gamma, eta, xi, form=form, f0=f0, K=K, border=border)
        super().__init__(step, steps, **options)
