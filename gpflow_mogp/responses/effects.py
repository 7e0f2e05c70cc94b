"""What a fitted response says of one driver: its share, its memory, and its answers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from .causes import Causes
from .filters import decay
from .response import Response, row_squares
from .surface import Features

_TIMES = 100  # of the output's own, over which answers are averaged
_SHARE_TIMES = 2000
_NUDGE = 0.5  # of a feature's deviation, each way, for its slope
_LAGS = 400
# An answer is followed to three times the last lag at which it is so many standard errors large.
_CLEAR, _TAIL = 3.0, 3.0
_SPENT = 1 - np.exp(-1)  # the share of an exponential answer that falls within its time constant
_RANGE = (0.01, 0.99)


@dataclass(frozen=True)
class Effects:
    """A response, among the conditions at the times of its output's values."""

    response: Response
    causes: Causes
    time: Array

    def _some(self, count: int) -> Features:
        # Evenly spaced ones could all fall on one hour of the day.
        return self.causes(np.random.default_rng(0).permutation(self.time)[:count])

    @cached_property
    def _features(self) -> Features:
        return self._some(_TIMES)

    def _mean(self, features: Features) -> Array:
        return self.response.basis.combined(features, self.response.weights)

    def variances(self) -> Array:
        """Share out the variance that the drivers cause together.

        Each gets in proportion to what changes when it alone is held at its usual value.
        """
        features, drivers = self._some(_SHARE_TIMES), self.causes.drivers
        whole = self._mean(features)
        *alone, together = (
            np.var(whole - self._mean(_held(features, own, 0.0)))
            for own in [*drivers, np.concatenate(drivers)]
        )
        return np.asarray(together * np.array(alone) / max(sum(alone), 1e-300))

    def memory(self, channels: Array) -> float:
        """Return the time within which 63% of the answer to a small pulse has come."""
        filters, slopes = self.causes.filters, self._slopes(channels)
        lags = np.r_[0.0, np.geomspace(filters.step, 5 * filters.memories[-1], _LAGS)]
        # The share of each filter's whole answer that comes between one lag and the next.
        parts = -np.diff(decay(np.r_[0.0, lags + filters.step], filters.memories), axis=0)
        # Where the answer changes its sign with the conditions, its main shape still shows.
        main = np.linalg.svd(slopes[..., 0] @ parts.T, full_matrices=False)[0][:, 0]
        answers = parts @ np.tensordot(main, slopes, 1)
        sizes = np.abs(answers[:, 0])
        # Long filters are poorly known, and their noise would pass for a long tail.
        clear = lags[sizes > _CLEAR * np.sqrt(row_squares(answers[:, 1:]))]
        spent = np.cumsum(sizes * (lags <= (_TAIL * clear.max() if len(clear) else np.inf)))
        return float(np.interp(_SPENT * spent[-1], spent, lags + filters.step * (lags > 0)))

    def _slopes(self, channels: Array) -> Array:
        """Return `[times · channels, L, 1 + R]`, by each filter, for the weights and their root."""
        features, response = self._features, self.response
        sizes, weights = (
            features.filtered.std(axis=0),
            np.column_stack([response.weights, response.root]),
        )
        found = np.zeros((len(channels), len(features.filtered), len(sizes), weights.shape[1]))
        mixed = response.basis.raw_weights(weights)
        for number, channel in enumerate(channels):
            for place, size in enumerate(sizes[:, channel]):
                nudge = np.zeros(sizes.shape)
                nudge[place, channel] = _NUDGE * size
                up, down = (
                    response.basis.summed(_moved(features, sign * nudge), *mixed)
                    for sign in (1, -1)
                )
                found[number, :, place] = (up - down) * sizes[0, channel] / max(size, 1e-100)
        return found.reshape(-1, *found.shape[2:])

    def to_pulse(self, channels: Array, size: Array, lags: Array, width: float) -> Array:
        """Return the mean and deviation `[2, lags]` of the answer to a rise that soon ends."""
        filters, features = self.causes.filters, self._features
        since = lags + filters.step
        shares = decay(np.maximum(since - width, 0), filters.memories) - decay(
            since, filters.memories
        )
        pulses = np.zeros((len(lags), *features.filtered.shape[1:]))
        pulses[:, :, channels] = shares[..., None] * size
        return self._against(features, [_moved(features, pulse) for pulse in pulses])

    def to_levels(self, channels: Array, levels: Array, duration: float) -> Array:
        """Return the same for `levels [K, channels]` that last so long, against the usual value."""
        features, filters = self._features, self.causes.filters
        left = decay(np.array([duration]), filters.memories).T * features.filtered[..., channels]
        gained = 1 - decay(np.array([duration]), filters.memories).T
        held = [
            _held(features, channels, left + gained * (own - filters.usual[channels]))
            for own in levels
        ]
        return self._against(_held(features, channels, left), held)

    def lasting_range(self, channel: int, memory: float) -> Array:
        """Return the lowest and highest level that a channel has kept for about so long."""
        filters = self.causes.filters
        place = np.argmin(
            np.abs(np.log((filters.memories + filters.step) / (memory + filters.step)))
        )
        seen = self._some(_SHARE_TIMES).filtered[:, place, channel]
        return np.asarray(filters.usual[channel] + np.quantile(seen, _RANGE))

    def _against(self, reference: Features, others: list[Features]) -> Array:
        """Return the mean and deviation of how far each of `others` lies above, on average."""
        basis, surface = self.response.basis, self.response.basis.surface
        first, found = basis(reference).mean(axis=0), []
        within = surface.mean_covariance(reference, reference)
        for features in others:
            change = basis(features).mean(axis=0) - first
            prior = surface.mean_covariance(features, features) + within
            prior -= 2 * surface.mean_covariance(features, reference)
            unseen = max(prior - np.sum(change[basis.num_lines :] ** 2), 0.0)
            # As in a prediction, what the centres miss counts only beyond the data.
            missed = basis.unexplained(features)
            unseen *= np.sum(np.maximum(missed - self.response.blur, 0)) / (missed.sum() + 1e-12)
            variance = row_squares(change[None] @ self.response.root)[0] + unseen
            found.append([change @ self.response.weights, np.sqrt(variance)])
        return np.array(found).T


def _moved(features: Features, change: Array) -> Features:
    return features._replace(filtered=features.filtered + change)


def _held(features: Features, channels: Array, level: Array | float) -> Features:
    filtered = features.filtered.copy()
    filtered[:, :, channels] = level
    return features._replace(filtered=filtered)
