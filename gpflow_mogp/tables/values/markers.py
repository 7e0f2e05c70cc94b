"""Looks for a logger's code, once it is found in one column, in the others."""

import numpy as np

from ..._types import Array
from ...numerics.grid import by_label, distinct_inputs
from ..cells import Cells

_LEAST_REPEATS = 3  # among one column's wild values
_NEAREST_LEVELS = 10  # of a column's other values; a code lies further off than these spread
# In an outage a column has the code nearly always, and at other times not as a rule.
_IN_OUTAGE, _OTHERWISE = 0.9, 0.75


def marked_alike(cells: Cells, wild: Array, screened: Array) -> Array:
    """Return a mask of further cells that hold a value which repeats among the `wild` ones.

    Such a value is a code if it lies apart from its column's readings. Where it could be a reading,
    as zero can, it is one only in the rows in which most other columns have it as a code.
    """
    pairs, counts = np.unique([cells.output[wild], cells.y[wild]], axis=1, return_counts=True)
    codes, found = np.unique(pairs[1, counts >= _LEAST_REPEATS]), wild.copy()
    if not len(codes):
        return np.zeros(len(cells), bool)
    outputs = [own for p, own in by_label(cells.output) if screened[p]]
    for own in outputs:
        y = cells.y[own]
        levels = np.unique(y[~wild[own] & ~np.isin(y, codes)])
        found[own] |= np.isin(y, [code for code in codes if _lies_apart(code, levels)])
    site = distinct_inputs(cells.x)[1]
    for code in codes:
        holds = cells.y == code
        out = (2 * np.bincount(site, holds & found) >= np.bincount(site, screened[cells.output]))[
            site
        ]
        out &= np.bincount(site, holds & found)[site] > 0
        for own in outputs:
            inside, outside = holds[own][out[own]], holds[own][~out[own]]
            if len(inside) >= _LEAST_REPEATS and inside.mean() >= _IN_OUTAGE:
                found[own] |= holds[own] & out[own] & (outside.sum() < _OTHERWISE * len(outside))
    return np.asarray(found & ~wild)


def _lies_apart(code: float, levels: Array) -> bool:
    if len(levels) < 2 or levels[0] < code < levels[-1]:
        return False
    distances = np.sort(np.abs(levels - code))[:_NEAREST_LEVELS]
    return bool(distances[0] > 1.5 * np.ptp(distances))
