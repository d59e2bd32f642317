"""The training loop, which keeps the best weights."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ..core.checks import ResultWarning, warn
from ..data.methods import resolve
from . import distributed
from .history import History
from .objective import Objective
from .patches import Sampler
from .resume import Checkpoint
from .validation import HeldOut, Scores, Verdict

Callback = Callable[[int, History], Any]

VALIDATIONS = 10
# A gain below this many dB is not worth a remark.
_SLIGHT = 0.05


def _is_true(answer: Any) -> bool:
    """A callback such as `lambda i, h: file.write(...)` returns a number, and means nothing."""
    is_boolean = isinstance(answer, bool | np.bool_) or getattr(answer, "dtype", None) is torch.bool
    return is_boolean and bool(answer)


@dataclass
class Training:
    objective: Objective
    optimizer: torch.optim.Optimizer
    sampler: Sampler
    held_out: HeldOut | None  #: None only for a checkpoint of an earlier release
    store: Checkpoint | None
    save_every: float  #: seconds
    history: History = field(default_factory=History)
    #: The `state_dict`s of the "start" and of the "best" so far, and their scores.
    weights: dict[str, dict[str, Any]] = field(default_factory=dict)
    scores: dict[str, Scores] = field(default_factory=dict)

    def finish(
        self, iterations: int, batch_size: int, callback: Callback | None, progress: bool
    ) -> History:
        is_leader = distributed.rank_and_size()[0] == 0
        if is_leader and self.held_out is not None and self.held_out.fault:
            warn(self.held_out.fault, ResultWarning)  # now, so that the run can be stopped
        self._begin()
        try:
            self._iterate(iterations, batch_size, callback, progress and is_leader)
        finally:  # also after an interruption or an error
            self.optimizer.zero_grad()
            if self.held_out is not None:
                self.objective.layer.load_state_dict(self.weights["best"])
        doubt = self._sum_up()
        if is_leader and progress and self.history.summary:
            tqdm.write(self.history.summary)
        if is_leader and doubt:
            warn(doubt, ResultWarning)
        return self.history

    def _begin(self) -> None:
        layer = self.objective.layer
        self.weights = dict.fromkeys(("start", "best"), copy.deepcopy(layer.state_dict()))
        progress: Any = self.store and self.store.restore()
        if self.store is not None and self.store.others:
            self.weights, self.history = self.store.others, History(**progress)
            self.history.validation = [(done, loss) for done, loss in self.history.validation]
            self.history.gains = tuple(self.history.gains)
        if self.held_out is not None:
            # Scored anew on resuming, as a dataset may have drawn other patches this time.
            latest = copy.deepcopy(layer.state_dict())
            for name, weights in self.weights.items():
                layer.load_state_dict(weights)
                self.scores[name] = distributed.leaders(self.held_out.score(layer))
            if not self.history.validation:
                self._record(self.held_out.judge(self.scores["start"], self.scores["start"]), True)
            layer.load_state_dict(latest)
        if progress and not self.history.loss:  # earlier releases kept only the latest weights
            self.history.loss = progress["loss"]
            self._validate()

    def _iterate(
        self, iterations: int, batch_size: int, callback: Callback | None, progress: bool
    ) -> None:
        (rank, ranks), history = distributed.rank_and_size(), self.history
        batch_size, first = max(batch_size, ranks), len(history.loss)
        model, saved = distributed.share(self.objective), time.monotonic()
        remaining = range(first + 1, iterations + 1)
        with tqdm(remaining, "fit", iterations, initial=first, disable=not progress) as bar:
            for done in bar:
                own = range(rank, batch_size, ranks)
                self.optimizer.zero_grad()
                loss = model([self.sampler.training_patch(done, k) for k in own]) / batch_size
                (loss * ranks).backward()  # the ranks' gradients are averaged
                history.loss.append(distributed.total(loss))
                self._update((done - 1) / iterations, history.loss[-1])
                last = done == iterations
                if validated := last or done % math.ceil(iterations / VALIDATIONS) == 0:
                    self._validate()
                    bar.set_postfix(gain=f"{history.gain or 0:.2f} dB", refresh=False)
                if stops := callback and distributed.anyone(_is_true(callback(done, history))):
                    last = True
                    if not validated:
                        self._validate()
                is_due = last or time.monotonic() - saved >= self.save_every
                if self.store is not None and rank == 0 and is_due:
                    self.store.others = self.weights
                    self.store.save(asdict(history))
                    saved = time.monotonic()
                if stops:
                    break

    def _update(self, fraction: float, loss: float) -> None:
        grads = [p.grad for p in self.objective.parameters() if p.grad is not None]
        if not (math.isfinite(loss) and torch.nn.utils.get_total_norm(grads).isfinite()):
            raise ValueError(
                "the loss or its gradient is no longer finite, so the layer keeps its best values "
                "so far; lower lr, or leave out the coefficient that made the scheme unstable"
            )
        for group in self.optimizer.param_groups:
            rise = min(1, (fraction + 1e-3) / group["warm_up"]) if group["warm_up"] else 1
            group["lr"] = rise * group["peak"] * (1 + math.cos(math.pi * fraction)) / 2
        with torch.device("cpu"):  # torch 2.9 would count the steps on the default device
            self.optimizer.step()

    def _validate(self) -> None:
        if self.held_out is None:
            return
        layer, start = self.objective.layer, self.scores["start"]
        scores = distributed.leaders(self.held_out.score(layer))
        verdict, record = (self.held_out.judge(x, start) for x in (scores, self.scores["best"]))
        if is_best := verdict.is_sure and verdict.merit > record.merit:
            self.weights["best"], self.scores["best"] = copy.deepcopy(layer.state_dict()), scores
        self._record(verdict, is_best)

    def _record(self, verdict: Verdict, is_best: bool) -> None:
        history = self.history
        history.validation.append((len(history.loss), verdict.loss))
        history.gains += (verdict.gain,)
        if is_best:
            history.kept, history.gain = len(history.loss), verdict.gain

    def _sum_up(self) -> str | None:
        """Put the result in words, and return a warning if it calls for one."""
        history, held_out = self.history, self.held_out
        if held_out is None or history.gain is None:
            return (
                "the checkpoint is from a release that held nothing out, so the layer keeps its "
                "last weights, unchecked; remove the file to fit afresh"
            )
        default = held_out.score(resolve("auto", held_out.device))
        lead = history.gain_over_default = held_out.judge(self.scores["best"], default).gain
        about = "an estimated " * (held_out.alone or held_out.noisy_targets)

        def compared(gain: float) -> str:
            if abs(gain) < 0.005:
                return "within 0.01 dB of"
            return f"{about}{abs(gain):.2f} dB {'worse' if gain < 0 else 'better'} than"

        kept = (
            f"the weights of iteration {history.kept}" if history.kept else "its starting weights"
        )
        history.summary = (
            f"The layer keeps {kept}. On held-out data it is {compared(history.gain)} its "
            f"start, and {compared(lead)} the default method."
        )
        if held_out.fault:
            history.summary += f" Do not trust these figures: {held_out.fault}."
        elif lead < -_SLIGHT:
            history.summary += " For the cleanest images, use the default method, or fit `fast`."
        if history.kept:
            is_worse = history.gain < -_SLIGHT
            return f"the loss fell, but the PSNR did too, by {-history.gain:.2f} dB" * is_worse
        if max(history.gains) < _SLIGHT:
            why = "no weights did clearly better on held-out data"
        elif held_out.alone:
            why = (
                f"an estimated gain of {max(history.gains):.2f} dB is not certain: the held-out "
                "images disagree, or the noise is correlated, or sigma is wrong; give more images "
                "of one kind, or pairs, even noisy ones"
            )
        else:
            why = (
                f"a gain of {max(history.gains):.2f} dB was too uneven across the held-out images "
                "to trust; give more images, or only those of one kind"
            )
        return f"fit left the layer as it was, because {why}"
