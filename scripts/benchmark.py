"""Measure torchmonte's speed, memory and quality, beside its peers.

    pip install ".[benchmark]"
    python scripts/benchmark.py --data DATA            # everything
    python scripts/benchmark.py monte solver           # some sections

DATA holds the folders train, set12, bsd68, cbsd68, real and microscopy. Run nothing else on the
machine meanwhile.
"""

import argparse
from importlib import import_module
from pathlib import Path

from benchmarks.measure import describe_machine

WITHOUT_DATA = ("monte", "solver", "gradients", "learned", "folders")
WITH_DATA = ("fitting", "quality", "noise", "holes", "peers")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(WITHOUT_DATA + WITH_DATA))
    parser.add_argument("--data", type=Path, help=f"needed by {', '.join(WITH_DATA)}")
    args = parser.parse_args()
    available = WITHOUT_DATA + (WITH_DATA if args.data else ())
    for name in args.sections:
        if name not in available:
            parser.error(f"{name} needs --data" if name in WITH_DATA else f"no section {name}")
    print(describe_machine())
    for name in args.sections or available:
        section = import_module(f"benchmarks.{name}")
        print(f"\n== {name}: {section.__doc__}", flush=True)
        section.run(*[args.data] * (name in WITH_DATA))


if __name__ == "__main__":
    main()
