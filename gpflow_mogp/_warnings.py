"""Points a warning at the user's line, or silences one in a single thread."""

import contextlib
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any, cast

_NOTHING = re.compile("(?!)")
_GO_BETWEENS = ("gpflow_mogp", "sklearn", "joblib", "contextlib")


def user_level() -> int:
    """Return the `stacklevel` of the line that called into the package, by whatever route."""
    level = 1
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    return level


class _ThreadPattern(threading.local):
    """A filter's pattern, which matches nothing except in a thread that has set `match`."""

    pattern, match = _NOTHING.pattern, _NOTHING.match

    def __reduce__(self) -> tuple[Any, ...]:  # scikit-learn sends the filters to its workers
        return re.compile, (self.pattern,)


@contextlib.contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of a category whose text begins with the regular expression.

    `warnings.catch_warnings` would swap the filters of all threads.
    """
    pattern: Any = _ThreadPattern()
    pattern.match = re.compile(message, re.IGNORECASE).match
    entry, filters = ("ignore", pattern, category, None, 0), cast(list[Any], warnings.filters)
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match
        # Another thread's `catch_warnings` may have put a copy in the list's place.
        for holder in (filters, cast(list[Any], warnings.filters)):
            with contextlib.suppress(ValueError):
                holder.remove(entry)
