"""The drivers' readings in each unit, what their gaps may have held, and their features."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import gpflow
import numpy as np
import pandas as pd

from ..._types import Array
from ...panels.features import FeatureMap, Record
from ...panels.holdout import beyond
from ...responses.filters import SAME_TIME
from ...tables.cells import Cells
from ..scaling import Scaling
from .fitted import GroupedFit

NUM_DRAWS = 16
_LASTING = 10.0  # memories, after which a reading has no more effect


def _keys(x: Array, channel: Array) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([channel, x[:, 1], x[:, 0].round(9)])


def tidied(cells: Cells) -> Cells:
    """Return cells in order of channel, unit and time. At one place, the last value stays."""
    cells = cells.take(np.argsort(~np.isnan(cells.y), kind="stable"))
    cells = cells.take(~_keys(cells.x, cells.output).duplicated("last"))
    return cells.take(np.lexsort((*cells.x.T, cells.output)))


def records(cells: Cells, count: int) -> list[Record]:
    """Return those of so many channels, given tidy cells."""
    edges = np.searchsorted(cells.output, np.arange(count + 1))
    return [Record(cells.x[a:b], cells.y[a:b]) for a, b in itertools.pairwise(edges)]


def at_one_time(features: FeatureMap, cells: Cells) -> Cells:
    """Return the cells with those of constant channels at the mean time."""
    time = np.where(features.constant[cells.output], features.centres[-1], cells.x[:, 0])
    return replace(cells, x=np.column_stack([time, cells.x[:, 1]]))


@dataclass(frozen=True)
class UnitReadings:
    """Tidy cells whose outputs are channels. NaN marks a gap, and a constant has one per unit."""

    features: FeatureMap
    filler: GroupedFit
    """The fit of the channels alone."""
    cells: Cells

    def with_more(self, given: Cells, x: Array) -> "UnitReadings":
        """Return them with further cells, and with gaps wherever inputs `[N, 2]` need a value."""
        parts, x = [self.cells, at_one_time(self.features, given)], x[~np.isnan(x).any(axis=1)]
        joined = Cells.join(parts)
        for channel, constant in enumerate(self.features.constant):
            own = joined.x[joined.output == channel]
            lacking = ~np.isin(x[:, 1], own[:, 1]) if constant else beyond(own, x) > 0
            gaps = Cells(x, np.full(len(x), channel), np.full(len(x), np.nan), np.zeros(len(x)))
            parts.append(at_one_time(self.features, gaps.take(lacking)))
        cells = tidied(Cells.join(parts))
        same = len(cells) == len(self.cells) and np.array_equal(cells.y, self.cells.y, True)
        return self if same else replace(self, cells=cells)

    def since(self, time: float, units: Array) -> "UnitReadings":
        """Return those that still act from a time on, and the last of each of these units."""
        (at, unit), channel = self.cells.x.T, self.cells.output
        lasting = time - _LASTING * self.features.memories[-1] - self.features.step
        is_last = np.append((np.diff(unit) != 0) | (np.diff(channel) != 0), True)
        recent = (at >= lasting) & ~self.features.constant[channel]
        present = np.isin(unit, np.r_[units, unit[recent]])
        return replace(self, cells=self.cells.take(recent | (is_last & present)))

    def at(self, x: Array, channel: Array) -> Array:
        """Return the readings `[N]` at these inputs, and NaN where there is none."""
        asked = at_one_time(self.features, Cells(x, channel, x[:, 0], x[:, 0]))
        place = _keys(self.cells.x, self.cells.output).get_indexer(_keys(asked.x, channel))
        return np.asarray(np.r_[self.cells.y, np.nan][place])

    def unknown(self, x: Array) -> Array:
        """Return where `[N, C]` inputs lie a step or more outside a changing channel's span."""
        found = np.zeros((len(x), len(self.features.constant)), bool)
        for channel in np.flatnonzero(~self.features.constant):
            apart = beyond(self.cells.x[self.cells.output == channel], x)
            found[:, channel] = apart >= (1 - SAME_TIME) * self.features.step
        return found

    def for_filler(self, x: Array, channel: Array) -> Array:
        """Return inputs as `predictor` takes them: there, each unit is a guest."""
        at = at_one_time(self.features, Cells(x, channel, x[:, 0], x[:, 0])).x
        return np.asarray(at + np.array([0, self.filler.num_members]))

    @cached_property
    def predictor(self) -> GroupedFit:
        """The filler, given the readings."""
        seen = self.cells.observed()
        return self.filler.hosting(replace(seen, x=self.for_filler(seen.x, seen.output)))

    @cached_property
    def _gaps(self) -> tuple[Array, Array, Array]:
        gaps = np.flatnonzero(np.isnan(self.cells.y))
        return (
            gaps,
            self.for_filler(self.cells.x[gaps], self.cells.output[gaps]),
            self.cells.output[gaps],
        )

    def _with(self, values: Array) -> list[Record]:
        y = self.cells.y.copy()
        y[self._gaps[0]] = values
        return records(replace(self.cells, y=y), len(self.features.constant))

    @cached_property
    def filled(self) -> list[Record]:
        """The channels with their gaps filled."""
        gaps, *at = self._gaps
        return self._with(self.predictor.median(*at) if len(gaps) else np.zeros(0))

    @cached_property
    def _draws(self) -> Array:
        return self.predictor.sample(*self._gaps[1:], NUM_DRAWS, np.random.default_rng(0))

    def are_unsure(self, x: Array) -> Array:
        """Return whether each input's unit has a gap."""
        return np.isin(x[:, 1], self.cells.x[self._gaps[0], 1])

    def alternatives(self) -> Iterator[list[Record]]:
        """Yield the channels with each of some joint draws in their gaps."""
        return map(self._with, self._draws.T)


@dataclass(frozen=True)
class FeatureScaling(Scaling):
    """Its rows have the drivers' features between the time and the unit."""

    readings: UnitReadings = field(kw_only=True)

    def rows(self, x: Array, output: Array, *, observed: bool = False) -> Array:
        plain = super().rows(x, output, observed=observed)
        found = self.readings.features(self.readings.filled, x).astype(gpflow.default_float())
        return np.hstack([plain[:, :1], found, plain[:, 1:]])

    def plain(self) -> Scaling:
        """Return it without the features."""
        return Scaling(self.input_centre, self.input_scale, self.outputs)
