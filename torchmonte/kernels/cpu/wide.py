"""The vectors of the schemes' stencils, which take two registers of AVX2 or NEON.

A pixel's step is one long chain of square roots and divisions. With one register to a vector, the
processor mostly waits for the link before; with two, it has another chain to work on meanwhile.
"""

from .memory import loads_of
from .vector import WIDE_LANES, splat_of

LANES = WIDE_LANES
load, load_some = loads_of(LANES)
splat = splat_of(LANES)
