"""The process around a command: what it can print, and when it has to end."""

import os
import sys
import threading
import time


def print_any_text() -> None:
    """Escape what the terminal's encoding lacks, such as σ under cp1252, rather than fail."""
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def end_with_the_launcher() -> None:
    """A rank whose torchrun was killed would wait for it for good. Its writes are all atomic."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return
    launcher = os.getppid()

    def watch() -> None:
        while os.getppid() == launcher:
            time.sleep(0.5)
        try:
            print("error: torchrun has ended, so this rank does too", file=sys.stderr, flush=True)
        finally:
            os._exit(1)

    threading.Thread(target=watch, name="torchmonte-launcher", daemon=True).start()
