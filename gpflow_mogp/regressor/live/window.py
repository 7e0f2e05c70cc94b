"""The latest rows of a feed, as a fit of their own whose filter has seen all the earlier ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..._types import Array
from ...mean_functions import mean_function_of
from ...numerics.family import Values
from ...numerics.grid import JITTER, by_label
from ...numerics.threads import serial_blas
from ...series.step_search import may_step, revise_steps, usual_changes
from ...series.steps import Steps
from ...tables.cells import Cells
from ...tables.frames import Table
from ...tables.horizon import Upcoming
from ...tables.values.gate import Gate
from ...tables.values.options import warn_about_breaches
from ...tables.values.outliers import screen_again, warn_about_outliers
from ..conditioning import conditioned
from ..fitted import Fitted
from ..latest import Latest, NeedsHistory
from ..origin import Periods
from ..repeats import are_overwritten, warn_about_repeats
from ..structure import break_times, steady_outputs
from .drivers import committed, errors_since, readings_between, with_all_readings
from .marks import LATE_ROWS, Marks, advanced, rest_of

MOST_NEW = 200  # rows; more are screened among all the cells
# Of each output, and of all: what the search for a step looks at, and what its size is taken from.
_KEPT_EACH, _KEPT_SHARED = LATE_ROWS + 100, 1500
# A window lasts for a share of the rows that came before it, so what it measured there stays true.
_LIFE, _LEAST_LIFE = 1 / 8, 1000

Chain = tuple[Any, ...]
"""Empty, or an earlier chain and one more item: adding to it copies nothing."""


def chained(chain: Chain) -> list[Any]:
    """Return the items, the earliest first."""
    found = []
    while chain:
        chain, item = chain
        found.append(item)
    return found[::-1]


def latest_of_each(output: Array, count: int) -> Array:
    """Return a mask of the last so many cells of each output."""
    found = np.zeros(len(output), bool)
    for _, own in by_label(output):
        found[own[-count:]] = True
    return found


def check_ordinary(fitted: Fitted, cells: Cells, wild: Cells, new: Cells) -> None:
    """Leave to the whole fit new cells that are wild, or that change an earlier one's verdict."""
    how = ~fitted.scaling.directions, None, fitted.schema.has_units
    _, is_wild, changed = screen_again(cells, wild, new, *how)
    if is_wild[changed].any() or changed.sum() > len(new):
        raise NeedsHistory


class _Setting(NamedTuple):
    """What is measured once, on the whole fit that a window starts from."""

    fitted: Fitted
    gate: Gate
    changes: Array  # [P], the deviation of the model's values over a step
    steady: Array  # [P]
    upcoming: Upcoming
    periods: Periods | None
    first: float
    """The model's time."""
    last_row: float


@dataclass(frozen=True)
class Window:
    """Raises `NeedsHistory` for whatever it cannot do as the whole fit would."""

    setting: _Setting
    recent: Fitted
    rest: Values
    """The recent values less their baseline, in order of time."""
    marks: Marks
    past: Chain = ()
    """The cells before the recent ones, each part with the drivers' readings of its time."""

    @classmethod
    def of(cls, fitted: Fitted, marks: Marks) -> "Window":
        """Return the window at the end of a fit."""
        rest, cells, latest = rest_of(fitted), fitted.all_cells, marks[-1][1]
        life = max(int(_LIFE * len(np.unique(rest.x))), _LEAST_LIFE)
        setting = _Setting(
            fitted,
            Gate.of(fitted.cells, fitted.outliers, ~fitted.scaling.directions),
            usual_changes(latest.fit, rest),
            steady_outputs(fitted.scaling, fitted.cells),
            Upcoming.of(fitted.schema.axes[0], cells.x[:, 0], cells.output, 2 * life),
            fitted.periods,
            rest.x[0, 0],
            marks[-1][0] + life,
        )
        ordered = fitted.cells.take(np.argsort(fitted.cells.x[:, 0], kind="stable"))
        return cls(setting, replace(fitted, cells=ordered, latest=latest), rest, marks)._trimmed()

    def _trimmed(self) -> "Window":
        """Return it with all that no mark needs, and no search, among the past."""
        recent, oldest = self.recent, self.marks[0][1].time
        most = _KEPT_EACH + _KEPT_SHARED // np.count_nonzero(recent.scaling.varies)

        def needed(time: Array, output: Array) -> Array:
            return np.asarray((time > oldest) | latest_of_each(output, most))

        kept = needed(recent.model_times(recent.cells), recent.cells.output)
        rest = self.rest.take(needed(self.rest.x[:, 0], self.rest.output))
        since = recent.since(self._user_time(oldest))
        past = self.past, (recent.cells.take(~kept), readings_between(recent, since))
        return replace(
            self, recent=replace(since, cells=recent.cells.take(kept)), rest=rest, past=past
        )

    def _user_time(self, time: float) -> float:
        """Return the user's time at or a little before the model's, whatever its jitter."""
        scaling = self.recent.scaling
        if np.isinf(time):
            return time
        slack = 1e-6 * (1 + abs(time)) + 0.5 * np.nan_to_num(scaling.step)
        return float(scaling.centred_on(scaling.grid).user_inputs(np.array([time - slack]))[0])

    @cached_property
    def whole(self) -> Fitted:
        """The fit with all its rows."""
        first, recent = self.setting.fitted, self.recent
        cells, readings = zip(*chained(self.past), strict=True)
        fitted = with_all_readings(recent, first, list(readings))
        fitted = replace(fitted, cells=Cells.join([*cells, recent.cells]), latest=None)
        model = conditioned(first.model, fitted.scaling.problem(fitted.cells))
        if len(recent.steps):
            model.mean_function = mean_function_of(self.marks[0][1].fit.means, recent.baseline)
        return replace(fitted, model=model)

    def ahead(self, horizon: object) -> pd.Index | None:
        """Return the times of a forecast, if they can be told without the earlier rows."""
        cells, axis = self.recent.all_cells, self.recent.schema.axes[0]
        return self.setting.upcoming.after(axis, cells.x[:, 0], cells.output, horizon)

    def updated(self, X: Table, Y: Table, y_std: Table, replaces: bool) -> "Window":
        """As `Fitted.updated`."""
        fitted, new = self.recent.news(X, Y, y_std, replaces)
        fitted, changed, refilled = committed(fitted)
        if replaces:
            new = new.take(~are_overwritten(new, fitted.scaling))
        time = np.append(fitted.model_times(new), self._time_of(changed))
        self._check_within_reach(fitted, new, time)
        known, wild = fitted.all_cells, new.take(coded := self.setting.gate.are_codes(new))
        fitted = fitted.without(new) if replaces else fitted
        fitted = self._admitting(fitted, new.take(~coded), wild)
        # The start of a long gap in a driver keeps the fill that it had.
        refilled = max(self._time_of(refilled), np.nextafter(self.marks[0][1].time, np.inf))
        with serial_blas():
            window = self._filtered(
                fitted, min(time.min(), refilled), np.unique(new.output[~coded])
            )
        # Only now is it certain that the whole fit will not give these warnings too.
        names = fitted.schema.output_names
        if not replaces and new.x[:, 0].min(initial=np.inf) <= known.x[:, 0].max():
            warn_about_repeats(new, known, fitted.scaling, fitted.schema)
        if len(wild):
            warn_about_outliers(wild, names)
        warn_about_breaches(new.take(~coded), fitted.scaling.bounds, names)
        return window if window.marks[0] is self.marks[0] else window._trimmed()

    def _time_of(self, time: float) -> float:
        """Return the model's time for the user's."""
        if np.isinf(time):
            return time
        return float(self.recent.scaling.rows(np.array([[time]]), np.zeros(1), observed=True)[0, 0])

    def _check_within_reach(self, fitted: Fitted, new: Cells, time: Array) -> None:
        """Leave to the whole fit what is too late, too much, off its grid or at a checkpoint."""
        setting, (row, latest), grid = self.setting, self.marks[-1], fitted.scaling.grid
        fits = time.min() > self.marks[0][1].time and row < setting.last_row
        fits &= len(new) <= MOST_NEW * len(fitted.schema.output_names)
        fits &= grid is None or not np.any(grid.offset(new.x[:, 0]) > JITTER)
        if fits and (periods := setting.periods) is not None and np.isfinite(time.min()):
            last = max(time[:-1].max(initial=-np.inf), latest.time)
            before, after = (periods.checkpoint(setting.first, end) for end in (latest.time, last))
            fits = before == after <= periods.of(time.min(keepdims=True))[0]
        if not fits:
            raise NeedsHistory

    def _admitting(self, fitted: Fitted, new: Cells, wild: Cells) -> Fitted:
        """Return the fit with further cells, of which none turns out wild or against a rule."""
        fitted.check_unmodelled(Cells.join([new, wild]) if len(wild) else new)
        cells, outliers = Cells.join([fitted.cells, new]), fitted.outliers
        cells = cells.take(np.argsort(cells.x[:, 0], kind="stable"))
        if outliers is not None and self.setting.gate.opens(cells, outliers, new):
            near = outliers.take(outliers.x[:, 0] >= cells.x[0, 0])
            check_ordinary(fitted, fitted.cells, near, new)
        if not fitted.rules.outlast(cells, new, break_times(fitted.steps, fitted.scaling)):
            raise NeedsHistory
        outliers = Cells.join([cast(Cells, outliers), wild]) if len(wild) else outliers
        return replace(
            fitted, cells=cells, outliers=outliers, scaling=fitted.scaling.admitting(new)
        )

    def _filtered(self, fitted: Fitted, since: float, outputs: Array) -> "Window":
        """Return the window of a fit that differs from a time on, in some outputs at least."""
        if np.isinf(since):
            return replace(self, recent=fitted)
        tail = rest_of(fitted, self._user_time(since))
        earlier = self.rest.take(slice(np.searchsorted(self.rest.x[:, 0], since)))
        rest = Values.join([earlier, tail.take(tail.x[:, 0] >= since)])
        steps, baseline = self._revised(rest, since, outputs), fitted.baseline
        if len(moved := np.flatnonzero(steps.size != baseline.steps.size)):
            time, since = rest.x[:, 0], min(since, steps.start[moved].min())
            rest = rest._replace(
                y=rest.y + baseline.steps(time, rest.output) - steps(time, rest.output)
            )
        marks = tuple(mark for mark in self.marks if mark[1].time < since)
        if not marks:
            raise NeedsHistory
        start = marks[-1][1].time
        later = rest.take(slice(np.searchsorted(rest.x[:, 0], start, "right"), None))
        marks = advanced(marks, later, errors_since(fitted, self._user_time(start)))
        latest = replace(marks[-1][1], baseline=replace(baseline, steps=steps))
        return replace(self, recent=replace(fitted, latest=latest), rest=rest, marks=marks)

    def _revised(self, rest: Values, since: float, outputs: Array) -> Steps:
        """Return the steps with any new sizes. One more, or one less, concerns the whole fit."""
        latest, setting = cast(Latest, self.recent.latest), self.setting
        steps, is_new = latest.baseline.steps, rest.x[:, 0] >= since
        open_ = may_step(rest, setting.changes, np.count_nonzero(is_new)) & ~setting.steady
        open_[steps.output[steps.start > self.marks[0][1].time]] = True
        open_ &= np.isin(np.arange(len(open_)), outputs)
        if not open_.any():
            return steps
        values = rest._replace(y=rest.y + steps(rest.x[:, 0], rest.output))
        news = rest.take(is_new & open_[rest.output])
        found = revise_steps(steps, latest.fit, values, news, setting.steady)
        before, after = (np.array([own.output, own.start, own.end]) for own in (steps, found))
        if not np.array_equal(before, after):
            raise NeedsHistory
        return found
