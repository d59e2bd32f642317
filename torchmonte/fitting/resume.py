"""Saving a run in progress, and taking it up again."""

import copy
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from ..storage import archive
from ..storage.archive import FilePath

_LONGEST_VALUE = 200


def _differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    found = []
    for name, now in current.items():
        then = stored.get(name, now)  # version 1 recorded less
        if then == now or (name.endswith("data") and None in (then, now)):
            continue
        readable = not name.endswith("data") and len(f"{then}{now}") <= 2 * _LONGEST_VALUE
        found.append(f"{name} ({then}; now {now})" if readable else name)
    return found


def _can_take(model: nn.Module, weights: dict[str, Any]) -> bool:
    try:
        copy.deepcopy(model).load_state_dict(weights)
    except (RuntimeError, TypeError):
        return False
    return True


def stored_settings(path: FilePath) -> dict[str, Any] | None:
    return archive.read(path, "checkpoint").record["settings"] if Path(path).exists() else None


class Checkpoint:
    """A model, its optimisers and a JSON `progress`, tied to the settings of their run."""

    def __init__(
        self, path: FilePath, model: nn.Module, optimizers: Sequence[Optimizer], settings: dict
    ) -> None:
        self.path, self.model, self.optimizers = Path(path), model, optimizers
        shapes = {name: tensor.shape for name, tensor in model.state_dict().items()}
        self.settings = json.loads(json.dumps({**settings, "parameters": shapes}))
        #: Further `state_dict`s of the model by name, which are saved and restored with the rest.
        self.others: dict[str, dict[str, Tensor]] = {}

    def save(self, progress: Any) -> None:
        tensors = {f"model/{name}": value for name, value in self.model.state_dict().items()}
        for owner, weights in self.others.items():
            tensors |= {f"{owner}/{name}": value for name, value in weights.items()}
        for k, optimizer in enumerate(self.optimizers):
            for index, state in optimizer.state_dict()["state"].items():
                tensors |= {f"{k}/{index}/{name}": value for name, value in state.items()}
        record = {"settings": self.settings, "progress": progress}
        archive.write(self.path, "checkpoint", record, tensors)

    def restore(self) -> Any:
        """Load the model and optimisers, and return the progress; None if there is no file yet."""
        if not self.path.exists():
            return None
        record, tensors, _ = archive.read(self.path, "checkpoint")
        weights: dict[str, Any] = {}
        states: list[dict[int, dict]] = [{} for _ in self.optimizers]
        for key, tensor in tensors.items():
            owner, _, name = key.partition("/")
            if owner == "model":
                weights[name] = tensor
            elif not owner.isdecimal():
                self.others.setdefault(owner, {})[name] = tensor
            else:
                index, _, name = name.partition("/")
                states[int(owner)].setdefault(int(index), {})[name] = tensor
        stored, shapes = record["settings"], self.settings["parameters"]
        if stored.get("parameters") != shapes and _can_take(self.model, weights):
            stored["parameters"] = shapes  # the model had another size in an earlier release
        if differences := _differences(stored, self.settings):
            raise ValueError(
                f"{self.path} belongs to a run with other {', other '.join(differences)}; repeat "
                "that run's settings, or remove the file to start afresh"
            )
        self.model.load_state_dict(weights)
        for optimizer, state in zip(self.optimizers, states, strict=True):
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        return record["progress"]
