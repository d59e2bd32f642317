"""Measure torchmonte's speed, memory and quality, beside its peers.

    pip install ".[benchmark]"
    python scripts/benchmark.py --data DATA            # everything
    python scripts/benchmark.py monte solver           # some sections

DATA holds the folders train, set12, bsd68, cbsd68, real, microscopy, volumes, series, blur, depth
and untuned. Run nothing else on the machine meanwhile.
"""

import argparse
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.measure import describe_machine

WITHOUT_DATA = ("monte", "solver", "schemes", "sizes", "gradients", "learned", "folders")
WITHOUT_DATA += ("masks", "first_run", "compiled", "counts", "triton_counts", "lattice", "large")
WITHOUT_DATA += ("gpu",)
WITH_DATA = ("fitting", "quality", "microscopy", "noise", "holes", "volumes", "peers")
WITH_DATA += ("checks", "instruments", "series", "restoration")
WITH_DATA += ("safety", "predicted")


def _held_to_avx2() -> dict[str, str]:
    """The environment in which Numba, oneDNN, MKL and ATen leave AVX-512 alone."""
    from llvmlite.binding import get_host_cpu_features

    features = get_host_cpu_features().flatten().replace("+avx512", "-avx512")
    limits = {"ONEDNN_MAX_CPU_ISA": "AVX2", "MKL_ENABLE_INSTRUCTIONS": "AVX2"}
    return os.environ | limits | {"NUMBA_CPU_FEATURES": features, "ATEN_CPU_CAPABILITY": "avx2"}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(WITHOUT_DATA + WITH_DATA))
    parser.add_argument("--data", type=Path, help=f"needed by {', '.join(WITH_DATA)}")
    parser.add_argument("--avx2", action="store_true", help="run as if there were no AVX-512")
    parser.add_argument("--side", type=int, default=256, help="of the cube in the section large")
    args = parser.parse_args()
    if args.avx2:
        words = [*args.sections, "--side", str(args.side)]
        words += ["--data", str(args.data)] if args.data else []
        sys.exit(subprocess.call([sys.executable, __file__, *words], env=_held_to_avx2()))
    available = WITHOUT_DATA + (WITH_DATA if args.data else ())
    for name in args.sections:
        if name not in available:
            parser.error(f"{name} needs --data" if name in WITH_DATA else f"no section {name}")
    print(describe_machine())
    for name in args.sections or available:
        section = import_module(f"benchmarks.{name}")
        print(f"\n== {name}: {section.__doc__}", flush=True)
        section.run(*[args.data] * (name in WITH_DATA), *[args.side] * (name == "large"))


if __name__ == "__main__":
    main()
