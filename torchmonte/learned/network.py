"""The network that chooses the learned step's weights."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.part import is_stock
from ..kernels import registry
from ..kernels.registry import Kernel
from ..kernels.schemes import Convolution, NoKernel
from ..kernels.tracing import is_eager, is_readable

_HAS_ONEDNN = torch.backends.mkldnn.is_available()


class _Conv(nn.Conv2d):
    """A convolution that follows its input's dtype and device, as every layer here does."""

    def forward(self, x: Tensor) -> Tensor:
        bias = None if self.bias is None else self.bias.to(x)
        weight = self.weight.to(x)
        if x.dtype == torch.float32 and is_readable(x) and _HAS_ONEDNN:
            # Left to choose, torch switches to other code for small batches, and rounds otherwise.
            padding: Any = self.padding
            return torch.mkldnn_convolution(x, weight, bias, padding, self.stride, (1, 1), 1)
        return self._conv_forward(x, weight, bias)


def _added(x: Tensor, fresh: Tensor) -> Tensor:
    """`x + fresh`, in the memory of `fresh` unless autograd needs that."""
    return fresh.add_(x) if is_eager(x) and not fresh.requires_grad else x + fresh


def cropped(x: Tensor, axis: int, height: int, width: int) -> Tensor:
    """The first rows and columns, which lie along `axis` and the next."""
    for along, size in enumerate((height, width), axis):
        if torch.compiler.is_compiling():  # a view would tie the graph to whether any is cut off
            x = x.index_select(along, torch.arange(size, device=x.device))
        elif not is_eager(x) or size < x.shape[along]:  # the gradient of any view is a copy
            x = x.narrow(along, 0, size)
    return x


def unshuffled(x: Tensor) -> Tensor:
    """A pixel unshuffle, straight into channels-last, where convolutions are fastest."""
    x = x.unflatten(3, (x.shape[3] // 2, 2)).unflatten(2, (x.shape[2] // 2, 2))
    return x.permute(0, 2, 4, 1, 3, 5).flatten(3).permute(0, 3, 1, 2)


class _Level(nn.Module):
    """Residual 3×3 convolutions, before and after a visit to the coarser levels."""

    def __init__(self, widths: Sequence[int], depths: Sequence[int]) -> None:
        super().__init__()
        width, has_coarser = widths[0], len(widths) > 1
        self.before, self.after = (
            nn.ModuleList(_Conv(width, width, 3, padding=1) for _ in range(count))
            for count in (depths[0], depths[0] * has_coarser)
        )
        self.coarser = None
        if has_coarser:
            down, up = _Conv(width, widths[1], 2, stride=2), _Conv(widths[1], width, 1)
            self.coarser = nn.Sequential(down, _Level(widths[1:], depths[1:]), up)

    def sizes(self) -> list[tuple[int, int]]:
        """The width and the depth of this level, and of each coarser one."""
        first, coarser = self.before[0], self.coarser and self.coarser[1]
        assert isinstance(first, _Conv)
        own = first.out_channels, len(self.before)
        return [own, *(coarser.sizes() if isinstance(coarser, _Level) else [])]

    def forward(self, x: Tensor) -> Tensor:
        for conv in self.before:
            x = _added(x, conv(x).relu_())
        if self.coarser is not None:
            x = _added(x, F.interpolate(self.coarser(x), scale_factor=2))
        for conv in self.after:
            x = _added(x, conv(x).relu_())
        return x

    def fused(self, kernel: Kernel, x: Tensor) -> Tensor:
        """`forward`, on (N, H, W, C) features that may be overwritten."""
        for conv in self.before:
            x = convolve(kernel, Convolution.RESIDUAL, conv, x)
        if self.coarser is not None:
            down, level, up = self.coarser
            assert isinstance(level, _Level)
            coarse = level.fused(kernel, convolve(kernel, Convolution.HALVE, down, x))
            x = convolve(kernel, Convolution.DOUBLE, up, coarse, onto=x)
        for conv in self.after:
            x = convolve(kernel, Convolution.RESIDUAL, conv, x)
        return x


def convolve(
    kernel: Kernel, kind: Convolution, conv: nn.Module, x: Any, onto: Tensor | None = None
) -> Tensor:
    layer: Any = conv.weight, conv.bias
    if kind is not Convolution.ACROSS and kernel.rule is not None and torch.is_grad_enabled():
        inputs = x, *(tensor.to(x) for tensor in layer), *([] if onto is None else [onto])
        if any(tensor.requires_grad for tensor in inputs):
            return kernel.rule.apply(_convolved, inputs, kind)[0]
    result: Tensor = kernel.run(kind, x, *layer, onto)
    return result


def _convolved(x: Tensor, weight: Tensor, bias: Tensor, *rest: Any) -> Tensor:
    """`convolve` in plain torch, for second derivatives. Its kind comes last."""
    *finer, kind = rest
    if kind is Convolution.STEM:
        return F.conv2d(unshuffled(x), weight, bias, padding=1).abs().movedim(1, 3)
    planes = x.movedim(3, 1)
    if kind is Convolution.RESIDUAL:
        return x + F.conv2d(planes, weight, bias, padding=1).relu().movedim(1, 3)
    if kind is Convolution.HALVE:
        return F.conv2d(planes, weight, bias, stride=2).movedim(1, 3)
    return F.interpolate(F.conv2d(planes, weight, bias), scale_factor=2).movedim(1, 3).add(*finer)


class Guide(nn.Module):
    """A small U-Net whose finest level has half the image's resolution.

    It sees only differences between neighbours, divided by σ. Adding a constant to the image, or
    scaling the image and σ together, therefore changes nothing.
    """

    def __init__(
        self,
        channels: int,
        widths: Sequence[int],
        depths: Sequence[int],
        outputs: int,
        candidates: int = 10,
    ) -> None:
        super().__init__()
        #: Shifting the image by a multiple of this shifts the features with it.
        self.period = 2 ** len(widths)
        convolutions = [2 * depth for depth in depths[:-1]] + [depths[-1]]
        #: How far a feature sees, in pixels: the stem, the convolutions, and the coarsest block.
        self.reach = 3 + sum(n * 2 ** (k + 1) for k, n in enumerate(convolutions)) + self.period - 1
        self.stem = _Conv(8 * channels, widths[0], 3, padding=1)
        self.levels = _Level(widths, depths)
        self.heads = nn.ModuleList(nn.Linear(widths[0], 4 * candidates) for _ in range(outputs))
        with torch.no_grad():  # start near a plain mean
            for parameter in self.heads.parameters():
                parameter.mul_(0.1)

    def forward(self, x: Tensor, backend: str = "auto") -> Tensor:
        """Features of shape (N, ⌈H/2⌉, ⌈W/2⌉, width), from the differences across, then down."""
        (height, width), dtype = x.shape[2:], x.dtype
        x = self.in_whole_periods(x)
        features = None
        if kernel := self.kernel_for(x, backend):
            with suppress(NoKernel):  # a weight of another shape
                stem = convolve(kernel, Convolution.STEM, self.stem, x)
                features = self.levels.fused(kernel, stem)
        if features is None:
            features = self.levels(self.stem(unshuffled(x)).abs()).permute(0, 2, 3, 1)
        return cropped(features, 1, (height + 1) // 2, (width + 1) // 2).to(dtype).contiguous()

    def in_whole_periods(self, x: Tensor) -> Tensor:
        """`x` with zeros after its rows and columns, so that every level can halve them."""
        height, width = x.shape[2:]
        rows, columns = (
            (n + self.period - 1) // self.period * self.period for n in (height, width)
        )
        if is_eager(x) and (rows, columns) == (height, width):
            return x
        return F.pad(x, (0, columns - width, 0, rows - height))

    def kernel_for(self, x: Tensor, backend: str) -> Kernel | None:
        """None also if a user has put in modules of their own, or hooks, as pruning does."""
        if not (registry.allows_kernels(backend, x) and is_stock(self, own_hooks=True)):
            return None
        convolutions = [module for module in self.modules() if isinstance(module, nn.Conv2d)]
        weights: list[Any] = [t for conv in convolutions for t in (conv.weight, conv.bias)]
        if any(tensor is None for tensor in weights):
            return None
        return registry.find("convolution", backend, x, *weights)

    def head(self, output: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix and bias that turn a block's features into one step's logits."""
        linear: Any = self.heads[output]
        return linear.weight.to(like), linear.bias.to(like)
