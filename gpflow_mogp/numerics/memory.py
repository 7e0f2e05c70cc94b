"""Refuses what cannot fit in memory, and reuses scratch arrays, since fresh pages are slow."""

import threading
import weakref
from pathlib import Path

import numpy as np
import psutil

from .._types import Array

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class ProblemTooLargeError(MemoryError, ValueError):
    """A model would need more memory than the machine has."""


def memory_limit() -> int:
    """Return the bytes of memory of this machine or container."""
    limits = [int(psutil.virtual_memory().total)]
    for name in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):  # not a container, or one without a limit
            continue
    return min(limits)


def check_fits(num_floats: float, task: str, remedy: str) -> None:
    """Raise `ProblemTooLargeError` if this many float64 values exceed the memory."""
    needed, limit = 8 * num_floats, memory_limit()
    if needed > limit:
        raise ProblemTooLargeError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, but this machine has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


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
