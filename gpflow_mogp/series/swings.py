"""How far a series' level moves within a few values. Running medians keep spikes out of it."""

import numpy as np
from scipy import ndimage

from .._types import Array

REACH = 8  # values
_GAP = 3.0  # usual spacings
_APART, _SUDDEN = 1.2, 0.4  # a swing's size over the next largest, and the share that one jump has


class Swings:
    """For values in order of time. Across a gap, the level is taken to go on as usual."""

    def __init__(self, time: Array, y: Array) -> None:
        apart, changes = np.diff(time), np.diff(y)
        self._spacings = apart / np.median(apart[apart > 0])
        self._jumps = np.where(self._spacings > _GAP, 0.0, changes - np.median(changes))
        self._over_gaps = np.abs(changes) * (self._spacings > _GAP)
        level = np.cumsum(np.r_[0.0, self._jumps])
        self._level = ndimage.median_filter(level, REACH - 3, mode="nearest")

    def _moves(self, lag: int) -> Array:
        lag = min(lag, len(self._level) // 2)
        moves = self._level[lag:] - self._level[:-lag]
        return np.asarray(np.abs(moves - np.median(moves)))

    def widest(self, rows: Array) -> Array:
        """Return the most that the level moves, in as long as steps before these rows may take."""
        lags = (REACH - 1 + self._spacings[rows - 1].round()).astype(int)
        distinct, place = np.unique(lags, return_inverse=True)
        return np.asarray(np.array([self._moves(lag).max() for lag in distinct])[place])

    def later(self, rows: Array) -> Array:
        """Return how far the level has moved a while after these rows; nothing near the end."""
        ahead = [self._level[row + 2 * REACH : row + 4 * REACH] - self._level[row] for row in rows]
        return np.array([np.median(own) if len(own) else 0.0 for own in ahead])

    def count_outstanding(self, most: int) -> int:
        """Return how many swings, up to `most`, are sudden and well above all others."""
        moves = self._moves(REACH)
        sudden = ndimage.maximum_filter1d(np.abs(self._jumps), REACH + 2, origin=-REACH // 2)
        count, peaks, least_jump = 0, moves.copy(), np.inf
        for number in range(most):
            at = int(peaks.argmax())
            peak, peaks[max(at - REACH, 0) : at + REACH + 1] = peaks[at], 0.0
            if not sudden[at] > _SUDDEN * peak > 0:
                break
            least_jump, following = min(least_jump, sudden[at]), peaks.max()
            if peak > _APART * following and least_jump > following / _APART:
                count = number + 1
        gaps = np.flatnonzero(self._over_gaps > moves.max())
        # Rounding the lengths down to powers of two spares most of the passes.
        lags = 2 ** np.log2(REACH + self._spacings[gaps]).astype(int)
        bars = {lag: self._moves(lag).max() for lag in np.unique(lags)}
        in_gaps = np.sum(self._over_gaps[gaps] > _APART * np.array([bars[lag] for lag in lags]))
        return int(min(count + in_gaps, most))
