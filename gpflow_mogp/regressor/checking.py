"""Looks a table over for faulty sensors, and reports them in the user's units."""

import numbers
import warnings
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks import listed
from .._types import Array, DataWarning
from .._warnings import user_level
from ..faults.evidence import LENGTHS, Sheet, precisions_under
from ..faults.ordinary import Ordinary, least_score
from ..faults.pursuit import Fault, find_faults
from ..faults.runs import Pauses, are_shared
from ..mixture.recipes import extent
from ..numerics.grid import by_label
from ..tables.cells import Cells
from ..tables.values.outliers import find_outliers
from .fitted import Fitted
from .repeats import compare, outside_of
from .residuals import held_against
from .scaling import Problem
from .structure import fit_of
from .weighing import Weighing, check_joint, series_weights

FALSE_ALARMS = 0.5  # per 1000 values
_BESIDE_ROWS, _BESIDE_VALUES = 400, 50_000  # fitted ones: on each side, or of other units
_ORDINARY_VALUES = 200_000  # the latest so many tell what is ordinary
_SIZED_ON = 25  # values


class Event(NamedTuple):
    """With the inputs `[D]` of its first and last cell."""

    output: int
    kind: str
    start: Array
    end: Array
    size: float
    score: float


class _Weighed:
    """Cells of varying outputs as a sheet, which can be weighed with faults taken out."""

    def __init__(self, fitted: Fitted, cells: Cells, added: Array | float = 0.0) -> None:
        self._fitted, self._problem, self.cells = fitted, fitted.scaling.problem(cells), cells
        self._added, values = added * np.ones(len(cells)), self._problem.values
        self.sheet = Sheet.of(cells.x, cells.output, len(fitted.scaling.outputs))
        self.y = fitted.baseline.removed(values).y[: len(cells)] + self._added

    def _less(self, effect: Array) -> Problem:
        Y = self._problem.Y.copy()
        Y[: len(effect), 0] += self._added - effect
        return replace(self._problem, Y=Y)

    def without(self, effect: Array) -> Weighing:
        """Return the weighing of the values less something."""
        return Weighing(self._fitted, self._less(effect))

    def weigh(self, effect: Array) -> Array:
        """Return their weights `[N]`."""
        fitted, values = self._fitted, self._less(effect).values
        if not fitted.is_series:
            return self.without(effect).weights(values.take(slice(len(effect))))
        fit = fit_of(fitted.model)
        rest = fit.centred(fitted.baseline.removed(values))
        return series_weights(fit, rest, fitted.scaling.step)[: len(effect)]

    def precisions(self) -> Array | None:
        """Return those of `precisions_under` for all outputs, if the model has them."""
        if not self._fitted.is_series:
            return None
        fit, values = fit_of(self._fitted.model), self._problem.values
        found, noise = np.ones((len(LENGTHS), len(fit.noise))), fit.noise.copy()
        for p, own in by_label(values.output):
            noise[p] += np.median(values.noise[own])
        for outputs, family in fit.groups:
            found[:, outputs] = precisions_under(
                family.in_units_of(extent(values)[0]), noise[outputs]
            )
        return found[:, : self.sheet.width]


def _modelled(fitted: Fitted, cells: Cells) -> Cells:
    return cells.take(fitted.scaling.varies[cells.output] & ~np.isnan(cells.y))


def _in_any(runs: list[tuple[Array, float]], count: int) -> Array:
    found = np.zeros(count, bool)
    for places, _ in runs:
        found[places] = True
    return found


def _ordinary(fitted: Fitted) -> tuple[Ordinary, Pauses]:
    """Return what the rows of the fit are like, or those that it has if it forgot most."""

    def make() -> tuple[Ordinary, Pauses]:
        cells = _modelled(fitted, fitted.cells)
        own = fitted.model_times(cells) <= fitted.beginning.last
        cells = cells.take(own) if 2 * own.sum() > fitted.beginning.count else cells
        cells = cells.take(np.lexsort(cells.x.T)[-_ORDINARY_VALUES:])
        pauses = Pauses.of(cells.x, cells.output, cells.y, len(fitted.scaling.outputs))
        runs = pauses.stuck(cells.x, cells.output, cells.y, FALSE_ALARMS / 1000)
        table = _Weighed(fitted, cells.take(~_in_any(runs, len(cells))))
        weights = table.weigh(np.zeros(len(table.y)))
        return Ordinary.of(table.sheet, table.y, weights, table.precisions()), pauses

    parts = fitted.model.kernel, fitted.model.likelihood
    parameters = [own.numpy() for part in parts for own in part.variables]
    return fitted.beginning.memo.get(make, (), parameters)


def _beside(fitted: Fitted, table: Cells) -> Cells:
    """Return the fitted cells that say most of a table's."""
    cells = outside_of(_modelled(fitted, fitted.all_cells), table, fitted.scaling)
    if fitted.schema.has_units:
        own, unit = np.isin(cells.x[:, 1], table.x[:, 1]), cells.x[:, 1]
        others = np.sort(unit[~own])[:_BESIDE_VALUES]
        return cells.take(own | (unit <= others.max(initial=-1)))
    time, times = cells.x[:, 0], np.unique(cells.x[:, 0])
    first, last = np.searchsorted(times, [table.x.min(), table.x.max()])
    kept = times[max(first - _BESIDE_ROWS, 0) : last + _BESIDE_ROWS]
    return cells.take((time >= kept.min(initial=np.inf)) & (time <= kept.max(initial=-np.inf)))


def _are_wild(fitted: Fitted, cells: Cells) -> Array:
    """Return which cells no model should see."""
    wild = find_outliers(cells, ~fitted.scaling.directions, None, fitted.schema.has_units)
    if fitted.outliers is not None:
        wild |= compare(cells, fitted.outliers, fitted.scaling).same
    is_log = np.array([own.transform == "log" for own in fitted.scaling.outputs])
    return np.asarray(wild | (is_log[cells.output] & (cells.y <= 0)))


def _own_breaks(fitted: Fitted, table: Cells, cells: Cells) -> Array:
    """Return what the fit's steps add `[N]`, of those within a table that one output has alone."""
    steps, time = fitted.steps, fitted.model_times(table)
    _, event, counts = np.unique(steps.end, return_inverse=True, return_counts=True)
    before = np.searchsorted(np.sort(time), steps.start)
    within = (steps.end <= time.max()) & ((before > 0) | (steps.end >= time.min() - _reach(time)))
    return steps.take((counts[event] == 1) & within)(fitted.model_times(cells), cells.output)


def _reach(time: Array) -> float:
    spacings = np.diff(np.unique(time))
    return float(np.median(spacings)) / 2 if len(spacings) else 0.0


def _event(fitted: Fitted, table: _Weighed, fault: Fault, own: Array, checked: Array) -> Event:
    """Return a fault in the user's units; `own` are the cells of its output in order of rows."""
    sheet, scale = table.sheet, fitted.scaling.outputs[fault.output]
    rows = sheet.row[own]
    start, full, stop = np.searchsorted(rows, [fault.start, fault.full, fault.end], "right") - 1
    y = table.cells.y[own[full : min(full + _SIZED_ON, stop + 1)]]
    size = np.median(y - scale.unbounded(scale.forward(y) - fault.size))
    # A drift ends where it has its size, and a step where it is undone or the table ends.
    within = own[start : (full if fault.kind == "drift" else stop) + 1]
    last = within[np.flatnonzero(checked[within]).max(initial=0)]
    return Event(
        fault.output, fault.kind, sheet.x[fault.start], table.cells.x[last], size, fault.score
    )


def _plain_events(
    fitted: Fitted, weighing: Weighing, cells: Cells, runs: list[tuple[Array, float]], rate: float
) -> list[Event]:
    """Return the events of cells that were left out: stuck runs, and wild values with no score."""
    own, found = cells.take(np.concatenate([places for places, _ in runs])), []
    expected, z = held_against(fitted, own, weighing.at(fitted, own))
    apart = np.where(
        fitted.scaling.directions[own.output],
        (own.y - expected + 180) % 360 - 180,
        own.y - expected,
    )
    edges = np.cumsum([len(places) for places, _ in runs])[:-1]
    for (places, score), sizes, scores in zip(
        runs, *(np.split(a, edges) for a in (apart, z)), strict=True
    ):
        kind, score = (
            ("stuck", score) if score else ("spike", np.abs(scores).max() / least_score(rate))
        )
        if score > 1:
            start, end = cells.x[places[[0, -1]]]
            found.append(Event(cells.output[places[0]], kind, start, end, sizes.mean(), score))
    return found


def _in_runs(cells: Cells, mask: Array) -> list[tuple[Array, float]]:
    """Return the places of each run of marked cells, without a score."""
    order = np.lexsort((*cells.x.T, cells.output))
    series = np.column_stack([cells.x[:, 1:], cells.output, mask])[order]
    label = np.cumsum(np.append(True, np.any(series[1:] != series[:-1], axis=1)))
    return [(order[mask[order]][own], 0.0) for _, own in by_label(label[mask[order]])]


def _warn_about_freezes(fitted: Fitted, cells: Cells, runs: list[Array]) -> None:
    if runs:
        times = fitted.schema.restored(
            cells.x[min(runs, key=lambda own: cells.x[own[0], 0])[[0, -1]]]
        )
        warnings.warn(
            f"All outputs stand still together, first from {times.iloc[0, 0]} to "
            f"{times.iloc[1, 0]}. No sensor is blamed. Unless all was at rest, look at the logger.",
            DataWarning,
            stacklevel=user_level(),
        )


def find_events(record: Fitted, fitted: Fitted, table: Cells, rate: float) -> list[Event]:
    """Return the faults in a table's cells, which `fitted` has read and not yet been given."""
    (ordinary, pauses), beside = _ordinary(record), _beside(fitted, table)
    cells = Cells.join([table, beside])
    runs = pauses.stuck(cells.x, cells.output, cells.y, rate)
    checked, stuck = np.arange(len(cells)) < len(table), _in_any(runs, len(cells))
    shared = are_shared([places for places, _ in runs], cells.x)
    _warn_about_freezes(
        fitted, cells, [run[0] for run in compress(runs, shared) if checked[run[0]].any()]
    )
    runs, wild = list(compress(runs, ~shared)), np.zeros(len(cells), bool)
    wild[~stuck] = _are_wild(fitted, cells.take(~stuck))
    runs = [run for run in runs + _in_runs(cells, wild) if checked[run[0]].any()]
    if not len(used := cells.take(~stuck & ~wild)):
        used = _modelled(record, record.cells).take(np.arange(1))  # a model needs one
    weighed = _Weighed(fitted, used, _own_breaks(fitted, table, used))
    checked = np.append(checked[~stuck & ~wild], False)[: len(used)]
    open_ = checked & ~fitted.scaling.directions[used.output]
    open_ &= used.y != fitted.rules.resting(used.x, used.output)
    sheet, faults, effect = weighed.sheet, list[Fault](), np.zeros(len(used))
    if open_.any():
        starts = sheet.sums(open_) > 0
        faults, effect = find_faults(sheet, weighed.y, weighed.weigh, ordinary, starts, rate)
    series = {p: own[np.argsort(sheet.row[own], kind="stable")] for p, own in by_label(used.output)}
    events = [_event(fitted, weighed, fault, series[fault.output], checked) for fault in faults]
    return events + (
        _plain_events(fitted, weighed.without(effect), cells, runs, rate) if runs else []
    )


def event_table(record: Fitted, fitted: Fitted, cells: Cells, false_alarms: float) -> pd.DataFrame:
    """Return a row per event in a table's cells, in order of time."""
    check_joint(fitted)
    schema = fitted.schema
    if len(schema.axes) - schema.has_units != 1:
        raise ValueError(
            f"check looks for faults along time, but the inputs are {listed(schema.column_names)}. "
            "Call residuals, which scores each reading on any inputs."
        )
    is_number = isinstance(false_alarms, numbers.Real) and not isinstance(false_alarms, bool)
    if not is_number or not 0 < false_alarms <= 100:
        raise ValueError(
            "false_alarms is the number of events to accept in 1000 sound values, above 0 and up "
            f"to 100, but got {false_alarms!r}."
        )
    fitted, cells = fitted.as_members(), _modelled(fitted, cells)
    events = find_events(record, fitted, cells, false_alarms / 1000) if len(cells) else []
    events.sort(key=lambda event: (*event.start[::-1], -event.score))
    output, kind, start, end, size, score = zip(*events, strict=True) if events else [()] * 6
    first, last = (schema.restored(np.reshape(x, (-1, len(schema.axes)))) for x in (start, end))
    found = {
        "output": pd.Series([schema.output_names[p] for p in output], dtype=object),
        "kind": pd.Series(kind, dtype=object),
        "start": first.iloc[:, 0],
        "end": last.iloc[:, 0],
        "size": np.array(size, float),
        "score": np.array(score, float),
    }
    return pd.concat([first.iloc[:, 1:], pd.DataFrame(found)], axis=1)
