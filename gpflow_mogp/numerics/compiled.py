"""The way to the compiled loops, which loads numba only when one is first needed."""

import importlib
from types import ModuleType

import numpy as np

from .._types import Array

# Loading numba takes half a second, which a fit on smaller arrays would never win back.
_LEAST_COMPILED_SIZE = 2**15


def loops() -> ModuleType:
    """Return the module `compiled_loops`."""
    return importlib.import_module(".compiled_loops", __package__)


def exp(x: Array, out: Array | None = None) -> Array:
    """Return `np.exp(x, out=out)` to within rounding; on large float64 arrays, vectorised.

    NumPy 1 takes one float64 exponential at a time unless the processor has AVX-512.

    >>> exp(np.zeros(2)).tolist()
    [1.0, 1.0]
    """
    x = np.asarray(x)
    if x.size < _LEAST_COMPILED_SIZE or x.dtype != np.float64:
        return np.asarray(np.exp(x, out=out))
    if out is None:
        out = np.empty(x.shape)
    elif (out.shape, out.dtype) != (x.shape, x.dtype) or not out.flags.carray:
        return np.asarray(np.exp(x, out=out))
    if out is not x:
        np.copyto(out, x)
    loops().exp_in_place(out.reshape(-1))
    return out
