"""Hides training cells in the shapes of the table's real gaps, to compare candidates on."""

import numpy as np
from scipy.spatial import KDTree

from .._types import Array
from .scaling import Problem

_HIDDEN_SHARE = 0.2
_MOST_HIDDEN_OF_AN_OUTPUT = 0.35
_MAX_OUTPUTS = 40
_MAX_CELLS = 2000


def input_ranks(problem: Problem) -> Array:
    """Number each row's input so that neighbours get close numbers, in any dimension."""
    inputs, place = np.unique(problem.X[:, :-1], axis=0, return_inverse=True)
    if problem.input_dim > 1:
        return np.asarray(np.argsort(KDTree(inputs, leafsize=1).indices)[place.ravel()])
    return np.asarray(place.ravel())


def comparison_sample(problem: Problem, rng: np.random.Generator) -> Problem:
    """Return few enough cells to fit every candidate exactly, with whole rows kept together."""
    outputs, counts = np.unique(problem.index, return_counts=True)
    if len(outputs) > _MAX_OUTPUTS:
        kept = np.sort(rng.choice(outputs, _MAX_OUTPUTS, replace=False, p=counts / counts.sum()))
        problem = problem.take(np.isin(problem.index, kept))
        X = np.column_stack([problem.X[:, :-1], np.searchsorted(kept, problem.index)])
        problem = Problem(X.astype(problem.X.dtype), problem.Y, problem.known_variance, len(kept))
    if len(problem) <= _MAX_CELLS:
        return problem
    place = np.unique(problem.X[:, :-1], axis=0, return_inverse=True)[1].ravel()
    luck = rng.random(place.max() + 1)[place] + 1e-9 * rng.random(len(problem))
    if np.bincount(place).max() > 2 * _MAX_OUTPUTS:  # replicates, which would fill the sample
        luck = rng.random(len(problem))
    # A short output keeps its rows, since it is the one that has most to gain from the others.
    luck *= np.minimum(np.bincount(problem.index)[problem.index] / (_MAX_CELLS / 20), 1) ** 4
    return problem.take(np.sort(np.argsort(luck)[:_MAX_CELLS]))


def hide_like_gaps(problem: Problem, rng: np.random.Generator) -> Array:
    """Return a mask of about a fifth of the rows.

    The table's pattern of gaps is laid over it again, moved along the inputs and, every other
    time, onto other outputs. A table without gaps is used to predict at new inputs, so it loses
    whole rows at its end and here and there, and a stretch of each output.
    """
    place, column = input_ranks(problem), np.unique(problem.index, return_inverse=True)[1]
    seen = np.zeros((place.max() + 1, column.max() + 1), bool)
    seen[place, column] = True
    hidden = np.zeros_like(seen)
    limit = np.floor(_MOST_HIDDEN_OF_AN_OUTPUT * seen.sum(axis=0))
    if not seen.all():
        for turn in range(12):
            pattern = np.roll(~seen, rng.integers(len(seen)), axis=0)
            pattern = rng.permutation(pattern, axis=1) if turn % 2 else pattern
            if hidden.sum() < _HIDDEN_SHARE * seen.sum():
                _add(hidden, pattern & seen, limit, rng)
    if hidden.sum() < _HIDDEN_SHARE / 2 * seen.sum():
        rows = np.arange(len(seen))[:, None]
        starts = rng.integers(len(seen), size=seen.shape[1])
        stretches = (rows - starts) % len(seen) < 0.1 * len(seen)
        whole_rows = (rows >= 0.95 * len(seen)) | (rng.random(rows.shape) < 0.05)
        _add(hidden, (stretches | whole_rows) & seen, limit, rng)
    return np.asarray(hidden[place, column])


def _add(hidden: Array, wanted: Array, limit: Array, rng: np.random.Generator) -> None:
    """Hide the wanted cells of each output, from a random place on, until it reaches its limit."""
    start = rng.integers(len(hidden))
    fresh = np.roll(wanted & ~hidden, -start, axis=0)
    hidden |= np.roll(
        fresh & (np.cumsum(fresh, axis=0) <= limit - hidden.sum(axis=0)), start, axis=0
    )


def hide_stretches(seen: Array, rng: np.random.Generator) -> Array:
    """Return about a twentieth of the cells of a long table `[T, P]`, shaped like its own gaps.

    They lie in a few dozen blocks of rows, so that scoring them costs the same at any length.
    """
    rows, width = seen.shape
    block = np.arange(rows) // int(np.clip(rows // 16, 1, 256))
    pattern = seen & np.roll(~seen, rng.integers(rows // 4, 3 * rows // 4 + 1), axis=0)
    # An output with next to no gaps gets stretches of 2 to 100 rows.
    for p in np.flatnonzero(pattern.sum(axis=0) < 0.01 * seen.sum(axis=0)):
        longest = min(101, max(rows / 20, 3))
        lengths = np.exp(rng.uniform(np.log(2), np.log(longest), rows // 20 + 1)).astype(int)
        for length in lengths[np.cumsum(lengths) - lengths < rows / 20]:
            start = rng.integers(rows)
            pattern[start : start + length, p] = seen[start : start + length, p]
    share = np.bincount(block, pattern.sum(axis=1)) / seen.sum()
    order = rng.permutation(len(share))
    chosen = order[np.cumsum(share[order]) - share[order] < 0.05][: max(600 // width, 24)]
    hidden = np.zeros_like(seen)
    _add(hidden, pattern & np.isin(block, chosen)[:, None], seen.sum(axis=0) // 5, rng)
    return hidden


def label_stretches(hidden: Array, seen: Array) -> Array:
    """Return labels `[T, P]` that hidden cells share unless a value that was kept lies between."""
    kept = np.cumsum(seen & ~hidden, axis=0)
    return np.asarray(kept * hidden.shape[1] + np.arange(hidden.shape[1]))
