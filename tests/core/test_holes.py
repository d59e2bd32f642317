"""The quick forms of choosing pixels by a mask."""

import pytest
import torch

from torchmonte.core import holes

ODD_VALUES = torch.nan, torch.inf, -torch.inf, -0.0, 1e-42, -3e38


def odd_image(shape, dtype):
    x = torch.randn(shape, dtype=dtype)
    x.view(-1)[::3][:60] = torch.tensor(ODD_VALUES * 10, dtype=dtype)
    return x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("shape", [(2, 3, 9, 11), (1, 3, 600, 600)])
@pytest.mark.parametrize("is_turned", [False, True])
def test_select_gives_the_bits_of_where(dtype, shape, is_turned):
    x, other = odd_image(shape, dtype), odd_image(shape, dtype).roll(1)
    mask = torch.rand(1, 1, *shape[2:]) > 0.4
    if is_turned:
        x, other, mask = x.mT, other.mT, mask.mT

    def bits(tensor):
        return tensor.contiguous().view(torch.uint8)

    before, wanted = x.clone(), torch.where(mask, x, other)
    assert torch.equal(bits(holes.select(mask, x)), bits(torch.where(mask, x, 0)))
    assert torch.equal(bits(holes.select(mask, x, other)), bits(wanted))
    assert torch.equal(bits(x), bits(before))
    assert torch.equal(bits(holes.select(mask, x, other, overwrite=True)), bits(wanted))


@pytest.mark.parametrize("side", [9, 1100])
def test_select_overwrites_x_but_never_the_other(side):
    x, other = torch.rand(side, side), torch.rand(side, side)
    mask, before = torch.rand(side, side) > 0.4, other.clone()
    assert holes.select(mask, x, other, overwrite=True).data_ptr() == x.data_ptr()
    assert torch.equal(holes.select(mask, other[:], other, overwrite=True), before)
    assert torch.equal(other, before)


def test_select_passes_on_gradients():
    x, other = torch.rand(2, 5, 7).requires_grad_().unbind()
    mask = torch.rand(5, 7) > 0.4
    to_x, to_other = torch.autograd.grad(holes.select(mask, x, other, True).sum(), [x, other])
    assert torch.equal(to_x, mask.float())
    assert torch.equal(to_other, 1 - to_x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nan_infinity_and_fill_values_are_unusable(dtype):
    largest = torch.finfo(dtype).max
    x = torch.tensor([torch.nan, torch.inf, -torch.inf, -largest, 0, -0.0, 1, -1e30], dtype=dtype)
    assert holes.with_unusable(None, x).tolist() == [False] * 4 + [True] * 4
