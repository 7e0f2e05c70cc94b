"""The filter at a few recent times, so that a late row costs only as much as it is late."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..._types import Array
from ...calibration.activity import Lately
from ...engines.choice import filter_flops
from ...engines.statespace.filter import Filter
from ...mixture.model import Fit
from ...numerics.family import Values
from ...numerics.grid import islands
from ..fitted import Fitted
from ..latest import Errors, Latest, tally
from ..origin import Origin
from ..structure import fit_of
from ..weighing import series_weights
from .drivers import TimedErrors, errors_since, first_remainders

LATE_ROWS = 520  # how far back a row may land; a step's size is open for nearly as long
_AGES, _MOST_APART = (LATE_ROWS, 64, 8, 1, 0), 256  # in rows
_AGE_RATIO = 8  # of one mark to the next, at most; each holds the square of the states
_SAME_TALLY = 1e-9

Marks = tuple[tuple[int, Latest], ...]
"""From the oldest on, each with the number of its last row."""


def rest_of(fitted: Fitted, since: float = -np.inf) -> Values:
    """Return the values from a user's time on, less their baseline and in order of time."""
    cells = fitted.cells.take(fitted.cells.x[:, 0] >= since)
    values = fitted.baseline.removed(fitted.scaling.problem(cells).values)
    return values.take(np.argsort(values.x[:, 0], kind="stable"))


def _between(errors: TimedErrors, start: float, end: float) -> dict[int, Errors]:
    parts = {p: slice(*np.searchsorted(at, [start, end], "right")) for p, (at, _) in errors.items()}
    return {p: Errors(*(array[parts[p]] for array in errors[p][1])) for p in errors}


def advanced(marks: Marks, rest: Values, errors: TimedErrors) -> Marks:
    """Return the marks with further ones, for all the values that follow the last.

    :param errors: those of `errors_since`, for at least these values.
    """
    time, found = rest.x[:, 0], list(marks)
    ends = np.flatnonzero(np.append(time[1:] != time[:-1], True)[: len(time)]) + 1
    start = 0
    for rows in (len(ends) - age for age in _AGES if age < len(ends)):
        part, last = rest.take(slice(start, ends[rows - 1])), found[-1][1]
        own = _between(errors, last.time, part.x[-1, 0])
        found.append((marks[-1][0] + rows, last.filtered(part).watched(part, own)))
        start = ends[rows - 1]
    return _thinned(found)


def _thinned(marks: list[tuple[int, Latest]]) -> Marks:
    ages = [marks[-1][0] - row for row, _ in marks]
    while len(ages) > 1 and ages[1] >= LATE_ROWS:
        del ages[0], marks[0]
    for at in range(len(ages) - 2, 0, -1):
        older, younger = ages[at - 1], ages[at + 1]
        if older <= min(_AGE_RATIO * younger, younger + _MOST_APART):
            del ages[at], marks[at]
    return tuple(marks)


def _is_same(fit: Fit, other: Fit) -> bool:
    def numbers(own: Fit) -> Array:
        parts = [(f.matrices, f.lengthscales, f.frequencies) for _, f in own.groups]
        return np.concatenate([own.noise, own.means, *(a.ravel() for part in parts for a in part)])

    return np.array_equal(numbers(fit), numbers(other))


class Start:
    """How the marks of a fit are found: from nothing, or on from one that an earlier fit had."""

    def __init__(self, fitted: Fitted, earlier: Marks) -> None:
        self._fitted, self._rest, fit = fitted, rest_of(fitted), fit_of(fitted.model)
        time, varies = self._rest.x[:, 0], np.flatnonzero(fitted.scaling.varies)
        times = np.unique(time)
        self._cut = np.searchsorted(time, times[max(len(times) - LATE_ROWS, 0)])
        groups = {n: own for n, (outputs, own) in enumerate(fit.groups) if outputs[0] in varies}
        usual = cast(Origin, fitted.origin).usual
        filters = {number: Filter.before(family) for number, family in groups.items()}
        lately = Lately.none(usual) if usual else None
        self._first = self._blank = Latest(
            fit, fitted.baseline, filters, lately, first_remainders(fitted)
        )
        self._done, self._stale = 0, False
        for _, mark in earlier if earlier and _is_same(fit, earlier[0][1].fit) else ():
            done = int(np.searchsorted(time, mark.time, "right"))
            same = np.abs(tally(self._rest.take(slice(done))) - mark.tally) < _SAME_TALLY
            if same[:-1].all() and 0 < done <= self._cut and (same[-1] or self._can_reweigh()):
                self._first, self._done, self._stale = mark, done, not same[-1]

    def _can_reweigh(self) -> bool:
        scaling = self._fitted.scaling
        rows = np.unique(np.round(self._rest.x[:, 0] / scaling.step))
        return scaling.grid is not None and len(islands(rows)) == 1

    @property
    def flops(self) -> float:
        """What the marks will cost."""
        parts = self._blank.parts(self._rest.take(slice(self._done, None)))
        return sum(filter_flops(self._blank.fit.groups[n][1], own) for n, (_, own) in parts.items())

    def _reweighed(self) -> dict[int, Filter]:
        """Return the first filters for the present values. Their covariance does not change."""
        first, rest = self._first, self._first.fit.centred(self._rest.take(slice(self._done)))
        solved = series_weights(first.fit, rest, self._fitted.scaling.step, closely=True)
        return {
            number: first.filters[number].with_weights(own.x[:, 0], own.output, solved[places])
            for number, (places, own) in first.parts(rest).items()
        }

    def marks(self) -> Marks:
        """Filter the values."""
        rest, errors = self._rest, errors_since(self._fitted, -np.inf)
        filters = self._reweighed() if self._stale else self._first.filters
        sums = tally(rest.take(slice(self._done)))
        first = replace(self._blank, filters=filters, time=self._first.time, tally=sums)
        first = first.filtered(rest.take(slice(self._done, self._cut)))
        first = first.watched(rest.take(slice(self._cut)), _between(errors, -np.inf, first.time))
        return advanced(((0, first),), rest.take(slice(self._cut, None)), errors)
