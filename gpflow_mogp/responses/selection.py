"""Finds the drivers that an output answers to at all, so that the others can do it no harm.

Two slow series are always correlated by chance. So the test is on what neither's own past explains:
the output and the functions of each driver are whitened by the output's curves in time.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from .._types import Array
from .causes import Causes
from .remainder import Remainder, fit_evenly
from .response import Series
from .surface import Features

# The logarithm of a Bayes factor. Few useless drivers reach it, and most of those are very slow.
_LEAST_EVIDENCE = 5.0
_PER_VALUE = 0.003  # on top; in a long series, any flaw of the curves would reach a fixed bar
# So does four times the mean of the same driver's, moved round by these shares of its record.
_SHIFTS, _OVER_SHIFTED, _BEYOND_CHANCE = (0.19, 0.38, 0.59, 0.81), 4.0, 200.0
_SIZES = 4.0 ** np.arange(-1, 12)  # of an effect, in squared standard errors; each is as likely
_MOST_ROUNDS = 3
_RIDGE = 1e-6  # on columns of length one
_LEAST_LINK, _LINK_ERRORS = 0.15, 5.0  # a correlation of changes, also in its standard errors


def select_drivers(causes: Causes, series: Series, remainder: Remainder) -> Array:
    """Return the channels of the drivers that matter, alone or beside others, and of their kin.

    :param remainder: where the output's curves start.
    """
    (time, y, known), drivers = series, causes.drivers
    trial, kin, chosen = _Trial(causes, series), _kin(causes), np.zeros(len(drivers), bool)
    for _ in range(_MOST_ROUNDS):
        given = _channels(drivers, chosen)
        remainder = fit_evenly(remainder, time, y - trial.explained(remainder, given), known)
        new = [
            not known_to_act and trial.acts(remainder, given, own)
            for own, known_to_act in zip(drivers, chosen, strict=True)
        ]
        chosen |= np.any(kin[new], axis=0)
        if chosen.all() or not any(new):
            break
    return _channels(drivers, chosen)


def _channels(drivers: list[Array], chosen: Array) -> Array:
    return np.concatenate([np.zeros(0, int), *(drivers[d] for d in np.flatnonzero(chosen))])


def _kin(causes: Causes) -> Array:
    """Return which drivers `[D, D]` change together, directly or through a third.

    Rain and warmth melt snow together, though the test may see the work of only one of them.
    """
    changes = np.diff(causes.filters.values, axis=0)
    changes /= np.linalg.norm(changes, axis=0) + 1e-100
    least = max(_LEAST_LINK, _LINK_ERRORS / np.sqrt(max(len(changes), 1)))
    members = np.array([np.isin(range(changes.shape[1]), own) for own in causes.drivers])
    linked = members @ (np.abs(changes.T @ changes) > least) @ members.T | np.eye(
        len(members), dtype=bool
    )
    return np.asarray(linked @ linked)


class _Trial:
    """Regressions of one output on simple functions of the drivers."""

    def __init__(self, causes: Causes, series: Series) -> None:
        self._causes, self._series = causes, series
        sample = self._smoothed(causes.filters(series.time[:: len(series.time) // 2**15 + 1]))
        self._centre, self._scale = sample.mean(axis=0), sample.std(axis=0) + 1e-100

    def _smoothed(self, filtered: Array) -> Array:
        """Return the filters, and then each two and three neighbours among them in a row.

        Filters in a row are sums of the same filters side by side. They suit a smooth output.
        """
        memories, parts = (
            self._causes.filters.memories[1:, None],
            [filtered[:, :1], filtered[:, 1:]],
        )
        for apart in range(1, min(len(memories), 3)):
            longer, shorter = memories[apart:], memories[:-apart]
            parts.append(
                (longer * parts[-1][:, 1:] - shorter * parts[-1][:, :-1]) / (longer - shorter)
            )
        return np.asarray(np.concatenate(parts, axis=1)[..., :-1])

    def _given(self, channels: Array, features: Features) -> Array:
        """Return a constant, the seasons, and some channels' filters with their sizes."""
        memories = features.filtered.shape[1]
        lines = (features.filtered[..., channels] - self._centre[:memories, channels]).reshape(
            len(features.calendar), -1
        )
        return np.column_stack(
            [np.ones(len(lines)), features.calendar[:, :-1], lines, np.abs(lines)]
        )

    def _columns(self, given: Array, tried: Array, features: Features) -> Array:
        """Return the given columns, the tried channels' products with the others, and by filter:
        the channels, their sizes, and their products with the seasons."""
        standard = (self._smoothed(features.filtered) - self._centre) / self._scale
        own, others = standard[..., tried], np.delete(standard[:, 0], tried, axis=1)
        seasonal = [own * wave[:, None, None] for wave in features.calendar[:, :-1].T]
        parts = (
            own[:, 0, :, None] * others[:, None],
            np.stack([own, np.abs(own), *seasonal], axis=2),
        )
        return np.hstack([self._given(given, features), *(p.reshape(len(own), -1) for p in parts)])

    def _products(self, remainder: Remainder, columns: "partial[Array]") -> tuple[Array, Array]:
        """Return those of the whitened values and of columns of length one, and the lengths."""
        products = remainder.products(
            *self._series, map(columns, self._causes.chunks(self._series.time))
        )[0]
        lengths = np.sqrt(np.r_[1.0, products.diagonal()[1:]]) + 1e-100
        return products / np.outer(lengths, lengths), lengths[1:]

    def explained(self, remainder: Remainder, given: Array) -> Array:
        """Return the regression `[N]` on the seasons and on some channels."""
        columns = partial(self._given, given)
        products, lengths = self._products(remainder, columns)
        weights = np.linalg.solve(products[1:, 1:] + _RIDGE * np.eye(len(lengths)), products[1:, 0])
        chunks = self._causes.chunks(self._series.time)
        return np.concatenate([columns(own) @ (weights / lengths) for own in chunks])

    def acts(self, remainder: Remainder, given: Array, tried: Array) -> bool:
        """Whether the evidence for some channels is clear, and beyond what they get at wrong times.

        Where a few curves whiten the output poorly, any series of the same kind gets much.
        """
        evidence, filters = self.evidence(remainder, given, tried), self._causes.filters
        evidence -= _LEAST_EVIDENCE + _PER_VALUE * len(self._series.y)
        if not 0 < evidence < _BEYOND_CHANCE:
            return evidence > 0
        by_chance = []
        for share in _SHIFTS:
            values = filters.values.copy()
            values[:, tried] = np.roll(values[:, tried], int(share * len(values)), axis=0)
            shifted = replace(self._causes, filters=replace(filters, values=values))
            by_chance.append(_Trial(shifted, self._series).evidence(remainder, given, tried))
        return bool(evidence > _OVER_SHIFTED * np.mean(by_chance))

    def evidence(self, remainder: Remainder, given: Array, tried: Array) -> float:
        """Return the log Bayes factor of some channels, beside the seasons and the given ones."""
        products = self._products(remainder, partial(self._columns, given, tried))[0]
        (filters, width), waves = self._scale.shape, 2 * len(self._causes.periods)
        memories = len(self._causes.filters.memories)
        known = np.arange(1, 2 + waves + 2 * memories * len(given))
        among = products[np.ix_(known, known)] + _RIDGE * np.eye(len(known))
        products -= products[:, known] @ np.linalg.solve(among, products[known])
        paired, rest = np.split(
            np.arange(known[-1] + 1, len(products)), [len(tried) * (width - len(tried))]
        )
        by_filter = rest.reshape(filters, 2 + waves, len(tried))
        sets = [paired, by_filter[:memories, 0], *by_filter]
        return float(
            logsumexp([_log_factor(products, own.ravel()) for own in sets]) - np.log(len(sets))
        )


def _log_factor(products: Array, own: Array) -> float:
    """Return the log Bayes factor of some columns; the values are column zero."""
    sizes, directions = np.linalg.eigh(products[np.ix_(own, own)])
    spreads, pulls = 1 + np.outer(_SIZES, sizes.clip(0)), (products[0, own] @ directions) ** 2
    gains = np.sum(_SIZES[:, None] * pulls / spreads - np.log(spreads), axis=1) / 2
    return float(logsumexp(gains) - np.log(len(gains)))
