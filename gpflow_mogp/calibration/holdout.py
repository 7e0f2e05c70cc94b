"""Cuts every output into stretches as long as the table's own gaps, and deals them into folds."""

import numpy as np
from scipy.spatial import KDTree

from .._types import Array
from ..numerics.family import Values
from ..numerics.grid import by_label, distinct_inputs

NUM_FOLDS = 6
FOLD_SLACK = 4.0  # a fit that is only scored may stop sooner
_LONGEST_SHARE = 0.15  # of an output, that one stretch may take
_LONGEST_MADE_UP = 100  # values, where the table has next to no gaps
# The share of the rows in which all outputs are hidden together. A table without gaps is there to
# predict at new inputs, where no other output helps.
TOGETHER, TOGETHER_IF_FULL = 0.15, 0.6
# A long table deals only some blocks of its rows, so that scoring costs the same at any length.
_DEALT_SHARE, _DEALT, _BLOCKS, _LEAST_BLOCK = 0.3, (12_000, 30_000), 24, 150
_LEAST_HIDDEN, _MOST_IN_A_PAIR = 4, 0.6


def _rows(x: Array) -> Array:
    """Number the distinct inputs so that neighbours get close numbers, in any dimension."""
    inputs, row = distinct_inputs(x)
    return row if x.shape[1] == 1 else np.argsort(KDTree(inputs, leafsize=1).indices)[row]


def _gap_lengths(rows: list[Array], total: int) -> Array:
    """Return the lengths of the outputs' gaps, each in its output's own steps."""
    steps = [np.diff(np.r_[-1, own, total]) for own in rows]
    lengths = np.concatenate([own // max(np.median(own), 1) - 1 for own in steps])
    return np.asarray(lengths[lengths > 0], int)


def _deal(count: int, lengths: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the fold of each of so many places, and a number in [0, 1) for its stretch."""
    drawn = np.minimum(rng.choice(lengths, count), max(int(_LONGEST_SHARE * count), 1))
    stretch = np.searchsorted(np.cumsum(drawn), np.arange(count), "right")
    turns = np.argsort(rng.random((stretch[-1] // NUM_FOLDS + 1, min(NUM_FOLDS, stretch[-1] + 1))))
    return turns.ravel()[stretch], rng.random(stretch[-1] + 1)[stretch]


def hide(values: Values, count: int, rng: np.random.Generator) -> list[Array]:
    """Return up to `count` disjoint masks `[N]`, each of about a sixth of every output."""
    row, outputs = _rows(values.x), [own for _, own in by_label(values.output)]
    places = [np.unique(row[own], return_inverse=True) for own in outputs]
    total, size = int(row.max()) + 1, len(row)
    lengths = _gap_lengths([own for own, _ in places], total)
    if full := lengths.sum() < 0.01 * size:
        longest = np.clip(total / (10 if values.x.shape[1] == 1 else 100), 2, _LONGEST_MADE_UP)
        lengths = np.geomspace(1, longest, 100, endpoint=False).astype(int)
    shared, chance = _deal(total, lengths, rng)
    share = np.clip(_DEALT_SHARE * size, *_DEALT) / size
    period = max(total / _BLOCKS, min(_LEAST_BLOCK / share, total))
    dealt = (row / period + rng.random()) % 1 < share
    fold = np.full(size, -1)
    for own, (rows, place) in zip(outputs, places, strict=True):
        # Folds are fitted in pairs, so of one or two values one is never hidden.
        alone: Array = _deal(len(rows), lengths, rng)[0] - (len(rows) <= 2)
        together = chance[rows] < (TOGETHER_IF_FULL if full else TOGETHER)
        found = np.where(dealt[own], np.where(together, shared[rows], alone)[place], -1)
        # A rare output could be passed over, or lose nearly all that it has to the first two folds.
        fair = np.any(found == 0) and np.isin(found, [0, 1]).mean() < _MOST_IN_A_PAIR
        fold[own] = found if fair and len(rows) > 2 * NUM_FOLDS else alone[place]
    folds = [fold == number for number in range(count) if np.any(fold == number)]
    return folds if np.sum(folds) >= _LEAST_HIDDEN else []


def label_stretches(values: Values, hidden: Array) -> Array:
    """Return labels that an output's hidden values share unless one that was kept lies between."""
    order = np.lexsort((_rows(values.x), values.output))
    labels = np.empty(len(order), int)
    labels[order] = np.cumsum(~hidden[order]) + values.output[order]
    return np.asarray(labels[hidden])
