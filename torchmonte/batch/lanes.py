"""Keeping a GPU busy: while one batch is copied to or from it, another is computed."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import torch


class Lanes:
    """Runs batches side by side, each in a thread with a stream of its own; or else one by one."""

    def __init__(self, streams: Sequence[torch.cuda.Stream] = ()) -> None:
        self.count = max(1, len(streams))
        self._free: SimpleQueue[torch.cuda.Stream] = SimpleQueue()
        for stream in streams:
            self._free.put(stream)

    @staticmethod
    def on(device: torch.device) -> "Lanes":
        if device.type != "cuda":
            return Lanes()
        torch.cuda.synchronize(device)  # the new streams would not wait for the layer's weights
        return Lanes([torch.cuda.Stream(device) for _ in range(2)])

    def run(self, batches: Sequence[Callable[[], None]]) -> None:
        """A batch must bring its results back to the CPU, which waits for its stream."""
        if self.count == 1:
            for batch in batches:
                batch()
            return
        with ThreadPoolExecutor(self.count, "torchmonte-device") as pool:
            list(pool.map(self._in_a_lane, batches))

    def _in_a_lane(self, batch: Callable[[], None]) -> None:
        stream = self._free.get()
        try:
            with torch.cuda.stream(stream):
                batch()
        finally:
            self._free.put(stream)
