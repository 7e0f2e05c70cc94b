"""Completes outputs that are nearly one and the same from each other, for their responses' weights.

Fitted to different rows, two responses would differ by chance, and by more than such outputs do.
"""

import numpy as np

from .._types import Array
from .response import Series

_SAME = 0.95  # a correlation; below it a twin is a poor stand-in
LEAST_PAIRS = 20  # of values at the same times, for a correlation to count


def correlation(series: Series, other: Series) -> float:
    """Return that of two outputs at the times that they share, or zero if those are too few."""
    y, z = _paired(series, other)
    return (
        float(np.corrcoef(y, z)[0, 1]) if len(y) >= LEAST_PAIRS and np.ptp(y) * np.ptp(z) else 0.0
    )


def _paired(series: Series, other: Series) -> tuple[Array, Array]:
    _, own, others = np.intersect1d(series.time, other.time, return_indices=True)
    return series.y[own], other.y[others]


def completed(group: list[Series]) -> list[Series]:
    """Return each output with a line on the others at the times that only those have."""
    found = []
    for series in group:
        whole = series
        for other in group:
            new = other.take(~np.isin(other.time, whole.time))
            if len(new.y) and abs(correlation(series, other)) > _SAME:
                y, z = _paired(series, other)
                slope = np.cov(y, z)[0, 1] / z.var(ddof=1)
                guess = y.mean() + slope * (new.y - z.mean())
                known = np.var(y - slope * z) + new.known * slope**2
                whole = Series(*map(np.append, whole, (new.time, guess, known)))
        found.append(whole.take(np.argsort(whole.time, kind="stable")))
    return found
