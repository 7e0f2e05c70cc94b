"""Refuses a problem that cannot fit in memory before anything is allocated."""

from pathlib import Path

import psutil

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
