"""The way to the compiled loops, which loads numba only when one is first needed."""

import contextlib
import importlib
from types import ModuleType
from typing import Any


def loops() -> ModuleType:
    """Return the module `compiled_loops`."""
    return importlib.import_module(".compiled_loops", __package__)


class ForgivingCache:
    """A function's cache in numba, where a damaged file or a failed write costs a compilation."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        """Return the compiled code, or None if there is none that can be read."""
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # a damaged pickle can raise anything
            self._forget()
            return None

    def save_overload(self, *arguments: Any) -> None:
        """Keep compiled code, if there is room."""
        try:
            self._cache.save_overload(*arguments)
        except Exception:
            self._forget()  # the index is written first, and may now point at older code

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            self._cache.flush()
