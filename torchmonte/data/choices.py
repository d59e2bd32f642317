"""The options that `denoise`, `denoise_all`, the transform and the command line share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from ..files.picture import Instrument
from ..noise import Gaussian, NoiseModel, Rician
from ..noise.words import NoiseChoice, model_named
from .layouts import check_letters
from .restoration.inputs import as_array
from .units import dtype_name

Destripe = bool | Literal["columns", "rows"]


@dataclass(frozen=True)
class Choices:
    """How to denoise, as `denoise` documents it. Building one checks it."""

    sigma: Any = None
    noise: NoiseChoice | None = None
    strength: float = 1.0
    rgb: bool | None = None
    mask: Any = None
    despike: bool = False
    spacing: Sequence[float] | None = None
    dtype: Any = None
    axes: str | None = None
    joint: bool | None = None
    destripe: Destripe = False
    fill: bool = False
    psf: Any = None  #: a file is read at once, and whoever makes the batch lays this out for it
    guide: Any = None  #: likewise
    header: Instrument = Instrument()  #: no option: what the file says, if the data came from one
    frames: int = 1  #: no option: so many images in a row of the batch are one series in time
    is_complex: bool = False  #: no option: the channels are real and imaginary parts, by turns

    def __post_init__(self) -> None:
        if not (isinstance(self.strength, Real) and 0 <= float(self.strength) < math.inf):
            raise ValueError(
                f"strength multiplies the noise level: give 0 or more, not {self.strength!r}"
            )
        for name, value in ("rgb", self.rgb), ("joint", self.joint):
            if value not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, not {value!r}")
        if self.axes is not None:
            check_letters(self.axes)
        if self.dtype is not None:
            dtype_name(self.dtype)
        model = self.model
        takes_sigma = isinstance(model, Gaussian | Rician) and model.sigma is None
        if self.sigma is not None and model is not None and not takes_sigma:
            raise ValueError(
                f"sigma and noise={model} both say how strong the noise is; leave sigma out, and "
                "use strength to smooth more or less"
            )
        self._check_restoration()

    def _check_restoration(self) -> None:
        if self.destripe not in (False, True, "columns", "rows"):
            raise ValueError(
                "destripe must be 'columns', 'rows', or True (auto) to find out, not "
                f"{self.destripe!r}"
            )
        if not isinstance(self.fill, bool | np.bool_):
            raise ValueError(f"fill must be True or False, not {self.fill!r}; mask marks the holes")
        given = [name for name in ("psf", "guide") if getattr(self, name) is not None]
        if given[1:]:
            raise ValueError("a guide cannot steer deblurring; give psf or guide, not both")
        if self.psf is not None and isinstance(self.model, Rician):
            raise ValueError("deblurring needs noise without a bias; leave noise='rician' out")
        for name in given:
            object.__setattr__(self, name, as_array(name, getattr(self, name)))

    @property
    def restores(self) -> bool:
        """Whether more than noise is to be mended."""
        return bool(self.destripe or self.fill) or self.psf is not None or self.guide is not None

    @property
    def model(self) -> NoiseModel | None:
        return None if self.noise is None else model_named(self.noise)

    def complete_model(self) -> NoiseModel | None:
        """The model, with `sigma` as its own if both were given."""
        model = self.model
        return model if model is None or self.sigma is None else type(model)(self.sigma)
