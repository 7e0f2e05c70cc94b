"""Tables whose inputs are a time and fixed places, at which values are taken again and again."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._types import Array
from ..numerics.grid import by_label, distinct_inputs
from .cells import Cells
from .columns import InputAxis
from .dates import is_named_like_a_time

_LEAST_VISITS = 2  # of a place, on average
_LIKE_UNITS = 10.0  # the ratio of two coordinates' spans, up to which they are taken to share one
_NEAREST = 48  # stations; further ones have next to no weight


class Stations(NamedTuple):
    """The places of some cells."""

    time: int
    """The input column that has the time."""
    places: Array  # [S, D-1]
    number: Array  # [N], of each cell's place

    @classmethod
    def of(
        cls, x: Array, axes: Sequence[InputAxis], quantities: Mapping[int, Hashable]
    ) -> "Stations | None":
        """Return them if one input is the time: by its type, its name, or since all else repeats.

        :param quantities: the names of the columns that are no categories.
        """
        if len(axes) < 2:
            return None
        dated = [column for column in quantities if axes[column].kind != "number"]
        named = [column for column, name in quantities.items() if is_named_like_a_time(name)]
        rows, found = len(distinct_inputs(x)[0]), []
        for time in dated or named or quantities:
            places, number = distinct_inputs(np.delete(x, time, axis=1))
            found += [cls(time, places, number)] * (rows >= _LEAST_VISITS * len(places))
        return found[0] if len(found) == 1 else None

    def at_times(self, times: Array) -> Array:
        """Return the inputs `[S · T, D]` of each place at each time."""
        places = np.repeat(self.places, len(times), axis=0)
        return np.insert(places, self.time, np.tile(times, len(self.places)), axis=1)

    def inverse_distance(self, cells: Cells, known: Array, asked: Array) -> Array:
        """Return the mean of the `known` cells' values `[N]` at each `asked` cell's time.

        Weights are inverse squared distances. Where none was read at that time, the stations' own
        values are first interpolated in time. An output without known cells has NaN.
        """
        spans = np.ptp(self.places, axis=0)
        is_alike = spans.max() <= _LIKE_UNITS * spans[spans > 0].min()
        places, time = (
            self.places / (1 if is_alike else spans + (spans == 0)),
            cells.x[:, self.time],
        )
        found, sources = np.full(len(asked), np.nan), dict(by_label(cells.output[known]))
        for p, wanted in by_label(cells.output[asked]):
            if p not in sources:
                continue
            own = known[sources[p]][np.argsort(time[known[sources[p]]], kind="stable")]
            numbers, series = zip(*by_label(self.number[own]), strict=True)
            distances, near = KDTree(places[list(numbers)]).query(
                places[self.number[asked[wanted]]], range(1, min(len(numbers), _NEAREST) + 1)
            )
            at = np.repeat(time[asked[wanted]], near.shape[1])
            values, was_read = np.zeros(near.size, cells.y.dtype), np.zeros(near.size, bool)
            for station, pairs in by_label(near.ravel()):
                rows = own[series[station]]
                values[pairs] = np.interp(at[pairs], time[rows], cells.y[rows])
                was_read[pairs] = np.isin(at[pairs], time[rows])
            was_read = was_read.reshape(near.shape)
            weights = (was_read | ~was_read.any(axis=1, keepdims=True)) / distances**2
            found[wanted] = np.average(values.reshape(near.shape), axis=1, weights=weights)
        return found
