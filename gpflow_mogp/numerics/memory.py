"""Refuses what cannot fit in memory, and reuses scratch arrays, since fresh pages are slow."""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from .._types import Array

# By controller, which has no name in version 2: where the cgroups are, and the file of each.
_CGROUP_LIMITS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


class ProblemTooLargeError(MemoryError, ValueError):
    """A model would need more memory than the machine has."""


def _limit_files() -> Iterator[Path]:
    """Yield those of this process's cgroup and of all above it, since each binds."""
    own: dict[str, str] = {}
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), path.lstrip("/"))
    for controller, (root, name) in _CGROUP_LIMITS.items():
        group = Path(own.get(controller, ""))
        yield from (root / folder / name for folder in (group, *group.parents))


def memory_limit() -> int:
    """Return the bytes of memory of this machine, container or batch job."""
    limits = [int(psutil.virtual_memory().total)]
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # no such cgroup, or one without a limit
            limits.append(int(file.read_text()))
    return min(limits)


def check_fits(num_floats: float, task: str, remedy: str) -> None:
    """Raise `ProblemTooLargeError` if this many float64 values exceed the memory."""
    needed, limit = 8 * num_floats, memory_limit()
    if needed > limit:
        raise ProblemTooLargeError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, but this process may have "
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
