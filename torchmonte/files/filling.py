"""What a file says of its holes, once they have been given values."""

from dataclasses import replace

import numpy as np

from torchmonte.files import sidecars
from torchmonte.files.picture import Picture, Stack


def filled_stack(stack: Stack, colour: np.ndarray, left: np.ndarray) -> Stack:
    """As `Stack.with_colour`, where only the holes that are `left` keep their old values."""
    old, valid = stack.colour, stack.valid()
    if valid is None or not left.any():
        return replace(stack, nodata=None, holes=None).with_colour(colour)
    if valid.any():  # so that a filled pixel is moved clear of the mark, as any valid one is
        old = np.where(valid | left, old, old[valid][0])
    holes = None if stack.holes is None else stack.holes & left
    return replace(stack, colour=old, holes=holes).with_colour(colour)


def with_filled(picture: Picture, stacks: tuple[Stack, ...]) -> Picture:
    """The picture with these stacks, and with mask pages and sidecars that agree with them."""
    restated, images = list(stacks), {}
    for k, stack in enumerate(stacks):
        if stack.colour.size:
            images[stack.colour.shape[2:]] = k
        elif stack.alpha is not None and (own := images.get(stack.alpha.shape[2:])) is not None:
            left = stacks[own].holes
            is_left = left is not None and left[-1:, : stack.alpha.shape[1]]
            shown = np.where((stack.alpha != 0) | is_left, stack.alpha, stack.white or 255)
            restated[k] = replace(stack, alpha=shown.astype(stack.alpha.dtype))
    beside = picture.sidecars
    if stacks[0].valid() is None:
        beside = sidecars.without_holes(beside)
    return replace(picture, stacks=tuple(restated), sidecars=beside, is_filled=True)
