"""Running Python in other processes."""

import os
import subprocess
import sys
from pathlib import Path

from tests.support.system import LOOPBACK


def python(*args, cwd=None, timeout=240, **env):
    """Run a fresh interpreter, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, args)],
        env=os.environ | env,
        cwd=cwd,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def interpreted(module):
    """What a test module's `run_interpreted` prints under Triton's interpreter."""
    code = f"import sys; sys.path.append('scripts'); import {module} as m; m.run_interpreted()"
    root = Path(__file__).parents[2]
    return python("-c", code, cwd=root, timeout=800, TRITON_INTERPRET="1")


def torchrun(*args):
    """Run two ranks on this machine, and return what they printed."""
    options = ["--nproc-per-node=2", "--nnodes=1", "--local-addr=127.0.0.1"]
    options += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    return python("-m", "torch.distributed.run", *options, *args, **LOOPBACK)
