"""The local clock of an input of dates."""

import numpy as np
import pandas as pd

from .._types import Array
from ..numerics.clock import WEEK, Clock
from .columns import InputAxis

_FIRST_MONDAY = 4  # days after the start of 1970
_MARGIN = 30 * 365  # days beyond the data, for which changes of the clocks are looked up
_KNOWN = (-25_000, 95_000)  # days since 1970, for which pandas has any
_QUARTERS = 96  # in a day; clocks change on the quarter hour


def clock_of(axis: InputAxis, time: Array) -> Clock | None:
    """Return the clock of an axis with data at these positions. Durations start on a Monday."""
    if axis.kind in ("number", "duration"):
        return None if axis.kind == "number" else Clock(0.0, 1.0)
    origin = axis.origin / 86_400
    monday = -((origin - _FIRST_MONDAY) % WEEK)
    if axis.zone is None:
        return Clock(monday, 1.0)

    def shifts(positions: Array) -> Array:
        dates = pd.DatetimeIndex(axis.restore(positions))
        return np.asarray((dates.tz_localize(None) - dates.tz_convert(None)) / pd.Timedelta(days=1))

    first, last = np.clip([time.min() + origin - _MARGIN, time.max() + origin + _MARGIN], *_KNOWN)
    days = np.arange(np.floor(first), last + 1) - origin
    around = days[:-1][np.diff(shifts(days)) != 0, None] + np.arange(_QUARTERS + 1) / _QUARTERS
    times = np.r_[days[0], around.ravel()]
    ahead = shifts(times)
    changed = np.flatnonzero(np.diff(ahead)) + 1
    # A little early, so that rounding cannot put the first reading after a change before it.
    return Clock(monday, 1.0, times[changed] - 0.1 / _QUARTERS, ahead[np.r_[0, changed]])
