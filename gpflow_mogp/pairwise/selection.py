"""Chooses each pair's strength by cross-validation, and keeps one failure from spoiling a batch."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..penalties import Penalty
from .covariance import OutputTerms, PairTerms, Terms
from .fits import PairFit
from .regression import regression_on
from .search import SearchOptions, Side, fit_path

NUM_FOLDS = 3
STRENGTHS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# A longer pair is scored one strength at a time, to bound the memory.
_MAX_BATCHED_ROWS = 200


class Output(NamedTuple):
    """An output fitted alone: on all rows and, if it is to be scored, without each fold."""

    whole: Side
    folds: Sequence[Side] = ()


Pair = tuple[Output, Output]


def fold_rows(num_rows: int, fold: int) -> Array:
    """Return the mask of a fold.

    A fold is a run of neighbours. Scattered rows are predicted well by their own neighbours, which
    hides what another output adds where the target has no data.
    """
    return np.asarray(np.arange(num_rows) * NUM_FOLDS // num_rows == fold)


def fit_pairs(
    pairs: Sequence[Pair], penalties: Sequence[Penalty], options: SearchOptions
) -> list[PairFit]:
    """Fit each pair under the one penalty, or under the best of several in rising strength."""
    try:
        if len(penalties) > 1:
            return _cross_validate(pairs, penalties, options)
        members = [[output.whole for output in pair] for pair in pairs]
        return [fit for (fit,) in fit_path(members, penalties, options)]
    except Exception as error:
        if len(pairs) > 1:
            return [fit for pair in pairs for fit in fit_pairs([pair], penalties, options)]
        loss = sum(output.whole.alone.loss for output in pairs[0])
        return [PairFit(None, loss, math.nan, False, f"{type(error).__name__}: {error}")]


def _fold_of(side: int, split: int) -> int:
    # Two targets give up different folds, or neither could inform the other where it is scored.
    return (split + side) % NUM_FOLDS


def _training_sides(pair: Pair, split: int) -> list[Side]:
    return [
        output.folds[_fold_of(side, split)] if output.folds else output.whole
        for side, output in enumerate(pair)
    ]


def _cross_validate(
    pairs: Sequence[Pair], penalties: Sequence[Penalty], options: SearchOptions
) -> list[PairFit]:
    members = []
    for pair in pairs:
        members += [[output.whole for output in pair]]
        members += [_training_sides(pair, split) for split in range(NUM_FOLDS)]
    paths, fits = iter(fit_path(members, penalties, options)), []
    for pair in pairs:
        path = next(paths)
        errors = [_held_out_errors(pair, split, next(paths)) for split in range(NUM_FOLDS)]
        best = choose_step(np.concatenate(errors, axis=1))
        if best is None:
            loss = sum(output.whole.alone.loss for output in pair)
            fits.append(replace(path[0], point=None, loss=loss, strength=math.inf))
        else:
            fits.append(path[best])
    return fits


def _held_out_errors(pair: Pair, split: int, path: Sequence[PairFit]) -> Array:
    """Return the squared errors `[steps + 1, rows]` along a path, and then without a link."""
    sides, parts = _training_sides(pair, split), []
    linked = np.array([fit.point for fit in path if fit.point is not None])
    at_once = len(path) if sum(len(side.series.y) for side in sides) <= _MAX_BATCHED_ROWS else 1

    def squared_errors(members: list[list[Side]], terms: Terms, position: int, fold: int) -> Array:
        series = members[0][position].series
        held = fold_rows(len(series.y), fold)
        regression = regression_on([[one.series for one in member] for member in members])
        x = np.tile(series.x[held], (len(members), 1, 1))
        return np.asarray((regression.predict(terms, x, position)[0] - series.y[held]) ** 2)

    for position, (output, side) in enumerate(zip(pair, sides, strict=True)):
        if not output.folds:
            continue
        fold = _fold_of(position, split)
        alone = squared_errors([[side]], OutputTerms(side.alone.point[None]), 0, fold)
        errors = np.tile(alone, (len(path) + 1, 1))
        for start in range(0, len(linked), at_once):
            points = linked[start : start + at_once]
            errors[start : start + len(points)] = squared_errors(
                [sides] * len(points), PairTerms(points), position, fold
            )
        parts.append(errors)
    return np.concatenate(parts, axis=1)


def choose_step(errors: Array) -> int | None:
    """Return the step with the least error; None unless it beats no link by a standard error.

    :param errors: `[steps + 1, rows]`, of which the last are those without a link.
    """
    best = int(np.argmin(errors[:-1].mean(axis=1)))
    gains = errors[-1] - errors[best]
    if len(gains) > 1 and gains.mean() > gains.std(ddof=1) / math.sqrt(len(gains)):
        return best
    return None
