"""Silences a warning in one thread. `warnings.catch_warnings` swaps the filters of them all."""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any, cast

_NOTHING = re.compile("(?!)")


class _ThreadPattern(threading.local):
    """A filter's pattern, which matches nothing except in a thread that has set `match`."""

    pattern, match = _NOTHING.pattern, _NOTHING.match

    def __reduce__(self) -> tuple[Any, ...]:  # scikit-learn sends the filters to its workers
        return re.compile, (self.pattern,)


@contextlib.contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of a category whose text begins with the regular expression."""
    pattern = _ThreadPattern()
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
