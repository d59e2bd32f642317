"""Hypothesis strategies."""

import torch
from hypothesis import strategies as st


@st.composite
def images(draw):
    sides = st.tuples(st.integers(1, 40), st.integers(1, 40))
    size = draw(sides | st.tuples(st.integers(1, 6), st.integers(1, 6), st.integers(1, 20)))
    shape = draw(st.integers(1, 3)), draw(st.integers(1, 2)), *size
    generator = torch.Generator().manual_seed(draw(st.integers(0, 1000)))
    return torch.rand(shape, generator=generator, dtype=torch.float64)


sigmas = st.floats(0.01, 0.5)
