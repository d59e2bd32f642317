"""Denoise the pages and volumes of several pictures, like shapes together."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchmonte.data.problem import Denoised
from torchmonte.files import Picture, Stack, Volume

BatchDenoiser = Callable[
    ..., Denoised
]  # `denoise_batch`, given all but the images and their spacing

# What a batch may need for each of its values. The learned methods need the most.
_WORKING_BYTES = 512


@dataclass
class _Piece:
    """A page or a volume of `source`, on its way to the same place in `target`."""

    source: np.ndarray
    target: np.ndarray
    pages: Any  # an index: an int for a page, a slice or a list for a volume
    shape: tuple[int, ...]
    spacing: tuple[float, ...] | None = None
    sigma: float = 0.0
    steps: int = 0
    error: Exception | None = None

    def take(self) -> np.ndarray:
        image = self.source[self.pages]
        return image.swapaxes(0, 1) if image.ndim == 4 else image

    def put(self, image: np.ndarray) -> None:
        self.target[self.pages] = image.swapaxes(0, 1) if image.ndim == 4 else image


class Task:
    """A picture to denoise, page by page or as volumes."""

    def __init__(self, picture: Picture, volume: bool) -> None:
        self._picture = picture
        self._colours = [np.empty_like(stack.colour) for stack in picture.stacks]
        self.pieces = [
            piece
            for stack, colour in zip(picture.stacks, self._colours, strict=True)
            if colour.size  # a page that is only a mask has no colour
            for piece in _pieces(stack, colour, volume)
        ]

    def denoised(self) -> Picture:
        """The picture once `denoise_tasks` has run, or the error that it met."""
        for piece in self.pieces:
            if piece.error:
                raise piece.error
        pairs = zip(self._picture.stacks, self._colours, strict=True)
        return replace(self._picture, stacks=tuple(s.with_colour(colour) for s, colour in pairs))


def denoise_tasks(tasks: list[Task], denoise: BatchDenoiser, memory: int) -> None:
    alike = defaultdict(list)
    for task in tasks:
        for piece in task.pieces:
            alike[piece.shape, piece.source.dtype, piece.spacing].append(piece)
    for (shape, *_), pieces in alike.items():
        size = max(1, memory // (_WORKING_BYTES * math.prod(shape)))
        for start in range(0, len(pieces), size):
            _denoise_pieces(pieces[start : start + size], denoise)


def _denoise_pieces(pieces: list[_Piece], denoise: BatchDenoiser) -> None:
    try:
        images = (
            np.stack([piece.take() for piece in pieces]) if pieces[1:] else pieces[0].take()[None]
        )
        result = denoise(images, spacing=pieces[0].spacing)
    except Exception as error:
        if len(pieces) == 1:
            pieces[0].error = error.with_traceback(None)  # its frames hold on to the batch
            return
    else:
        for index, piece in enumerate(pieces):
            piece.put(result.image[index])
            piece.sigma, piece.steps = result.sigma[index], result.steps[index]
        return
    for piece in pieces:  # one bad image, or too little memory for all, must not fail the others
        _denoise_pieces([piece], denoise)


def _pieces(stack: Stack, target: np.ndarray, volume: bool) -> Iterator[_Piece]:
    count, channels, *plane = stack.colour.shape
    if volume:
        groups = stack.volumes or (Volume(tuple(range(count))),)
    else:
        groups = tuple(Volume((page,)) for page in range(count))
    for pages, spacing in groups:
        if len(pages) == 1:
            yield _Piece(stack.colour, target, pages[0], (channels, *plane))
        else:
            span = range(pages[0], pages[-1] + 1)
            index = slice(span.start, span.stop) if pages == tuple(span) else list(pages)  # no copy
            yield _Piece(stack.colour, target, index, (channels, len(pages), *plane), spacing)
