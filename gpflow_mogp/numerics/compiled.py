"""The way to the compiled loops, which loads numba only when one is first needed."""

import importlib
from types import ModuleType


def loops() -> ModuleType:
    """Return the module `compiled_loops`."""
    return importlib.import_module(".compiled_loops", __package__)
