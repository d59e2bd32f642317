"""What is decided once for a whole series: its members, its noise, and how the layer sees them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...core.part import is_stock
from ...core.state import State
from ...core.transfer import to_host
from ...layer.slicing import all_channels
from ...noise import Gaussian, PoissonGaussian, Rician, Speckle
from ...noise.maps import NoiseLaw
from ...noise.resolve import resolve_noise
from ..check import ImageReport
from ..images import Assignment, carried_out, planned
from ..methods import is_learned
from ..plan import Plan, for_both_parts
from . import likeness, trust
from .members import Index, every, law_of, means, sampled, some_of
from .noise import SeriesNoise, measure

# So many channels are taken for stains, which stay apart.
_FEW_CHANNELS = 5
_ABOVE = 1.05  # the error of a measured law
#: Time leads once there are so many frames, however many channels there are.
MANY_FRAMES = 16


class SeriesPlan(NamedTuple):
    """For a (T, C, ...) series. Its tensors are small, and on the CPU."""

    sample: Plan  #: of a few members, as if they were images
    chosen: Index  #: of those
    typical: int  #: which of those stands for all
    mixes: bool  #: whether channels inform each other
    width: int  #: so many channels in a row reach the layer together
    along_time: bool  #: or else along the channels
    law: NoiseLaw | None = None  #: for one frame or for each; None if σ comes with the series
    is_measured: bool = False  #: whether that comes from comparing the members
    ceiling: NoiseLaw | None = None  #: if not, the law that does, which motion can only raise
    correlation: float = 0.0  #: of the noise of neighbouring pixels
    step: int = 1  #: members this far apart have independent noise

    def sigma(self, series: State) -> Tensor:
        x, choices = series.u, self.sample.choices
        if self.law is None:
            model, is_given = choices.model, series.sigma is not None
            return (
                series.sigma
                if is_given or model is None
                else model.sigma_for(x, series.mask, series.backend)
            )
        laws = (law_of(law, every(x.shape)) for law in (self.law, self.ceiling) if law is not None)
        sigma, *ceiling = (law.sigma(x, series.mask, series.backend) for law in laws)
        sigma = sigma.minimum(*ceiling) if ceiling else sigma
        return for_both_parts(sigma) if choices.is_complex else sigma


def wants_all_channels(layer: nn.Module) -> bool:
    """A layer that couples its channels, or may do so, has to see them as they are."""
    return not is_stock(layer) or any(getattr(part, "coupled", False) for part in layer.modules())


def mixes_channels(channels: int, job: Assignment) -> bool:
    count = channels // (2 if job.choices.is_complex else 1)
    if job.choices.joint is None:
        return count > _FEW_CHANNELS and not wants_all_channels(job.layer)
    return job.choices.joint and count > 1


def _reports_of(plan: Plan, batch: State, job: Assignment) -> list[ImageReport]:
    return carried_out(plan, batch, job)[1]


def plan_series(
    series: State,
    job: Assignment,
    reports_of: Callable[[Plan, State, Assignment], list[ImageReport]] = _reports_of,
) -> SeriesPlan | None:
    """None if the members are better denoised as separate images.

    `reports_of` tells what the check finds in some members that are denoised as such.
    """
    x, choices = series.u, job.choices
    frames, channels = x.shape[:2]
    mixes = mixes_channels(channels, job) or (choices.is_complex and channels == 2)
    along_time = frames > 1 and (frames >= min(channels, MANY_FRAMES) or not mixes)
    found = measure(series, along_time)
    if found is None or not (choices.joint or _are_related(found, x, along_time)):
        return None

    index = some_of(x.shape, 1 + choices.is_complex if mixes else channels)
    some = series.mapped(lambda t: sampled(t, index, x.shape).detach())
    # Every method needs σ here, to tell what the members share from their noise.
    sample, some = planned(some, job._replace(report=True), needs_sigma=True)
    if some.sigma is None and sample.law is not None:
        some = some.replaced(sigma=sample.law.sigma(some.u, some.mask, some.backend))
    votes = sum(image.transform is all_channels for image in sample.images)
    is_colour = channels == 3 and is_learned(job.layer) and 2 * votes > len(sample.images)
    width = channels if not mixes and (is_colour or wants_all_channels(job.layer)) else 1
    plan = SeriesPlan(sample, index, _typical(some), mixes, width, along_time)
    if sample.law is None:
        return plan
    plan = _with_law(plan, found, series, some)
    is_sure = plan.is_measured and not (found.moves or found.is_mostly_unshared)
    if not (is_sure or choices.joint) and sample.may_keep:
        # The members' own σ may take their detail for noise.
        reports = reports_of(sample, some, job)
        if 2 * sum(bool(report.kept) for report in reports) >= len(reports):
            return None
    if along_time and choices.model is None and plan.law is not None:
        return plan._replace(law=trust.with_quiet_frames(plan.law, series))
    return plan


def _are_related(found: SeriesNoise, x: Tensor, along_time: bool) -> bool:
    """Frames in which all things move still have more in common than unrelated pictures."""
    if found.moves or not found.is_mostly_unshared:
        return True
    return along_time and x.ndim == 4 and likeness.are_one_scene(x.select(1, 0), fewest=2)


def _typical(some: State) -> int:
    """The member with the median noise, of those that have any."""
    levels = means(some.sigma, some.u).cpu()
    order = levels.argsort()[min(int((levels == 0).sum()), len(levels) - 1) :]
    return int(order[len(order) // 2])


def _with_law(plan: SeriesPlan, found: SeriesNoise, series: State, some: State) -> SeriesPlan:
    """The law that the members show against each other, or else what they show by themselves."""
    sample, model = plan.sample, plan.sample.choices.model
    # Rician noise is weaker in air than its σ, which that model knows how to find.
    is_open = model is None or (
        type(model) in (Gaussian, PoissonGaussian, Speckle) and not model.extra_repr()
    )
    if is_open:
        law = found.law if plan.along_time else trust.without_odd_channels(found, series)
        if isinstance(model, Gaussian):
            profile = law_of(law._replace(level=torch.ones_like(law.level)), plan.chosen)
            factor = profile.sigma(some.u, some.mask, some.backend).square().mean().sqrt()
            law = NoiseLaw(law.level * float(factor))
        sigma = law_of(law, plan.chosen).sigma(some.u, some.mask, some.backend).expand_as(some.u)
        if trust.is_noise(found, sigma, some.sigma, sample, plan.along_time):
            plan = plan._replace(sample=trust.told(sample, sigma), law=law, is_measured=True)
            return plan._replace(correlation=found.correlation, step=found.step)
        plan = plan._replace(ceiling=law._replace(level=_ABOVE * law.level))
    channels, group = series.u.shape[1], some.u.shape[1]
    if group < channels and not isinstance(model, Rician):  # each band has a law of its own
        noise, _ = resolve_noise(series, model, despike=False)
        return plan._replace(law=to_host(noise.law, series.u.device))
    row = torch.tensor([[plan.typical]], device="cpu"), every(series.u.shape)[1] % group
    assert sample.law is not None
    return plan._replace(law=law_of(sample.law, row))
