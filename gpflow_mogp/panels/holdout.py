"""Hides the ends of units and stretches in their middles, and says what else might fill them."""

import numpy as np

from .._types import Array
from ..calibration.activity import NUM_FEATURES
from ..calibration.holdout import NUM_FOLDS, TOGETHER, TOGETHER_IF_FULL
from ..calibration.validation import Hidden
from ..numerics.family import Values
from .model import runs

_END_SHARES = (0.1, 0.5)  # of a unit's rows
_LONGEST_SHARE = 0.2  # of a series, that one stretch may take
_STAGES = 24  # of the time, whose means stand for the shared curve before there is one
_FURTHEST = 2.5  # in deviations; a level or a time beyond this counts as this


def ranks(labels: Array, is_new: Array) -> tuple[Array, Array]:
    """Return how many new items precede each in its run of labels, and how many that has."""
    edges, total = runs(labels), np.cumsum(is_new)
    first = total[edges[:-1]]
    sizes = np.diff(edges)
    return total - np.repeat(first, sizes), np.repeat(total[edges[1:] - 1] - first + 1, sizes)


def hide(values: Values, rng: np.random.Generator) -> tuple[list[Array], Array]:
    """Return masks `[N]` of values in order, and that of all units' ends.

    Each fold has the ends of some units, and stretches of the others.
    """
    time, unit = values.x[:, 0], np.unique(values.x[:, -1], return_inverse=True)[1]
    count, width = unit.max() + 1, values.output.max() + 1
    row, rows = ranks(unit, np.r_[True, np.diff(time) != 0])
    series = unit * width + values.output
    order, (place, size) = np.argsort(series, kind="stable"), np.zeros((2, len(row)), int)
    place[order], size[order] = ranks(series[order], np.ones(len(row), bool))
    steps = np.diff(row[order])[np.diff(series[order]) == 0]
    gaps = steps // max(np.median(steps), 1) - 1 if len(steps) else steps
    lengths = gaps[gaps > 0].astype(int)
    if full := lengths.sum() < 0.01 * len(row):
        lengths = np.geomspace(1, max(_LONGEST_SHARE * np.median(size), 2), 50).astype(int)
    together = (rng.random(count) < (TOGETHER_IF_FULL if full else TOGETHER))[unit]
    label = np.where(together, unit * width, series)
    place, size = np.where(together, row, place), np.where(together, rows, size)
    length = (
        rng.choice(lengths, count * width)[label].clip(1, 1 + _LONGEST_SHARE * size).astype(int)
    )
    middle = (place // length + rng.integers(NUM_FOLDS, size=count * width)[label]) % NUM_FOLDS
    ended = (rng.permutation(count) % NUM_FOLDS)[unit]
    is_end = row >= np.maximum(np.floor(rows * (1 - rng.uniform(*_END_SHARES, count))[unit]), 1)
    folds = [np.where(ended == k, is_end, middle == k) for k in range(NUM_FOLDS)]
    # Folds are fitted in pairs, and no pair may take all that an output has.
    for pair in zip(folds[::2], folds[1::2], strict=True):
        left = np.bincount(values.output, ~(pair[0] | pair[1]), width)[values.output] > 1
        for fold in pair:
            fold &= left
    return [fold for fold in folds if fold.any()], is_end


def stages_of(time: Array) -> Array:
    """Return labels that part times into stages of like counts."""
    return np.searchsorted(np.unique(np.quantile(time, np.arange(1, _STAGES) / _STAGES)), time)


def beyond(known: Array, x: Array) -> Array:
    """Return how far `[M]` each input lies outside the span of its unit's known inputs."""
    units = [own[:, -1].astype(int) for own in (known, x)]
    first, last = np.full((2, max(own.max(initial=0) for own in units) + 1), np.inf)
    np.minimum.at(first, units[0], known[:, 0])
    np.minimum.at(last, units[0], -known[:, 0])
    return np.asarray(np.maximum(first[units[1]] - x[:, 0], x[:, 0] + last[units[1]]).clip(0))


def features(x: Array, moments: Array) -> Array:
    """Return what the size of an error may follow: liveliness, the level, and the time."""
    found = np.zeros((len(x), NUM_FEATURES))
    found[:, :2] = moments[2:].T
    found[:, 2], found[:, 3] = (own.clip(-_FURTHEST, _FURTHEST) for own in (moments[0], x[:, 0]))
    return found


def hidden_cells(values: Values, folds: list[Array], moments: list[Array]) -> tuple[Hidden, Array]:
    """Return the folds' cells given their `PanelPosterior.moments`, and which of them are ends."""
    series = values.x[:, -1] * (values.output.max() + 1) + values.output
    order, parts = np.argsort(series, kind="stable"), []
    for number, (fold, own) in enumerate(zip(folds, moments, strict=True)):
        stretch, guess = np.zeros((2, len(order)))
        stretch[order] = np.cumsum(~fold[order] | np.r_[True, np.diff(series[order]) != 0])
        guess[order] = _interpolated(values.take(order), series[order], ~fold[order])
        x, output, y, noise = values.take(fold)
        stretch = (stretch[fold] * len(folds) + number).astype(int)
        found = own[0], np.sqrt(own[1] + noise), guess[fold], features(x, own), x
        parts.append((output, stretch, y, *found, beyond(values.x[~fold], x) > 0))
    *fields, ends = map(np.concatenate, zip(*parts, strict=True))
    return Hidden(*fields), ends


def _interpolated(values: Values, series: Array, kept: Array) -> Array:
    """Return straight lines through each series' kept values, level beyond them, or else zero."""
    places, time, y = np.arange(len(kept)), values.x[:, 0], values.y
    before = np.maximum.accumulate(np.where(kept, places, 0))
    after = np.minimum.accumulate(np.where(kept, places, len(kept) - 1)[::-1])[::-1]
    has_before, has_after = (kept[at] & (series[at] == series) for at in (before, after))
    before, after = np.where(has_before, before, after), np.where(has_after, after, before)
    along = (time - time[before]) / np.where(
        time[after] > time[before], time[after] - time[before], np.inf
    )
    return np.where(has_before | has_after, y[before] + along * (y[after] - y[before]), 0.0)
