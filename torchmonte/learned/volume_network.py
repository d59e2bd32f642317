"""The network that chooses the weights of the learned step in a volume.

Each of its 3×3 convolutions within the slices follows one across three slices. That takes less than
half the work of a 3×3×3 one, and lets a slice do without its neighbours.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .network import Guide, _added, _Conv, _Level, cropped, unshuffled

#: The network is shown how each voxel differs from those this many slices away.
SLICES_SEEN = (-2, -1, 1, 2)
#: Differences between slices are held to this many σ. Beyond it they all say the same: unrelated.
_UNRELATED = 8.0


def rises(walled: Tensor, others: Sequence[Tensor], sigma: Tensor) -> Tensor:
    """The differences to other slices in σ, as channels."""
    most = _UNRELATED * sigma
    return torch.minimum(torch.maximum(torch.cat(list(others), 1) - walled, -most), most) / sigma


class Across(nn.Conv2d):
    """`x + relu(conv(x))` across three slices, for (N·depth, C, H, W) features."""

    def __init__(self, width: int, gap: int) -> None:
        super().__init__(width, width, (3, 1), padding=(gap, 0), dilation=(gap, 1))

    def forward(self, x: Tensor, depth: int) -> Tensor:  # type: ignore[override]
        assert self.bias is not None
        rows = x.permute(0, 2, 3, 1).flatten(1, 2).unflatten(0, (-1, depth)).permute(0, 3, 1, 2)
        rows = _added(rows, self._conv_forward(rows, self.weight.to(x), self.bias.to(x)).relu_())
        return rows.permute(0, 2, 3, 1).flatten(0, 1).unflatten(1, x.shape[2:]).permute(0, 3, 1, 2)


class VolumeLevel(_Level):
    """A level that also looks across the slices. Coarser levels keep every slice."""

    def __init__(self, widths: Sequence[int], depths: Sequence[int], gap: int = 1) -> None:
        super().__init__(widths, depths)
        count = len(self.before) + len(self.after)
        self.across = nn.ModuleList(Across(widths[0], gap) for _ in range(count))
        if self.coarser is not None:
            self.coarser[1] = VolumeLevel(widths[1:], depths[1:], gap=2)

    def forward(self, x: Tensor, depth: int) -> Tensor:  # type: ignore[override]
        for k, conv in enumerate((*self.before, *self.after)):
            if k == len(self.before) and self.coarser is not None:
                down, level, up = self.coarser
                x = _added(x, F.interpolate(up(level(down(x), depth)), scale_factor=2))
            x = self.across[k](x, depth)
            x = _added(x, conv(x).relu_())
        return x


class VolumeGuide(Guide):
    """A `Guide` for the slices of a volume, which is also told how far apart they are."""

    levels: VolumeLevel

    def __init__(
        self, widths: Sequence[int], depths: Sequence[int], outputs: int, candidates: int
    ) -> None:
        super().__init__(1, widths, depths, outputs, candidates)
        self.stem = _Conv(4 * (2 + len(SLICES_SEEN)), widths[0], 3, padding=1)
        self.levels = VolumeLevel(widths, depths)
        #: Added to the stem's bias, for each e-fold by which slices are farther apart than pixels.
        self.apart = nn.Parameter(torch.zeros(widths[0]))
        gaps = (module.dilation[0] for module in self.modules() if isinstance(module, Across))
        #: How many slices far a feature sees.
        self.reach_across = max(SLICES_SEEN) + sum(gaps)

    def forward(self, x: Tensor, depth: int, apart: float) -> Tensor:  # type: ignore[override]
        """Features of shape (N·depth, ⌈H/2⌉, ⌈W/2⌉, width), from the slopes and then the rises."""
        height, width = x.shape[2:]
        y = self.stem(unshuffled(self.in_whole_periods(x)))
        y = self.levels((y + apart * self.apart.to(y)[:, None, None]).abs(), depth)
        y = cropped(y.permute(0, 2, 3, 1), 1, (height + 1) // 2, (width + 1) // 2)
        return y.to(x.dtype).contiguous()
