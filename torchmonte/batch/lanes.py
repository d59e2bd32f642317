"""Keeping a GPU busy: while one batch is copied to or from it, another is computed."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch

from torchmonte.core import progress


class Lanes:
    """Runs batches side by side, each in a thread with a stream of its own; or else one by one.

    The threads last as long as the job, because cuDNN keeps its plans for each thread.
    """

    def __init__(self, streams: Sequence[torch.cuda.Stream] = ()) -> None:
        self.count, free = max(1, len(streams)), list(streams)
        self._pool = ThreadPoolExecutor(
            self.count, "torchmonte-device", lambda: torch.cuda.set_stream(free.pop())
        )

    @staticmethod
    def on(device: torch.device) -> "Lanes":
        if device.type != "cuda":
            return Lanes()
        # Torch loads its linear algebra on first use, which fails if two threads do it at once.
        torch.linalg.cholesky_ex(torch.eye(2, device=device))
        torch.cuda.synchronize(device)  # the new streams would not wait for the layer's weights
        return Lanes([torch.cuda.Stream(device) for _ in range(2)])

    def run(self, batches: Sequence[Callable[[], None]], side_by_side: bool) -> None:
        """A batch must bring its results back to the CPU, which waits for its stream."""
        if self.count > 1 and side_by_side:
            done = self._pool.map(lambda batch: batch(), batches)
            for _ in progress.steps(batches):
                next(done)
        else:
            for batch in progress.steps(batches):
                batch()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
