"""Marks for the tests that need what not every operating system has."""

import os
import signal
import socket
import sys
import tempfile
from pathlib import Path

import pytest


def _can_link():
    with tempfile.TemporaryDirectory() as folder:
        try:
            Path(folder, "link").symlink_to("target")
        except (OSError, NotImplementedError):  # Windows asks for a privilege
            return False
    return True


def _needs(is_there, what):
    return pytest.mark.skipif(not is_there, reason=f"needs {what}")


HAS_LINKS = _can_link()
needs_links = _needs(HAS_LINKS, "symbolic links")
needs_fifos = _needs(hasattr(os, "mkfifo"), "FIFOs")
needs_signals = _needs(hasattr(signal, "SIGKILL"), "POSIX signals")
needs_fork = _needs(hasattr(os, "fork") and sys.platform == "linux", "a safe fork, as on Linux")
needs_posix_files = _needs(os.name == "posix", "POSIX permissions, locks and file names")
needs_root = _needs(getattr(os, "geteuid", lambda: 1)() == 0, "root, to give a file away")

#: The environment that keeps torchrun's ranks on this machine.
LOOPBACK = {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)} if os.name == "posix" else {}
