"""MONTE with an η₁ that a network predicts: trained on `train`, chosen on `set12`, at σ = 25."""

import copy
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

import torchmonte as tm

from .fitting import unrolled
from .images import SIGMA, add_noise, load_folder, mean_psnr
from .measure import report

ITERATIONS, BATCH, SIDE = 2000, 8, 64


class Predicted(nn.Module):
    """`layer`, whose η₁ at each pixel comes from a few dilated convolutions."""

    def __init__(self, layer: tm.Denoiser, width: int = 16) -> None:
        super().__init__()
        hidden = [nn.Conv2d(1, width, 3, padding=1, padding_mode="replicate"), nn.ReLU()]
        for dilation in (1, 2, 4):
            hidden += [nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation), nn.ReLU()]
        self.network, self.layer = nn.Sequential(*hidden, nn.Conv2d(width, 1, 1)), layer

    def forward(self, x: Tensor, sigma: float) -> Tensor:
        detail = x - nn.functional.avg_pool2d(x, 5, 1, 2, count_include_pad=False)
        logarithm = 4 * self.network(detail / sigma) - 1
        return self.layer(x, sigma, eta1=logarithm.clamp_max(10).exp())


def images_kept(call: Callable[[], Tensor]) -> float:
    """How much memory autograd keeps for the backward pass, in units of the result's."""
    storages = {}

    def keep(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        result = call()
    return sum(storage.nbytes() for storage in storages.values()) / result.nbytes


def _patch(images: list[Tensor]) -> Tensor:
    image = images[torch.randint(len(images), ())]
    top, left = (torch.randint(size - SIDE + 1, ()) for size in image.shape[2:])
    return image[..., top : top + SIDE, left : left + SIDE]


def trained(model: nn.Module, train: list[Tensor], validation: list[Tensor]) -> nn.Module:
    """The best of four snapshots. Every model sees the same patches, with the same noise."""
    groups = [
        {"params": [parameter], "lr": 0.05 if name.endswith("raw") else 3e-3}
        for name, parameter in model.named_parameters()
    ]
    optimizer, snapshots = torch.optim.Adam(groups), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ITERATIONS)
    torch.manual_seed(0)
    for iteration in range(1, ITERATIONS + 1):
        clean = torch.cat([_patch(train) for _ in range(BATCH)])
        result = model(clean + SIGMA * torch.randn_like(clean), SIGMA)
        optimizer.zero_grad()
        (result - clean).square().mean().log().backward()
        optimizer.step()
        schedule.step()
        if iteration % (ITERATIONS // 4) == 0:
            snapshots.append(copy.deepcopy(model))
    return max(snapshots, key=lambda snapshot: mean_psnr(snapshot, validation, SIGMA))


def run(data: Path) -> None:
    train, validation, test = (load_folder(data / name, 1) for name in ("train", "set12", "bsd68"))
    x = add_noise(validation[0], SIGMA)
    eta1 = torch.full_like(x, 0.4, requires_grad=True)
    for backend, most in ("torch", None), ("auto", 20):
        layer = tm.MONTE(steps=8, backend=backend)
        kept = images_kept(lambda layer=layer: layer(x, SIGMA, eta1=eta1))
        report(f"kept for the backward pass, backend={backend!r}", kept, " images", most=most)

    torch.manual_seed(0)
    models = unrolled(), Predicted(unrolled())
    constants, predicted = (mean_psnr(trained(m, train, validation), test, SIGMA) for m in models)
    weights = sum(parameter.numel() for parameter in models[1].network.parameters())
    report("constants for each of 8 steps, on bsd68", constants, " dB")
    report(f"η₁ from a network of {weights:,} weights", predicted, " dB", least=27.48 + 0.3)
    report("ahead of the constants by", predicted - constants, " dB", least=0.3)
