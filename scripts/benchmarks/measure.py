"""Timing, peak memory and the lines that report them."""

import multiprocessing
import os
import platform
import re
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

PACKAGES = (
    *("torch", "numba", "numpy", "scipy", "scikit-image", "opencv-python-headless"),
    *("SimpleITK", "kornia", "deepinv", "bm3d", "bm4d", "dipy", "algotom"),
)


class Time(NamedTuple):
    """The quartiles of some runs, in milliseconds."""

    low: float
    median: float
    high: float

    def __str__(self) -> str:
        digits = max(0, 2 - int(np.log10(self.median) // 1))
        return f"{self.median:.{digits}f} ms ({self.low:.{digits}f}–{self.high:.{digits}f})"


def race(calls: dict[str, Callable[[], Any]], rounds: int = 9, burst: int = 3) -> dict[str, Time]:
    """Time the calls in turns, so that a slow spell hits them all. A turn starts with a warm-up."""
    # Freeing one large block makes glibc keep its memory, which spares scikit-image's temporaries
    # their page faults, and doubles its speed.
    np.empty(31 << 20, np.uint8).fill(0)
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            for _ in range(1 + burst):
                start = time.perf_counter()
                call()
                if torch.cuda.is_available():
                    torch.cuda.synchronize()
                times[name].append(1e3 * (time.perf_counter() - start))
            del times[name][-1 - burst]
    return {name: Time(*np.percentile(runs, [25, 50, 75])) for name, runs in times.items()}


def show(times: dict[str, Time]) -> dict[str, float]:
    """Print the times, and return their medians."""
    for name, taken in times.items():
        print(f"  {name}: {taken}")
    return {name: taken.median for name, taken in times.items()}


def report(
    what: str, value: float, unit: str, least: float | None = None, most: float | None = None
) -> None:
    """Print a figure, and how it stands to its target."""
    line = f"{what}: {value:.{2 + (abs(value) < 0.1)}f}{unit}"
    if least is not None:
        line += f" (target ≥ {least:g}: {'met' if value >= least else 'MISSED'})"
    if most is not None:
        line += f" (target ≤ {most:g}: {'met' if value <= most else 'MISSED'})"
    print(line, flush=True)


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(function, *args).result()


def _resident(field: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", status)[0])


def peak_memory(call: Callable[[], Any]) -> tuple[int, int]:
    """The process's peak resident bytes during a call, and how many the call added. Linux only."""
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident("VmRSS")
    call()
    return _resident("VmHWM"), _resident("VmHWM") - before


def describe_machine() -> str:
    processor, versions = platform.processor() or platform.machine(), []
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    for package in PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    cores = f"{os.cpu_count()} cores, {torch.backends.cpu.get_cpu_capability()}"
    return (
        f"{processor} ({cores}), {gpu}; Python {platform.python_version()}, {', '.join(versions)}"
    )
