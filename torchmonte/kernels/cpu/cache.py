"""Numba's disk cache, which here may be damaged or full without stopping a kernel."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


class ForgivingCache(FunctionCache):
    """What cannot be read is compiled again, and what cannot be written runs uncached."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a truncated file can raise anything
            self._discard()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            self._discard()

    def _discard(self) -> None:
        """All of the function's files go, or a new index could point at another signature's."""
        with suppress(OSError):
            for path in Path(self.cache_path).iterdir():
                if path.name.startswith(f"{self._impl.filename_base}."):
                    path.unlink()
            return
        self.disable()
