"""Numba's disk cache, which here may be damaged or full without stopping a kernel."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, NullCache

from .. import compiling


class AbsentCache(NullCache):
    """For when nowhere is writable. Numba compiles between a load that fails and a save."""

    def load_overload(self, sig: Any, target_context: Any) -> None:
        compiling.begins(None)

    def save_overload(self, sig: Any, cres: Any) -> None:
        compiling.ends()


class ForgivingCache(FunctionCache):
    """What cannot be read is compiled again, and what cannot be written runs uncached."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba would load all its libraries before it looked for the index.
            if self._file("nbi").exists() and (found := super().load_overload(sig, target_context)):
                return found
        except Exception:  # unpickling a truncated file can raise anything
            self._discard()
        compiling.begins(self._file("tally"))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
            self._file("tally").unlink(missing_ok=True)
        except OSError:
            self._discard()
        compiling.ends()

    def _file(self, suffix: str) -> Path:
        return Path(self.cache_path, f"{self._impl.filename_base}.{suffix}")

    def _discard(self) -> None:
        """All of the function's files go, or a new index could point at another signature's."""
        with suppress(OSError):
            for path in Path(self.cache_path).iterdir():
                if path.name.startswith(f"{self._impl.filename_base}."):
                    path.unlink()
            return
        self.disable()
