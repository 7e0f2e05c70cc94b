"""The drivers' readings, with their gaps filled by a fit of their own."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._checks import listed
from ..._types import Array, ConvergenceWarning, DataWarning
from ..._warnings import ignoring, user_level
from ...numerics.grid import by_label
from ...responses.causes import Causes
from ...responses.filters import SAME_TIME, Filters
from ...tables.cells import NO_BREAKS, Cells
from ...tables.schema import Schema
from ...tables.values.outliers import find_markers
from ..conditioning import conditioned
from ..fitted import Fitted
from ..fitting import fit_cells
from ..settings import FILLER

_GAP_DRAWS = 32
_GAP = 1.5  # steps; a reading is held until the next if that comes sooner
_LEAST_ROOM = 1000  # filled values; a gap that is longer than the record itself gets coarser ones


@dataclass(frozen=True)
class Filler:
    """Predicts the channels from their own values, with a default fit that is made when needed.

    It has no transforms: a filter adds values up, so it needs their mean and not their median.
    """

    schema: Schema
    """With the channels as outputs."""
    cells: Cells
    directions: Array  # [C]
    bounds: Array  # [C, 2]
    drops_codes: bool
    made: Fitted | None = None

    @cached_property
    def fitted(self) -> Fitted:
        """The fit of the first readings."""
        if self.made is not None:
            return self.made
        transforms = ["degrees" if turns else None for turns in self.directions]
        with ignoring(ConvergenceWarning):
            rng = np.random.default_rng(0)
            return fit_cells(FILLER, self.schema, self.cells, transforms, self.bounds, rng)

    def kept(self) -> "Filler":
        """Return it with its fit in a field, and so in any file, if that has been made."""
        return replace(self, made=vars(self).get("fitted", self.made))

    def given(self, cells: Cells) -> Fitted:
        """Return the fit, conditioned on these readings instead."""
        fitted = self.fitted
        if cells is self.cells or not fitted.scaling.varies[cells.output].any():
            return fitted
        scaling = fitted.scaling.admitting(cells)
        model, rules = conditioned(fitted.model, scaling.problem(cells)), fitted.rules
        return replace(
            fitted, scaling=scaling, cells=cells, model=model, rules=rules.kept_by(cells, NO_BREAKS)
        )


@dataclass(frozen=True)
class Readings:
    """One value per channel and time, and the stretch of time for which each channel is known."""

    cells: Cells
    spans: Array  # [C, 2]
    steps: Array  # [C]
    filler: Filler

    @classmethod
    def of(cls, given: Cells, times: Array, filler: Filler) -> "Readings":
        """Return the first readings, which the filler holds, for cells and outputs at `times`."""
        cells, span = filler.cells, np.r_[given.x[:, 0], times]
        steps = np.array([_step(cells.x[own, 0], span) for _, own in by_label(cells.output)])
        return cls(cells, np.tile([span.min(), span.max()], (len(steps), 1)), steps, filler)

    def emptied(self) -> "Readings":
        """Return the same without any reading."""
        spans = np.full_like(self.spans, np.nan)
        return replace(self, cells=self.cells.take(np.zeros(0, int)), spans=spans)

    def with_more(self, given: Cells, times: Array) -> "Readings":
        """Return them with further cells, which replace any at the same time; or else these.

        :param times: for which all channels are needed.
        """
        spans = self.spans.copy()
        for channel, span in enumerate(spans):
            ends = np.r_[span, given.x[given.output == channel, 0], times]
            span[:] = np.fmin.reduce(ends), np.fmax.reduce(ends)
        if not len(news := self.news(averaged(given.observed()))):
            return self if np.array_equal(spans, self.spans) else replace(self, spans=spans)
        kept = np.isnan(replace(self, cells=news).at(self.cells.x[:, 0], self.cells.output))
        cells = averaged(Cells.join([self.cells.take(kept), news]))
        if self.filler.drops_codes:
            cells = without_codes(cells, self.filler.schema, news)
        return replace(self, cells=cells, spans=spans)

    def news(self, seen: Cells) -> Cells:
        """Return those of some observed cells that are not among the readings."""
        return seen.take(~np.isclose(self.at(seen.x[:, 0], seen.output), seen.y, 1e-6, 0))

    def since(self, time: float) -> "Readings":
        """Return those from a time on, at which each channel has the value that it then held."""
        earlier = self.cells.x[:, 0] <= time + SAME_TIME * self.steps[self.cells.output]
        held = earlier & ~np.append(earlier[1:] & (np.diff(self.cells.output) == 0), False)
        cells = replace(self.cells, x=np.where(held[:, None], time, self.cells.x))
        return replace(self, cells=cells.take(held | ~earlier), spans=np.maximum(self.spans, time))

    def at(self, time: Array, channel: Array) -> Array:
        """Return the readings `[N]` at these times, and NaN where there is none."""
        found, rows = np.full(len(time), np.nan), dict(by_label(self.cells.output))
        for number, own in by_label(channel):
            if len(read := self.cells.take(rows.get(number, own[:0]))):
                reach = SAME_TIME * self.steps[number]
                place = np.minimum(np.searchsorted(read.x[:, 0], time[own] - reach), len(read) - 1)
                found[own] = np.where(
                    abs(read.x[place, 0] - time[own]) <= reach, read.y[place], np.nan
                )
        return found

    def unknown(self, time: Array) -> Array:
        """Return which times `[N, C]` lie outside each channel's span, by a step or more."""
        reach = (1 - SAME_TIME) * self.steps
        known = (time[:, None] > self.spans[:, 0] - reach) & (
            time[:, None] < self.spans[:, 1] + reach
        )
        return np.asarray(~known)

    @cached_property
    def predictor(self) -> Fitted:
        """What predicts a channel where it has no reading."""
        return self.filler.given(self.cells)

    def causes(
        self,
        drivers: list[Array],
        memories: Array,
        usual: Array | None,
        periods: Array,
        start: float | None = None,
    ) -> Causes:
        """Return the filters on the readings, with each gap filled at its channel's own step.

        :param drivers: the channels of each.
        :param usual: the filters' start; by default the mean of what they are given.
        :param start: a time before which the readings only inform the gaps.
        """
        used = self if start is None else self.since(start)
        own = [used.cells.take(used.cells.output == c) for c in range(len(self.steps))]
        missing = list(map(_missing_times, (o.x[:, 0] for o in own), self.steps, used.spans))
        x, channel = (
            np.concatenate(missing)[:, None],
            np.repeat(range(len(own)), list(map(len, missing))),
        )
        guesses = np.zeros((len(x), 1 + _GAP_DRAWS))
        if len(x):
            draws = self.predictor.sample(x, channel, _GAP_DRAWS, np.random.default_rng(0))
            guesses = np.column_stack([self.predictor.median(x, channel), draws])
        times = np.unique(np.r_[used.cells.x[:, 0], x[:, 0]])
        times = times[np.diff(times, append=np.inf) > SAME_TIME * self.steps.min() / 2]
        columns: list[Array] = []
        gaps, draws_by_column = [], []
        for number, (cells, absent) in enumerate(zip(own, missing, strict=True)):
            order = np.argsort(ordered := np.r_[cells.x[:, 0], absent])
            # A slower channel holds its value over the times of the faster ones.
            held = order[np.maximum(np.searchsorted(ordered[order], times, "right") - 1, 0)]
            filled, guessed = np.flatnonzero(held >= len(cells)), guesses[channel == number]
            for part in _PARTS[bool(self.filler.directions[number])]:
                gaps.append((filled, len(columns)))
                columns.append(part(np.r_[cells.y, guessed[:, 0]])[held])
                draws_by_column.append(part(guessed[held[filled] - len(cells), 1:]))
        values = np.column_stack(columns)
        places = np.concatenate([rows * len(columns) + column for rows, column in gaps])
        usual = values.mean(axis=0) if usual is None else usual
        filters = Filters(times, values, memories, float(self.steps.min()), usual)
        return Causes(
            filters,
            list(map(self._columns, drivers)),
            periods,
            places,
            np.concatenate(draws_by_column),
        )

    def _columns(self, channels: Array) -> Array:
        """Return the filters' columns for these channels, of which a direction has two."""
        widths = 1 + self.filler.directions
        return np.flatnonzero(np.isin(np.repeat(np.arange(len(widths)), widths), channels))


# What is filtered of a channel, by whether it is a direction.
_PARTS: dict[bool, list[Callable[[Array], Array]]] = {
    False: [np.asarray],
    True: [lambda angle: np.sin(np.radians(angle)), lambda angle: np.cos(np.radians(angle))],
}


def averaged(cells: Cells) -> Cells:
    """Return observed cells by channel and time, with repeats averaged."""
    cells = cells.take(np.lexsort((cells.x[:, 0], cells.output)))
    first = np.diff(cells.x[:, 0], prepend=np.nan) != 0
    first |= np.diff(cells.output, prepend=-1) != 0
    label = np.cumsum(first) - 1
    return replace(cells.take(first), y=np.bincount(label, cells.y) / np.bincount(label))


def without_codes(cells: Cells, schema: Schema, news: Cells) -> Cells:
    """Drop a logger's codes, and warn of those among the news.

    Any other value stays, however extreme: a cloudburst is what the outputs answer to.
    """
    codes = find_markers(cells, schema.has_units)
    if (named := codes & np.isin(cells.y, news.y)).any():
        names = [schema.output_names[c] for c in np.unique(cells.output[named])]
        values = np.unique(cells.y[named])[:4].tolist()
        warnings.warn(
            f"The drivers {listed(names)} hold {values} ({named.sum()} times in all), which look "
            f"like a logger's codes, and count as gaps. Pass na_values={values} to have them "
            "filled.",
            DataWarning,
            stacklevel=user_level(),
        )
    return cells.take(~codes)


def _step(own: Array, everywhere: Array) -> float:
    """Return the usual time between readings; for a lone one, that between all rows."""
    apart = np.diff(own if len(own) > 1 else np.unique(everywhere))
    return float(np.median(apart)) if len(apart) else 1.0


def _missing_times(times: Array, step: float, span: Array) -> Array:
    """Return the times, about a step apart, at which a channel lacks readings within its span."""
    if np.isnan(span).any():
        return times[:0]
    inner = times if len(times) else span[:1]
    before, after = (
        np.floor(own / step + SAME_TIME) for own in (inner[0] - span[0], span[1] - inner[-1])
    )
    edges = np.r_[inner[0] - (before + 1) * step, inner, inner[-1] + (after + 1) * step]
    widths, room = np.diff(edges), max(len(times), _LEAST_ROOM)
    parts = [inner[: not len(times)]]
    for start, width in zip(
        edges[:-1][widths > _GAP * step], widths[widths > _GAP * step], strict=True
    ):
        count = min(round(width / step), room)
        parts.append(start + width * np.arange(1, count) / count)
    return np.concatenate(parts)
