"""How far a layer reaches, and the tiles of a large image that cost least within a budget."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import nn

from ...core.local import FILL_PERIOD, FILL_REACH
from ...core.memory import MOST_PIXELS
from ...core.pieces import Tiling
from ...learned import VolumeMONTE
from ...learned.streaming import LEAST_PIXELS
from ...learned.volume_layer import axis_of_slices
from ...noise import maps

# What a volume's layer takes for each pixel of the slices under way, gaps in the heap included, up
# to the widest that it takes whole. Smaller slices go many at a time, at so much for each voxel.
_BYTES_A_STREAMED_PIXEL, _WIDEST, _BYTES_A_VOXEL = 2600, 512, 300
# For the kernels, the libraries and what the allocator keeps. A small budget is not all theirs.
_LOADED, _MOST_FOR_LOADED = 450 << 20, 0.45
# The layer for images holds this for each pixel of one of its own tiles.
_BYTES_A_TILED_PIXEL, _LARGEST_TILE = 250, 760**2
# Reading a compressed value, and writing one, take about these shares of the time of denoising it.
_READING, _WRITING = 1 / 80, 1 / 8
# Of a volume's work, this share is spent in the halo too. Across slices, half of it is spared.
_IN_THE_HALO = 0.55
# Larger tiles gain little, and would leave a cluster idle and a killed run much to repeat.
_MOST_VALUES = 2**27
_SLOW, _LEAST_WORTH_A_NOTE = 3, 32 << 20


def reaches(
    layer: Any, spacing: Sequence[float], dimensions: int, stride: int, has_holes: bool
) -> list[Tiling]:
    """For each spatial axis: all that has an effect on a pixel, by way of σ too."""
    if isinstance(layer, VolumeMONTE):
        (across, within, _), period = layer.step.reach, 2 * layer.step.guide.period
    else:
        across, within, period = 0, layer.step.reach, 2 * layer.step.grey.period
    axes = [(within, period)] * dimensions
    if dimensions == 3:
        grid = spacing or layer.spacing or (1, 1, 1)
        axes[axis_of_slices(grid) if across else 0] = across, 1
    tilings = []
    for axis, (reach, period) in enumerate(axes, -dimensions):
        in_plane, total = axis >= -2, reach
        if stride > 1:  # each phase, and then the whole again
            total, period = (
                (reach * (stride + 1), period * stride) if in_plane else (2 * reach, period)
            )
        if in_plane and has_holes:
            total, period = total + FILL_REACH * stride, math.lcm(period, FILL_PERIOD * stride)
        # At the end of the volume model's reach, an error in σ is lost in the rounding.
        tilings.append(Tiling(0, 0, total + maps.REACH * (in_plane and not across), period))
    return tilings


class Cut(NamedTuple):
    """One way to cut an axis."""

    side: int
    longest: int  #: of the tiles, with their halos
    computed: float  #: how many times each value is, on average
    read: float  #: how many times its chunk is
    written: float


def _cuts(size: int, tiling: Tiling, chunk: int) -> list[Cut]:
    halo, period = tiling.halo(), tiling.period
    # Shorter tiles would be mostly halo, so these are the least, whatever the budget.
    counts = {math.ceil(1.12**k) for k in range(200)} | set(range(1, 12))
    sides = {
        math.ceil(size / n / period) * period for n in counts if n == 1 or size / n >= 2 * halo
    }
    # Tiles of whole chunks write each of them once.
    unit = math.lcm(chunk, period)
    sides |= {side // unit * unit for side in sides if side // unit * unit >= 2 * halo + 1}
    cuts = []
    for side in sorted(sides, reverse=True):
        count = math.ceil(size / side)
        longest = min(size, side + halo * min(2, count - 1))
        computed = 1 + 2 * halo * (count - 1) / size
        shared = (count - 1) * (chunk - 1) / size
        written = 1 + shared * bool(side % chunk)
        cuts.append(Cut(side, longest, computed, computed + shared, written))
    return cuts


def room_in(memory: int) -> int:
    return memory - min(_LOADED, int(_MOST_FOR_LOADED * memory))


def notes_on(needed: int, memory: int, times: float = 1) -> tuple[str, ...]:
    """On pieces that take `needed` bytes, and whose overlap makes so many `times` the work."""
    notes = []
    if needed > max(room_in(memory), _LEAST_WORTH_A_NOTE):
        notes.append(
            f"its least pieces take about {needed >> 20} MiB beside the libraries, which is more "
            "than --memory leaves for them"
        )
    if times > _SLOW:
        notes.append(
            f"its pieces are so small that their overlap makes {times:.0f} times the work; more "
            "--memory is faster"
        )
    return tuple(notes)


def held_for_volume(plane: Sequence[int], depth: int) -> int:
    """The bytes that the layer works in."""
    if math.prod(plane) < LEAST_PIXELS:
        return _BYTES_A_VOXEL * min(depth * math.prod(plane), MOST_PIXELS)
    return _BYTES_A_STREAMED_PIXEL * math.prod(min(side, _WIDEST) for side in plane)


def best_cuts(
    layer: nn.Module,
    shape: Sequence[int],
    tilings: Sequence[Tiling],
    chunks: Sequence[int],
    bytes_a_value: int,
    memory: int,
) -> tuple[Sequence[Cut], int]:
    """A cut for each spatial axis of a (1, C, ...) batch, and about the bytes that a tile takes."""
    channels, is_volume = shape[1], isinstance(layer, VolumeMONTE)
    through = min(range(len(tilings)), key=lambda axis: tilings[axis].period)

    def rated(cuts: Sequence[Cut]) -> tuple[int, float, int]:
        sides = [cut.longest for cut in cuts]
        values = channels * math.prod(sides)
        if is_volume:
            plane = [side for axis, side in enumerate(sides) if axis != through or len(sides) == 2]
            held = held_for_volume(plane, math.prod(sides) // math.prod(plane))
            # The layer would cut a wider tile again, with halos of its own.
            again = math.prod(1.25 for side in plane if side > _WIDEST)
        else:
            held, again = _BYTES_A_TILED_PIXEL * min(math.prod(sides), _LARGEST_TILE), 1
        needed = held + bytes_a_value * values * (1 if again == 1 else 1.3)
        cost = again * math.prod(cut.computed for cut in cuts)
        if is_volume:
            spared = (1 + 1 / cuts[through].computed) / 2
            cost = 1 + _IN_THE_HALO * (cost * spared - 1)
        cost += _READING * math.prod(cut.read for cut in cuts)
        cost += _WRITING * math.prod(cut.written for cut in cuts)
        return (
            max(0, int(needed) - room_in(memory)),
            cost * max(1, values / _MOST_VALUES),
            int(needed),
        )

    best = min(itertools.product(*map(_cuts, shape[2:], tilings, chunks[2:])), key=rated)
    return best, rated(best)[2]
