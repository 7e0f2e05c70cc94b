"""Reuses large scratch arrays, since fresh pages can cost more than the arithmetic on them."""

import threading
import weakref

import numpy as np

from .._types import Array

_MAX_IDLE_BYTES = 2**27

_lock = threading.RLock()
_idle: list[bytearray] = []


def scratch(*shape: int) -> Array:
    """Return an uninitialised array whose memory is kept for reuse once no view of it is left."""
    size = 8 * int(np.prod(shape))
    if not 2**16 <= size <= _MAX_IDLE_BYTES:
        return np.empty(shape)
    with _lock:
        fitting = [i for i, buffer in enumerate(_idle) if size <= len(buffer) <= 2 * size]
        buffer = _idle.pop(fitting[-1]) if fitting else bytearray(size)
    # Every view refers to `owner`, so it outlives them all.
    owner = np.frombuffer(buffer, np.float64, size // 8)
    weakref.finalize(owner, _release, buffer).atexit = False
    return owner.reshape(shape)


def _release(buffer: bytearray) -> None:
    with _lock:
        _idle.append(buffer)
        while sum(map(len, _idle)) > _MAX_IDLE_BYTES:
            _idle.pop(0)
