"""The optimiser of the learned models."""

from collections.abc import Iterable

import torch
from torch import Tensor

#: The statistics take in one gradient in this many, and the bases follow once in that many steps.
SAMPLED, TURNED = 2, 40


class Soap(torch.optim.Optimizer):
    """Adam in the eigenbases of each weight matrix's gradients.

    After Vyas et al., *SOAP: Improving and Stabilizing Shampoo using Adam*. A convolution counts as
    one matrix, and the costly parts are done seldom, because a step here takes only milliseconds.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        defaults = {"lr": lr, "weight_decay": weight_decay, "betas": (0.95, 0.99)}
        super().__init__(parameters, defaults)

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                direction = self._direction(parameter, *group["betas"])
                if parameter.ndim > 1:
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.sub_(direction.view_as(parameter), alpha=group["lr"])

    def _direction(self, parameter: Tensor, beta1: float, beta2: float) -> Tensor:
        gradient, state = parameter.grad.reshape(len(parameter), -1), self.state[parameter]
        if not state:
            state |= {"step": torch.zeros(()), "mean": 0 * gradient, "power": 0 * gradient}
            for side, size in zip(("left", "right"), gradient.shape, strict=True):
                state |= {side: torch.eye(size), f"{side} moment": torch.zeros(size, size)}
        count = int(state["step"].add_(1))
        left, right = state["left"], state["right"]
        turned = left.T @ gradient @ right
        state["mean"].lerp_(turned, 1 - beta1)
        state["power"].lerp_(turned.square_(), 1 - beta2)
        spread = (state["power"] / (1 - beta2**count)).sqrt_().add_(1e-9)
        direction = left @ (state["mean"] / spread) @ right.T / (1 - beta1**count)
        if count % SAMPLED == 0:
            state["left moment"].addmm_(gradient, gradient.T, beta=beta2)
            state["right moment"].addmm_(gradient.T, gradient, beta=beta2)
        if count % TURNED == 0 or count in (4, 10, 20):
            _turn(state)
        return direction


def _turn(state: dict[str, Tensor]) -> None:
    """One power iteration on each basis. The averages are carried over into the new ones."""
    changes = []
    for side in ("left", "right"):
        old, moment = state[side], state[f"{side} moment"]
        pulled = moment @ old / moment.trace().clamp_min(1e-30) + 1e-7 * old
        order = (old * pulled).sum(0).argsort(descending=True)
        state[side] = torch.linalg.qr(pulled[:, order]).Q.contiguous()
        changes.append(old.T @ state[side])
    left, right = changes
    state["mean"] = left.T @ state["mean"] @ right
    state["power"] = left.T.square() @ state["power"] @ right.square()
