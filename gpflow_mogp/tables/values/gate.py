"""Tells at a glance that a feed's new values are ordinary, which spares screening them."""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...numerics.grid import by_label
from ..cells import Cells
from .outliers import RUN, looks_like_a_marker

# No wild value lies nearer to the one before: in 90% quantiles of the changes, and in ranges.
_CHANGES, _RANGES = 4.0, 0.5


class Gate(NamedTuple):
    """What the values so far were like."""

    calm: Array
    """`[P]`, the largest change that needs no look."""
    codes: Array
    """A logger's, as the output plus the value times i."""

    @classmethod
    def of(cls, cells: Cells, wild: Cells | None, screened: Array) -> "Gate":
        """Return it for the cells on one input that are used, and for the wild ones."""
        calm, (low, high) = np.full(len(screened), np.inf), np.zeros((2, len(screened)))
        for p, own in by_label(cells.output):
            y = cells.y[own[np.argsort(cells.x[own, 0], kind="stable")]]
            changes, low[p], high[p] = np.abs(np.diff(y)), y.min(), y.max()
            if screened[p] and changes.any():
                calm[p] = min(
                    _CHANGES * np.quantile(changes[changes > 0], 0.9), _RANGES * np.ptp(y)
                )
        wild = wild or cells.take(np.zeros(0, int))
        wild = wild.take((wild.y < low[wild.output]) | (wild.y > high[wild.output]))
        codes, counts = np.unique(wild.output + 1j * wild.y, return_counts=True)
        # A few at the end may yet turn out to be a new level.
        return cls(calm, codes[counts >= RUN])

    def are_codes(self, new: Cells) -> Array:
        """Return which cells have a value that their output has had as a wild one, many times."""
        if not len(self.codes):
            return np.zeros(len(new), bool)
        return np.isin(new.output + 1j * new.y, self.codes)

    def opens(self, cells: Cells, wild: Cells, new: Cells) -> bool:
        """Whether some cells, in order of time, could get another verdict from the new ones."""
        if not len(new):
            return False
        first = np.searchsorted(cells.x[:, 0], new.x[:, 0].min())
        order = np.argsort(cells.output.astype(np.min_scalar_type(len(self.calm))), kind="stable")
        output, near = cells.output[order], order >= first
        for _ in range(RUN):
            near[:-1] |= near[1:] & (output[1:] == output[:-1])
        jumps = np.abs(np.diff(cells.y[order])) > self.calm[output[1:]]
        lately = wild.y[wild.x[:, 0] >= cells.x[order[near], 0].min()]
        undecided = not np.isin(lately, self.codes.imag).all() if len(lately) else False
        coded = any(map(looks_like_a_marker, new.y.tolist()))
        return bool(undecided or coded or np.any(jumps & near[1:] & (output[1:] == output[:-1])))
