"""The shapes that each operation takes, on any device.

Kernels address memory by pointer, so a wrong shape would corrupt it. The registry puts these
checks in front of every kernel.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .rules import Tensors
from .schemes import Convolution, Explicit, Groups, Launch, NoKernel, Splitting, Stencil

_ANY = None
#: The most blocks to an image for the kernels that rank them. Only long, thin strips have more.
BLOCKS_AT_ONCE = 4096


class ShapeMismatch(NoKernel, RuntimeError):
    """A caller that catches `NoKernel` leaves the work, and the error, to plain torch."""


def _expect(name: str, tensor: Tensor, *sizes: int | None) -> None:
    pairs = zip(tensor.shape, sizes, strict=False)
    if tensor.ndim != len(sizes) or any(wanted not in (_ANY, size) for size, wanted in pairs):
        wanted = ", ".join("any" if size is _ANY else str(size) for size in sizes)
        raise ShapeMismatch(f"{name} has shape {tuple(tensor.shape)}, not ({wanted})")


def _expect_rows(name: str, rows: Tensor | None, count: int, pixels: int) -> None:
    if rows is not None:
        _expect(name, rows, count, 1 if rows.shape[-1] == 1 else pixels)


def _scheme(images: Tensors, launch: Launch | Sequence[float], *maps: Tensor | None) -> None:
    """`u` and `u0` have a spacing for each spatial axis, and `maps` a row for each channel."""
    u, u0, *_ = images
    launch = launch if isinstance(launch, Launch) else Launch(tuple(launch))
    _expect("u", u, *[_ANY] * (2 + len(launch.spacing)))
    _expect("u0", u0, *u.shape)
    if launch.active is not None:
        _expect("the active flags", launch.active, len(u))
    if launch.mask is not None:
        sizes = zip(launch.mask.shape, u.shape, strict=False)
        _expect("the mask", launch.mask, *[_ANY] * u.ndim)
        _expect("the mask", launch.mask, *(1 if own == 1 else size for own, size in sizes))
    for rows in maps:
        _expect_rows("a map", rows, u.shape[:2].numel(), u.shape[2:].numel())


def _monte(inputs: Tensors, launch: Launch | Sequence[float]) -> None:
    _scheme(inputs, launch, inputs[2])
    _expect("the table of coefficients", inputs[3], _ANY, 5)


def _explicit(images: Tensors, scheme: Explicit, _: int, launch: Launch, __: None) -> None:
    _scheme(images, launch, scheme.operator.scale.values, scheme.lam.values)


def _leapfrog(images: Tensors, _: Any, __: int, launch: Launch, previous: Tensor | None) -> None:
    _scheme(images, launch)
    if previous is not None:
        _expect("the previous iterate", previous, *images[0].shape)


def _splitting(inputs: Tensors, scheme: Splitting, *settings: Any) -> None:
    """The settings are a launch and a workspace, or with gradients a flag and the spacing."""
    launch = settings[0] if isinstance(settings[0], Launch) else settings[1]
    _scheme(inputs, launch, *scheme.maps())


def _solve(system: Tensors, *_: Any) -> None:
    for diagonal in system[:3]:
        _expect("a diagonal", diagonal, *system[3].shape)


def _residual(system: Tensors, x: Tensor, *_: Any) -> None:
    for tensor in system:
        _expect("a diagonal or the right side", tensor, *x.shape)


def _head(matrix: Tensor, bias: Tensor, candidates: int, features: Tensor) -> None:
    _expect("a head's weight", matrix, 4 * candidates, features.shape[3])
    _expect("a head's bias", bias, 4 * candidates)


def _learned_step(inputs: Tensors, stencil: Stencil) -> None:
    padded, u0, limits, features, matrix, bias = inputs
    _expect("u0", u0, *[_ANY] * 5)
    count, channels, depth, rows, columns = u0.shape
    sizes = padded.shape[-3] - depth, padded.shape[-2] - rows
    through, border = (max(0, size // 2 * 2) for size in sizes)
    _expect("u0", u0, count, channels, depth, rows // 2 * 2, columns // 2 * 2)
    _expect("u", padded, count, channels, depth + through, rows + border, columns + border)
    _expect("the limits", limits, *u0.shape)
    _expect("the features", features, count * depth, rows // 2, columns // 2, _ANY)
    _head(matrix, bias, len(stencil) + 1, features)


def _learned_run(inputs: Tensors, groups: Groups) -> None:
    u0, limits, features, *weights = inputs
    _expect("u0", u0, _ANY, groups[-1][0].stop, _ANY, _ANY)
    _expect("the limits", limits, *u0.shape)
    _expect("the features", features, len(u0), *((n + 1) // 2 for n in u0.shape[2:]), _ANY)
    for matrix, bias in zip(weights[::2], weights[1::2], strict=True):
        _head(matrix, bias, 10, features)


def _convolution(kind: Convolution, x: Any, weight: Tensor, bias: Tensor, onto: Any) -> None:
    inputs = [own for own in x if own is not None] if kind is Convolution.ACROSS else [x]
    _expect("the features", inputs[0], *[_ANY] * 4)
    count, rows, columns, width = shape = inputs[0].shape
    match kind:
        case Convolution.STEM:
            _expect("the planes", x, _ANY, _ANY, *(n // 2 * 2 for n in shape[2:]))
            wanted = _ANY, 4 * shape[1], 3, 3
        case Convolution.HALVE:
            _expect("the features", x, _ANY, rows // 2 * 2, columns // 2 * 2, _ANY)
            wanted = _ANY, width, 2, 2
        case Convolution.DOUBLE:
            _expect("the finer level", onto, count, 2 * rows, 2 * columns, len(weight))
            wanted = _ANY, width, 1, 1
        case _:
            for other in inputs[1:]:
                _expect("a slice", other, *shape)
            _expect("a convolution's weight", weight, width, _ANY, _ANY, _ANY)
            wanted = _ANY, width, 3, 1 if kind is Convolution.ACROSS else 3
    _expect("a convolution's weight", weight, *wanted)
    _expect("a convolution's bias", bias, len(weight))


def _walls(u0: Tensor, sigma: Tensor, _: Any) -> None:
    _expect("u0", u0, *[_ANY] * 4)
    _expect_rows("sigma", sigma, len(u0), u0.shape[2:].numel())


def _blocks(planes: Tensor, _: int, basis: Tensor, bands: Tensor) -> None:
    _expect("the planes", planes, _ANY, _ANY, *(max(8, n) for n in planes.shape[-2:]))
    _expect("the cosine basis", basis, 64, 64)
    _expect("the bands", bands, min(16, len(bands)), 64)


def _block_features(fine: Tensor, coarse: Tensor, on_grid: Tensor, _: float) -> None:
    _expect("the blocks", fine, _ANY, 7 + 15, len(on_grid))
    _expect("their surroundings", coarse, len(fine), 7 + 6, len(on_grid))


def _block_levels(evidence: Tensors, _: Any) -> None:
    count, n = len(evidence[0]), min(BLOCKS_AT_ONCE, evidence[0].shape[-1])
    for values in evidence:
        _expect("a value for each block", values, count, n)


def _law_inputs(blocks: Tensors, field: Tensor, _: Any) -> None:
    features, *by_block = blocks[:4]
    _block_levels(tuple(by_block), None)
    _expect("the features", features, len(by_block[0]), _ANY, by_block[0].shape[1])
    _expect("the field's basis", field, _ANY, features.shape[2])


def _noise_law(inputs: Tensors, forms: Tensor, layers: Any, sections: list[int], _: float) -> None:
    known, *by_block, field = inputs
    _expect("the features", known, _ANY, layers["block"].shape[2] - 4, _ANY)
    for values in by_block:
        _expect("a value for each block", values, len(known), known.shape[2])
    _expect("the field's basis", field, sum(sections[1:]), known.shape[2])
    _expect("the penalties", forms, layers["penalties"].shape[1], sum(sections), sum(sections))


def _sigma_map(inputs: Tensors, *_: Any) -> None:
    x, scale, curve, rows, columns = inputs
    _expect("the planes", x, *[_ANY] * 4)
    _expect("the scale", scale, len(x), 2)
    _expect("the curve", curve, len(x), _ANY)
    _expect("the field's columns", columns, _ANY, x.shape[3])
    _expect("the field's rows", rows, *x.shape[:3], len(columns))


def _window_features(jets: Tensor, partner: Tensor, unit: Tensor, *_: Any) -> None:
    _expect("the responses", jets, _ANY, _ANY, 6, 3, 3, 64)
    _expect("the next plane's responses", partner, *jets.shape)
    _expect("the windows", unit, *jets.shape[:2], 48, 48)


#: Each takes the arguments of its operation, and raises `ShapeMismatch`.
CHECKS: dict[str, Callable[..., None]] = {
    "monte": _monte,
    "explicit": _explicit,
    "leapfrog": _leapfrog,
    "splitting": _splitting,
    "solve": _solve,
    "pivoted solve": _solve,
    "residual": _residual,
    "learned step": _learned_step,
    "learned run": _learned_run,
    "convolution": _convolution,
    "walls": _walls,
    "blocks": _blocks,
    "block features": _block_features,
    "block levels": _block_levels,
    "law inputs": _law_inputs,
    "noise law": _noise_law,
    "sigma map": _sigma_map,
    "window features": _window_features,
}
