"""Decides on each pair's link and strength, and keeps one failure from spoiling a batch."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..penalties import Penalty
from .fits import PairFit
from .regression import predict_at_points
from .search import SearchOptions, Side, fit_path, with_deviations

NUM_FOLDS = 3
STRENGTHS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# What a link adds to the log likelihood. Short smooth curves reach the first by chance in one pair
# of ten, so such a link must also predict better; the second they seldom reach.
_POSSIBLE_GAIN, _DECISIVE_GAIN = 3.0, 4.0


class Output(NamedTuple):
    """An output fitted alone: on all rows and, if it is to be scored, without each fold."""

    whole: Side
    folds: Sequence[Side] = ()


Pair = tuple[Output, Output]


def fold_rows(num_rows: int, fold: int) -> Array:
    """Return the mask of a fold. Folds interleave, so that each fit sees the whole range."""
    return np.asarray(np.arange(num_rows) % NUM_FOLDS == fold)


def fit_pairs(
    pairs: Sequence[Pair], penalties: Sequence[Penalty], options: SearchOptions
) -> list[PairFit]:
    """Fit each pair under the one penalty, or under the best of several in rising strength."""
    try:
        members = [[output.whole for output in pair] for pair in pairs]
        if len(penalties) > 1:
            fits = _cross_validate(pairs, penalties, options)
        else:
            fits = [fit for (fit,) in fit_path(members, penalties, options)]
        by_strength = {penalty.strength: penalty for penalty in penalties}
        return [
            fit if fit.point is None else with_deviations(member, fit, by_strength[fit.strength])
            for member, fit in zip(members, fits, strict=True)
        ]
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
    wholes = [[output.whole for output in pair] for pair in pairs]
    paths = fit_path(wholes, penalties, options, _POSSIBLE_GAIN)
    fits = [
        PairFit(None, sum(side.alone.loss for side in whole), math.inf, path[0].converged)
        for whole, path in zip(wholes, paths, strict=True)
    ]
    possible = [k for k, path in enumerate(paths) if path[0].point is not None]
    members = [_training_sides(pairs[k], split) for k in possible for split in range(NUM_FOLDS)]
    without_folds = iter(fit_path(members, penalties, options) if members else [])
    for k in possible:
        folds = [next(without_folds) for _ in range(NUM_FOLDS)]
        parts = [_held_out_errors(pairs[k], split, path) for split, path in enumerate(folds)]
        errors = np.concatenate(parts, axis=1)
        # A strength that cuts the link in a fold says nothing of the link under that strength.
        linked = min(sum(fit.point is not None for fit in path) for path in (paths[k], *folds))
        best = int(np.argmin(errors[: max(linked, 1)].mean(axis=1)))
        # A penalty also shrinks a true link, and the best of several wins partly by chance.
        best = best if _exceeds(errors[0] - errors[best], standard_errors=2) else 0
        if paths[k][0].gain > _DECISIVE_GAIN or _exceeds(errors[-1] - errors[best], 1):
            fits[k] = paths[k][best]
    return fits


def _held_out_errors(pair: Pair, split: int, path: Sequence[PairFit]) -> Array:
    """Return the squared errors `[steps + 1, rows]` along a path, and then without a link."""
    sides, parts = _training_sides(pair, split), []
    linked = np.array([fit.point for fit in path if fit.point is not None])
    for position, (series, alone) in enumerate(sides):
        if not pair[position].folds:
            continue
        held = fold_rows(len(series.y), _fold_of(position, split))
        x = series.x[held]
        means = predict_at_points([series], alone.point[None], alone.smoothness, x, 0)[0]
        means = np.tile(means, (len(path) + 1, 1))
        if len(linked):
            both = [side.series for side in sides]
            means[: len(linked)] = predict_at_points(both, linked, path[0].smoothness, x, position)[
                0
            ]
        parts.append((means - series.y[held]) ** 2)
    return np.concatenate(parts, axis=1)


def _exceeds(gains: Array, standard_errors: float) -> bool:
    """Return whether the mean gain is more than so many standard errors."""
    if len(gains) < 2:
        return False
    return bool(gains.mean() > standard_errors * gains.std(ddof=1) / math.sqrt(len(gains)))
