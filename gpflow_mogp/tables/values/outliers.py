"""Finds readings that cannot be right, before they can spoil a scale or a fit.

A value is wild if it stands far apart from the rest of its output, or from its neighbours, and a
wide gap parts it from the largest ordinary values. Heavy tails thin out gradually and have no such
gap. It is kept all the same if another output is disturbed at that place too, or if it is one of
a run that varies as the series does, which is a new level.
"""

import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..._types import Array, DataWarning
from ..._warnings import user_level
from ...numerics.grid import by_label
from ..cells import Cells
from .markers import marked_alike
from .neighbours import nearest_others

_LEAST_VALUES, _LEAST_DISTINCT, _NEIGHBOURS = 12, 5, 6
# In units of the 90% quantile of an output's distances from its neighbours, which is 1.6σ.
_WILD, _DISTURBED = 12.0, 3.0
_GAP_RATIO = 3.0
_SUPPORT = 0.1  # the share of a value's own score that another output must show
_WITNESS_REACH = 2.01  # how near that must be, in the steps of the output in doubt
_RUN_AT_AN_END, RUN = 3, 5  # values that make a new level
_LIKE_CHANGES = (0.1, 5.0)  # the size of its changes, over that of the series' own
_LONGER_PAUSE = 2  # than the longest that the series has made
_MARKER = re.compile(r"-?(9{2,}(\.9+)?|9\.9+e\+\d+|(6{3,}|7{3,}|8{3,})|3276[78]|65535|1e\+\d+)")
_LEAST_MARKER = 99

Caused: TypeAlias = Callable[[Array], Array]


def looks_like_a_marker(value: float) -> bool:
    """Whether it is one that loggers use for a gap, such as -999."""
    return bool(_MARKER.fullmatch(f"{value:.6g}"))


def _is_wide_for_logs(low: float, inner: float, outer: float) -> bool:
    """Whether a gap above amounts, which are often skewed, is wide on a compressed scale too."""
    return low < 0 or bool(outer**0.25 - inner**0.25 > 0.8 * (inner**0.25 - low**0.25))


def _far_off(y: Array) -> Array:
    """Return a mask of the values beyond a wide gap in their sorted order."""
    wild = np.zeros(len(y), bool)
    for _ in range(2):  # markers at one end widen the range that the other end is judged by
        for sign in (-1, 1):
            wild |= sign * y > _last_ordinary(sign * y[~wild], sign, len(y))
    return wild


def _last_ordinary(y: Array, sign: int, total: int) -> float:
    levels, counts = np.unique(y, return_counts=True)
    if len(levels) <= _LEAST_DISTINCT:
        return np.inf
    beyond, low = len(y) - np.cumsum(counts), levels[len(levels) // 20]
    for at in range(_LEAST_DISTINCT - 1, len(levels) - 1)[-max(total // 20, 4) :]:
        inner, outer = levels[at : at + 2]
        if inner <= low:
            continue
        gap, repeats = (outer - inner) / (inner - low), counts[at + 1]
        if gap < 0.1:
            continue
        few_levels = len(levels) - at <= 4
        if looks_like_a_marker(sign * outer) and few_levels and (gap > 1 or repeats > 2):
            return float(inner)
        if few_levels and repeats > 2 and gap > (1.5 if sign < 0 else 3) and beyond[at] < total / 2:
            return float(inner)
        rare = beyond[at] <= max(total // 20, 1)
        if rare and gap > 5 and (sign < 0 or _is_wide_for_logs(low, inner, outer)):
            return float(inner)
    return np.inf


def _runs(mask: Array) -> Array:
    """Return the start and the stop `[K, 2]` of each run of true values."""
    return np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2)


def _is_a_pause(earlier: Array, run: Array) -> bool:
    """Whether a series that mostly stands still, as a price does, may do so for this last run."""
    changes = np.diff(earlier)
    free = (earlier[1:] > earlier.min()) & (earlier[1:] < earlier.max())  # unlike dry days' rain
    still = (changes == 0) & free
    if still.sum() <= free.sum() / 2 or looks_like_a_marker(run[0]) or run[0] in earlier:
        return False
    # Below an amount's range lie a logger's codes. Only a meter goes back to zero.
    coded = earlier.min() >= 0 and (run[0] < 0 or (run[0] == 0 and changes.min() < 0))
    return bool(not coded and len(run) <= _LONGER_PAUSE * np.diff(_runs(still)).max())


def _new_levels(time: Array, y: Array, far: Array) -> Array:
    """Return which of the far-off values of a series persist, and vary as the others do."""
    order, found = np.argsort(time, kind="stable"), np.zeros(len(y), bool)
    y, far = y[order], far[order]
    usual, level = np.abs(np.diff(y[~far])), np.median(y[~far]) * (y[~far].min() > 0)
    for start, stop in _runs(far):
        if stop - start >= (_RUN_AT_AN_END if start == 0 or stop == len(y) else RUN):
            changes = np.abs(np.diff(y[start:stop]))
            # Amounts vary in proportion to their level.
            gain = abs(np.median(y[start:stop])) / level if level else 1.0
            least, most = (
                np.multiply(_LIKE_CHANGES, [min(gain, 1), max(gain / 2, 1)]) * usual.mean()
            )
            moves = np.mean(changes > 0) >= np.mean(usual > 0) / 2
            pauses = stop == len(y) and _is_a_pause(y[:start], y[start:])
            varies = pauses or (moves and least < changes.mean())
            found[order[start:stop]] = varies and changes.mean() < most
    return found


def _departures(x: Array, y: Array, usable: Array) -> tuple[Array, Array]:
    """Return each value's score against its neighbours, and whether those agree together."""
    rest = np.flatnonzero(usable)
    near = np.sort(y[rest][nearest_others(x[rest], _NEIGHBOURS, np.arange(len(rest)))], axis=1)
    distance = np.abs(y - np.median(y[rest]))
    distance[rest] = np.abs(y[rest] - near[:, 2:4].mean(axis=1))
    moving = distance[rest][distance[rest] > 0]
    unit = np.quantile(moving, 0.9, method="lower") if len(moving) >= _LEAST_VALUES else np.inf
    lone = np.zeros(len(y), bool)
    lone[rest] = distance[rest] > 6 * (near[:, -2] - near[:, 1])
    return distance / unit, lone


def _spikes(score: Array, lone: Array, usable: Array) -> Array:
    ordered = np.sort(score[usable])[::-1]
    most = max(len(ordered) // 20, 1)
    apart = (ordered[:most] > _GAP_RATIO * ordered[1 : most + 1]) & (ordered[:most] > _WILD)
    least = ordered[:most][apart].min(initial=np.inf)
    return np.asarray(lone & (score >= min(least, max(40 * ordered[most // 5], _WILD))))


def _screen(x: Array, y: Array) -> tuple[Array, Array]:
    """Return which values of one output are wild, and the score of each."""
    if len(y) < _LEAST_VALUES:
        return np.zeros(len(y), bool), np.zeros(len(y))
    far = _far_off(y)
    if np.sum(~far) <= _NEIGHBOURS:
        return far, np.where(far, np.inf, 0.0)
    if x.shape[1] == 1 and far.any():
        far &= ~_new_levels(x[:, 0], y, far)
    score, lone = _departures(x, y, ~far)
    spikes = _spikes(score, lone, ~far)
    if spikes.any() and y[~far].min() >= 0:
        # Amounts such as rain are jumpy where they are large, so their roots must agree.
        spikes &= _departures(x, np.abs(y) ** 0.5, ~far)[0] > _WILD / 2
    return far | spikes, score


def find_markers(cells: Cells, in_units: bool = False) -> Array:
    """Return a mask of the observed cells that are wild, and that look like a logger's code."""
    codes = [
        value
        for value in np.unique(cells.y[np.abs(cells.y) >= _LEAST_MARKER])
        if looks_like_a_marker(value)
    ]
    if not codes:
        return np.zeros(len(cells), bool)
    wild = find_outliers(cells, np.ones(cells.output.max() + 1, bool), None, in_units)
    return np.asarray(np.isin(cells.y, codes) & wild)


def find_outliers(
    cells: Cells, screened: Array, caused: Caused | None = None, in_units: bool = False
) -> Array:
    """Return a mask of the wild ones among observed cells.

    :param screened: `[P]`, the outputs to look at.
    :param caused: says at which inputs `[N, D]` something happened that may explain any value.
    :param in_units: whether the inputs are a time and a unit. Only a value of the same row can
        then bear another out: among many units, some wild values are near each other by chance.
    """
    cells, reach = (cells.end_to_end(), 0.0) if in_units else (cells, _WITNESS_REACH)
    wild, score = np.zeros(len(cells), bool), np.zeros(len(cells))
    outputs = {p: own for p, own in by_label(cells.output) if screened[p]}
    for own in outputs.values():
        wild[own], score[own] = _screen(cells.x[own], cells.y[own])
    disturbed = cells.take(score > _DISTURBED), score[score > _DISTURBED]
    for own in [own for own in outputs.values() if wild[own].any()]:
        suspects = np.flatnonzero(wild[own])
        wild[own[suspects]] = ~_shared(cells.take(own), suspects, score[own], *disturbed, reach)
    if caused is not None and wild.any():
        codes = np.array([looks_like_a_marker(value) for value in cells.y[wild]])
        wild[wild] = codes | ~caused(cells.x[wild])
    wild |= marked_alike(cells, wild, screened)
    # A value whose own error bar owns up to the distance is weighed by that bar.
    return np.asarray(wild & (cells.y_std < np.abs(cells.y) / 20 + 1e-300))


def screen_again(
    cells: Cells,
    wild: Cells,
    new: Cells,
    screened: Array,
    caused: Caused | None = None,
    in_units: bool = False,
) -> tuple[Cells, Array, Array]:
    """Return all cells, which of them are wild in the light of the new ones, and which are news.

    Earlier cells keep their verdict, unless new ones right beside them show a level to last or not.
    """
    joined, sizes = Cells.join([cells, wild, new]), [len(cells), len(wild), len(new)]
    was_wild, is_new = np.repeat([[False, True, False], [False, False, True]], sizes, axis=1)
    open_, seen = is_new.copy(), joined.end_to_end() if in_units else joined
    for _, own in by_label(seen.output) if seen.x.shape[1] == 1 else []:
        own = own[np.argsort(seen.x[own, 0], kind="stable")]
        open_[own] = ndimage.maximum_filter1d(is_new[own], 2 * RUN - 1)
    is_wild = np.where(open_, find_outliers(joined, screened, caused, in_units), was_wild)
    return joined, is_wild, is_new | (is_wild != was_wild)


def _shared(
    own: Cells, suspects: Array, score: Array, others: Cells, strength: Array, steps: float
) -> Array:
    """Return whether another output is disturbed nearby, by a value that is not the same code."""
    scale = own.x.std(axis=0) + 1e-300
    near = own.x[nearest_others(own.x, 2, suspects)]
    reach = np.linalg.norm((near - own.x[suspects, None]) / scale, axis=2).min(axis=1)
    shared = np.zeros(len(suspects), bool)
    for value, which in zip(*_by_value(own.y[suspects]), strict=True):
        if looks_like_a_marker(value):
            continue
        # Zero in every column for long is a machine at rest, and not a logger's code.
        at_rest = value == 0 and len(which) > len(own) / 10
        witness = (others.output != own.output[0]) & ((others.y != value) | at_rest)
        witness &= strength > _SUPPORT * score[suspects[which]].min()
        witness[witness] = [not looks_like_a_marker(y) for y in others.y[witness]]
        if witness.any():
            distance = KDTree(others.x[witness] / scale).query(own.x[suspects[which]] / scale)[0]
            shared[which] = np.mean(distance <= steps * np.median(reach[which])) >= 0.5
    return shared


def _by_value(y: Array) -> tuple[list[float], list[Array]]:
    values, label = np.unique(y, return_inverse=True)
    return values.tolist(), [own for _, own in by_label(label)]


def warn_about_outliers(wild: Cells, outputs: Sequence[Hashable]) -> None:
    """Give one warning that names the outputs, values and counts."""
    parts = []
    for p, own in by_label(wild.output):
        values, counts = np.unique(wild.y[own], return_counts=True)
        order = np.argsort(-counts, kind="stable")[:4]
        shown = [f"{values[k]:g}" + f" ({counts[k]} times)" * int(counts[k] > 1) for k in order]
        more = f" and {len(values) - 4} more" * (len(values) > 4)
        parts.append(f"{outputs[p]!r} has {', '.join(shown)}{more}")
    values, counts = np.unique(wild.y, return_counts=True)
    repeated = ", ".join(f"{value:.10g}" for value in values[counts > 1][:4])
    more = f"; and {len(parts) - 8} more" * (len(parts) > 8)
    advice = f" If those that repeat mark gaps, pass na_values=[{repeated}] to have them filled."
    if parts:
        warnings.warn(
            f"Gave no weight to {len(wild)} implausible value{'s' * (len(wild) > 1)}: "
            f"{'; '.join(parts[:8])}{more}. outliers_ lists those of "
            f"the fit, and outliers='keep' uses them all.{advice * bool(repeated)}",
            DataWarning,
            stacklevel=user_level(),
        )
