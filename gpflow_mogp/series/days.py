"""An output's values day by day, and the days that are unlike the others of their kind."""

import numpy as np
import scipy.fft
from scipy import ndimage

from .._types import Array
from ..numerics.clock import WEEK
from ..numerics.grid import by_label

NEGLIGIBLE = 1e-6  # of a standardised output
_FILLS = 4
_LIKE_DAYS = 7  # whose median is the usual course, so a change that lasts for four is not odd
# Ratios of square distances from a usual course: for a day to count less, and to change its kind.
_ODD, _UNLIKE = 9.0, 4.0
_LEAST_SHOWN = 1 / 3  # of the difference between two kinds, at the hours that a day has values for


class Days:
    """One output's mean in each slot of the table's weeks, as `[days, slots]`."""

    def __init__(self, cell: Array, y: Array, shape: tuple[int, int]) -> None:
        counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
        self.seen = counts > 0
        self._means = np.bincount(cell, y, counts.size).reshape(shape) / np.maximum(counts, 1)
        # A slot in which no day has a value is not missing.
        self.shares = self.seen.sum(axis=1) / np.count_nonzero(self.seen.any(axis=0))

    def harmonics(self, kind: Array, by_weekday: Array) -> Array:
        """Return those of each day `[days, H]`. Gaps follow the usual course of their `kind`.

        :param by_weekday: the kinds without holidays, which are not to lower their week's mean.
        """
        seen, means = self.seen, self._means
        members, place = np.eye(kind.max() + 1)[kind].T, np.arange(seen.size)
        course, counts = np.zeros((len(members), seen.shape[1])), np.maximum(members @ seen, 1)
        observed = np.flatnonzero(seen)
        span = slice(observed[0], observed[-1] + 1)
        # A short table has no kinds of day, whose levels only a whole week's mean leaves alone.
        window = seen.shape[1] * (WEEK if np.ptp(observed) > 1.5 * WEEK * seen.shape[1] else 1)
        plain = len(observed) > np.ptp(observed) and np.array_equal(kind, by_weekday)
        for _ in range(1 if plain else _FILLS):
            filled = course[kind].ravel()
            filled[span] += np.interp(place[span], observed, (means - course[kind])[seen])
            ordinary = filled + (course[by_weekday] - course[kind]).ravel()
            filled[span] -= _running_mean(ordinary[span], window)
            filled = filled.reshape(seen.shape)
            course += members @ ((filled - course[kind]) * seen) / counts
        # Days at the ends are only partly there.
        outside = ((place < span.start) | (place >= span.stop)).reshape(seen.shape)
        return np.asarray(scipy.fft.rfft(np.where(outside, course[kind], filled), axis=1))


def _running_mean(series: Array, window: int) -> Array:
    """Return the mean over a window around each slot; near the ends, the line that it is on."""
    sums = np.cumsum(np.r_[0.0, series])
    means = (sums[window:] - sums[:-window]) / window
    reach, middles = min(window, len(means) - 1), np.arange(len(means)) + (window - 1) / 2
    first, last = np.array([means[reach] - means[0], means[-1] - means[-1 - reach]]) / reach
    ends = means[0] - first * middles[0], means[-1] + last * middles[0]
    at = np.r_[0, middles, len(series) - 1]
    return np.interp(np.arange(len(series)), at, np.r_[ends[0], means, ends[1]])


def day_to_day_variance(harmonics: Array, shares: Array, kind: Array) -> Array:
    """Return each harmonic's variance `[H]` from one day of a kind to the next."""
    order = np.argsort(kind, kind="stable")
    order = order[shares[order] > 0]
    weights = (np.diff(kind[order]) == 0) * np.minimum(shares[order][1:], shares[order][:-1])
    changes = np.abs(np.diff(harmonics[order], axis=0)) ** 2
    variance = weights @ changes / (2 * weights @ weights + 1e-300)
    return np.asarray(variance + NEGLIGIBLE**2 * (1 + np.mean(np.abs(harmonics) ** 2)))


def _usual(rows: Array) -> Array:
    """Return for each row the median of those nearest to it."""
    size = min(_LIKE_DAYS, len(rows))
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(rows, size, axis=0))
    medians = (windows[..., size // 2] + windows[..., (size - 1) // 2]) / 2
    return np.asarray(medians[(np.arange(len(rows)) - size // 2).clip(0, len(medians) - 1)])


def ordinariness(harmonics: Array, shares: Array, kind: Array) -> Array:
    """Return weights `[days]` that are one, but next to nothing for very odd days."""
    weights = np.ones(len(kind))
    for _, own in by_label(np.where(shares > 0, kind, -1)):
        parts = harmonics[own].view(float)
        squares = np.sum((parts - _usual(parts)) ** 2, axis=1) + NEGLIGIBLE**2
        nearby = ndimage.median_filter(squares, 2 * _LIKE_DAYS + 1, mode="mirror")
        weights[own] = np.minimum(_ODD * np.maximum(nearby, np.median(squares)) / squares, 1) ** 2
    return weights


def with_holidays(tables: list[Days], kind: Array) -> Array:
    """Return the kinds `[days]`, changed for days that clearly run as another kind does."""
    if not kind.any():
        return kind
    day = np.arange(len(kind))
    # Per kind and day, summed over the outputs in units of each one's usual misfit.
    misfit, shown, whole = np.zeros((3, kind.max() + 1, len(kind)))
    usual = np.zeros(len(kind))
    for days in tables:
        like = [np.flatnonzero((kind == k) & (days.shares > 0)) for k in range(len(misfit))]
        if not all(map(len, like)):
            continue
        rows = scipy.fft.irfft(days.harmonics(kind, kind), days.seen.shape[1], axis=1)
        courses = np.array(
            [_usual(rows[own])[np.searchsorted(own, day).clip(max=len(own) - 1)] for own in like]
        )
        squares = np.sum((rows - courses) ** 2 * days.seen, axis=2)
        some = days.shares > 0
        unit = np.median(squares[kind, day][some] / days.shares[some]) + NEGLIGIBLE**2
        contrast = (courses - courses[kind, day]) ** 2 / unit
        misfit += squares / unit
        shown += np.sum(contrast * days.seen, axis=2)
        whole += some * (contrast @ days.seen.any(axis=0))
        usual += days.shares
    others = np.where(shown > _LEAST_SHOWN * whole, misfit, np.inf)
    clear = misfit[kind, day] > _UNLIKE * np.maximum(others.min(axis=0), usual)
    return np.where(clear, others.argmin(axis=0), kind)
