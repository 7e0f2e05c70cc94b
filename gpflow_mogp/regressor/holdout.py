"""Hides training cells in the shapes of a table's own gaps, and at its ends."""

import numpy as np
from scipy.spatial import KDTree

from .._types import Array
from ..numerics.family import Values
from ..numerics.grid import by_label, distinct_inputs

_HIDDEN_SHARE = 0.15
_MOST_HIDDEN_OF_AN_OUTPUT = 0.3
_END_SHARE = 0.12
_PATCHES = 200
_LEAST_HIDDEN = 4


def _rows(x: Array) -> Array:
    """Number the distinct inputs so that neighbours get close numbers, in any dimension."""
    inputs, row = distinct_inputs(x)
    return row if x.shape[1] == 1 else np.argsort(KDTree(inputs, leafsize=1).indices)[row]


def _as_table(values: Values) -> tuple[Array, tuple[Array, Array]]:
    """Return the mask `[T, P]` of the cells that have a value, and each value's cell."""
    row, column = _rows(values.x), np.unique(values.output, return_inverse=True)[1]
    seen = np.zeros((row.max() + 1, column.max() + 1), bool)
    seen[row, column] = True
    return seen, (row, column)


def hide_in_folds(values: Values, count: int, rng: np.random.Generator) -> list[Array]:
    """Return masks `[N]` of a small table's values, each of about a sixth of them."""
    seen, cells = _as_table(values)
    return [fold[cells] for fold in _folds(seen, count, values.x.shape[1] == 1, rng)]


def worth_scoring(folds: list[Array]) -> list[Array]:
    """Return the folds that hide something, or none if together they hide too little."""
    return [fold for fold in folds if fold.any()] if np.sum(folds) >= _LEAST_HIDDEN else []


def hide_on_grid(values: Values, rng: np.random.Generator) -> Array:
    """Return `hide_stretches` as a mask `[N]` of the values."""
    seen, cells = _as_table(values)
    return np.asarray(hide_stretches(seen, rng)[cells])


def hide_patches(values: Values, rng: np.random.Generator) -> Array:
    """Return a mask `[N]` of at most a twentieth of many values, in patches of one output each."""
    order, hidden = np.lexsort((_rows(values.x), values.output)), np.zeros(len(values.y), bool)
    longest = np.clip(np.median(np.unique(values.output, return_counts=True)[1]) / 100, 2, 200)
    lengths = np.exp(rng.uniform(0, np.log(longest), _PATCHES)).astype(int)
    for length in lengths[np.cumsum(lengths) <= len(order) / 20]:
        hidden[order[rng.integers(len(order)) :][:length]] = True
    counts = np.bincount(values.output)
    return np.asarray(hidden & (2 * np.bincount(values.output, hidden) < counts)[values.output])


def _folds(seen: Array, count: int, ordered: bool, rng: np.random.Generator) -> list[Array]:
    """Return masks `[T, P]` of about a sixth of the cells each, which seldom overlap.

    The table's pattern of gaps is laid over it again, moved along the rows and onto other outputs.
    An output that stops early stops earlier still. A table without gaps is there to predict at new
    inputs, so it loses whole rows, here and there and, if they are `ordered` in time, at its end.
    """
    (rows, width), folds = seen.shape, []
    used, limit = np.zeros_like(seen), np.floor(_MOST_HIDDEN_OF_AN_OUTPUT * seen.sum(axis=0))
    place, full = np.arange(rows)[:, None], seen.mean() > 0.995
    for number in range(count):
        hidden = np.zeros_like(seen)
        if ordered and number == 0:
            hidden |= _ends(seen, limit, full, rng)
        for turn in range(0 if full else 12):
            pattern = np.roll(~seen, rng.integers(rows), axis=0)
            if hidden.sum() < _HIDDEN_SHARE * seen.sum():
                pattern = rng.permutation(pattern, axis=1) if turn % 2 else pattern
                _add(hidden, pattern & seen & ~used, limit, rng)
        if hidden.sum() < _HIDDEN_SHARE * 2 / 3 * seen.sum():
            stretches = (place - rng.integers(rows, size=width)) % rows < 0.08 * rows * ordered
            whole_rows = rng.random(place.shape) < (0.06 if ordered else 0.18)
            _add(hidden, (stretches | whole_rows) & seen & ~used, limit, rng)
        used |= hidden
        folds.append(hidden)
    return folds


def _ends(seen: Array, limit: Array, full: bool, rng: np.random.Generator) -> Array:
    hidden = np.zeros_like(seen)
    for step in (-1, 1):
        flipped = seen[::step]
        lengths = np.argmax(flipped, axis=0)
        if step < 0:
            chosen = (lengths == 0) & (full | (rng.permutation(seen.shape[1]) % 4 == 3))
            lengths = np.where(chosen, np.ceil(_END_SHARE * len(seen)), lengths)
        room = np.minimum(lengths, limit - hidden.sum(axis=0))
        hidden |= (flipped & (np.cumsum(flipped, axis=0) <= room))[::step]
    return hidden


def interpolate(known: Values, x: Array, output: Array) -> Array:
    """Return what each output's own neighbours suggest: a straight line, or a weighted mean."""
    found = np.zeros(len(x))
    wanted = dict(by_label(output))
    for p, rows in by_label(known.output):
        if p not in wanted:
            continue
        own, asked = known.take(rows), wanted[p]
        if x.shape[1] == 1:
            order = np.argsort(own.x[:, 0])
            found[asked] = np.interp(x[asked, 0], own.x[order, 0], own.y[order])
        else:
            distance, near = KDTree(own.x).query(x[asked], range(1, min(len(own.y), 6) + 1))
            weights = (distance + 1e-9) ** -2
            found[asked] = np.sum(weights * own.y[near], axis=1) / weights.sum(axis=1)
    return found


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


def label_stretches(values: Values, hidden: Array) -> Array:
    """Return labels that an output's hidden values share unless one that was kept lies between."""
    order = np.lexsort((_rows(values.x), values.output))
    labels = np.empty(len(order), int)
    labels[order] = np.cumsum(~hidden[order]) + values.output[order]
    return np.asarray(labels[hidden])
