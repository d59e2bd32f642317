"""Starting a network from one that is trained already."""

import torch
from torch import nn

import torchmonte as tm
from torchmonte.learned import VolumeMONTE
from torchmonte.learned.mean import IN_PLANE, IN_VOLUME

#: How much of its random start a convolution keeps if the trained network has no such layer.
_QUIET = 0.05


@torch.no_grad()
def transplant(trained: nn.Module, larger: nn.Module) -> None:
    """Give `larger` the weights that both have. What it has besides has little effect at first."""
    known = trained.state_dict()
    for name, parameter in larger.named_parameters():
        if (old := known.get(name)) is None:
            parameter.mul_(_QUIET)
        else:
            parameter[: len(old)] = 0
            parameter[tuple(map(slice, old.shape))] = old


@torch.no_grad()
def grow(trained: tm.LearnedMONTE, larger: tm.LearnedMONTE) -> None:
    """Let `larger` begin with about the results of `trained`. Its further steps begin idle."""
    old, new = trained.step, larger.step
    matches, k = [], 0
    for dilation in new.dilations:
        is_known = k < len(old.dilations) and old.dilations[k] == dilation
        matches.append(k if is_known else None)
        k += is_known
    for source, target in ((old.grey, new.grey), (old.colour, new.colour)):
        transplant(source.stem, target.stem)
        transplant(source.levels, target.levels)
        for index, head in enumerate(target.heads):
            group, step = divmod(index, len(matches))
            if matches[step] is None:
                head.bias.view(-1, 4)[4] = 5  # the pixel itself
            else:
                transplant(source.heads[group * len(old.dilations) + matches[step]], head)


@torch.no_grad()
def start_colour_from_grey(layer: tm.LearnedMONTE) -> None:
    """Let the colour network begin as the grey one, looking mostly at luminance."""
    grey, colour = layer.step.grey, layer.step.colour
    transplant(grey.levels, colour.levels)
    for k, head in enumerate(colour.heads):
        transplant(grey.heads[k % len(grey.heads)], head)
    known = slice(len(grey.stem.bias))
    colour.stem.bias[known] = grey.stem.bias
    by_channel = colour.stem.weight[known].mul_(0.1).unflatten(1, (2, 3, 4))
    by_channel[:, :, 0] = grey.stem.weight.unflatten(1, (2, 4))


@torch.no_grad()
def start_volume_from_grey(trained: tm.LearnedMONTE, layer: VolumeMONTE) -> None:
    """Let the volume network begin as a grey one that gives other slices a little weight."""
    grey, guide = trained.step.grey, layer.step.guide
    transplant(grey.stem, guide.stem)
    transplant(grey.levels, guide.levels)
    # A neighbour in another slice starts as the one in this slice at its place.
    twins = [IN_PLANE.index((0, y, x)) for _, y, x in IN_VOLUME] + [len(IN_PLANE)]
    for old, head in zip(grey.heads, guide.heads, strict=True):
        head.weight.zero_()[:, : old.in_features] = old.weight.unflatten(0, (-1, 4))[twins].flatten(
            0, 1
        )
        head.bias.view(-1, 4).copy_(old.bias.view(-1, 4)[twins])[len(IN_PLANE) : -1] -= 2
