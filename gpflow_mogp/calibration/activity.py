"""How lively each series is around a time, which tells calm weeks from stormy ones."""

import numpy as np
from scipy.signal import lfilter

from .._types import Array
from ..numerics.family import Values
from ..numerics.grid import by_label

NUM_FEATURES = 3
_NEAR, _WIDE = 4.0, 24.0  # in steps
_MAX_CELLS = 3e7
_USUAL_WEIGHT = 0.1  # far from any value, a series is taken to be as lively as ever


class Activity:
    """Local means of the size of each output's steps, as logarithms of its overall mean."""

    def __init__(self, values: Values, num_outputs: int) -> None:
        self._times, row = np.unique(values.x[:, 0], return_inverse=True)
        self._tables: list[Array] = []
        self._most_seen = np.zeros(num_outputs)
        if values.x.shape[1] > 1 or not 2 < len(self._times) <= _MAX_CELLS / num_outputs:
            return
        sizes, counts = np.zeros((2, num_outputs, len(self._times)), np.float32)
        outputs = dict(by_label(values.output))
        for p, own in outputs.items():
            own = own[np.argsort(row[own], kind="stable")]
            apart, steps = np.diff(row[own]), np.abs(np.diff(values.y[own]))
            if len(own) > 2 and steps.any():
                usual = apart <= 3 * max(np.median(apart), 1)
                for end in (row[own][:-1][usual], row[own][1:][usual]):
                    np.add.at(sizes[p], end, steps[usual] / (steps[usual].mean() + 1e-12) / 2)
                    np.add.at(counts[p], end, 0.5)
        stride = max(len(self._times) * len(outputs) / len(row), 1.0)
        self._reach = _WIDE * stride * float(np.median(np.diff(self._times)))
        together = sizes.mean(axis=0, keepdims=True), counts.mean(axis=0, keepdims=True)
        self._tables = [
            _log_local_mean(*pair, steps * stride, stride)
            for pair, steps in [
                ((sizes, counts), _NEAR),
                ((sizes, counts), _WIDE),
                (together, _NEAR),
            ]
        ]
        seen = [self._tables[-1][0, row[outputs.get(p, slice(None))]] for p in range(num_outputs)]
        self._most_seen = np.array([own.max(initial=0) for own in seen])

    def excess(self, features: Array, output: Array) -> Array:
        """Return how many times livelier all outputs are than ever while this one had values.

        Its links were learned in calmer times, and their errors grow with what they carry.
        """
        return np.asarray(np.exp(np.maximum(features[:, -1] - self._most_seen[output], 0)))

    def features(self, x: Array, output: Array) -> Array:
        """Return `[M, 3]`: the output's own activity nearby and more widely, and that of all."""
        if not self._tables:
            return np.zeros((len(x), NUM_FEATURES))
        times, t = self._times, x[:, 0]
        place = np.interp(t, times, np.arange(len(times)))
        row = np.minimum(place.astype(int), len(times) - 2)
        share, distance = place - row, np.minimum(abs(t - times[row]), abs(t - times[row + 1]))
        found = []
        for table in self._tables:
            own = np.minimum(output, len(table) - 1)
            found.append((1 - share) * table[own, row] + share * table[own, row + 1])
        return np.asarray(np.array(found).T * np.exp(-distance / self._reach)[:, None])


def _log_local_mean(sizes: Array, counts: Array, rows: float, stride: float) -> Array:
    def smoothed(table: Array) -> Array:
        decay = np.exp(-1 / rows)
        ahead, back = (lfilter([1], [1, -decay], part) for part in (table, table[:, ::-1]))
        return np.asarray((ahead + back[:, ::-1] - table) * stride / (2 * rows))

    mean = (smoothed(sizes) + _USUAL_WEIGHT / 4) / (smoothed(counts) + _USUAL_WEIGHT / 4)
    return np.asarray(np.log(0.1 + 0.9 * mean), np.float32)
