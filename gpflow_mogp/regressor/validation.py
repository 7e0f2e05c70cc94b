"""Scores a fit on cells that were hidden from it, and corrects the width of its intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from .._types import Array
from ..numerics.activity import Activity
from ..numerics.family import Values
from ..tables.transforms import OutputScale
from .holdout import interpolate, label_stretches
from .scaling import Scaling

_LEVEL = 0.95
_REACH = float(norm.ppf(0.5 + _LEVEL / 2))
# Errors within a stretch go together, so evidence is counted in stretches. These many of them
# weigh as much as the model's own spread, and as the factor that all outputs have in common.
_TRUST_IN_MODEL, _TRUST_IN_COMMON = 4.0, 40.0
_SLOPE_PRIOR = 0.2  # the deviation of the slope of the log spread on a log activity
_WIDEST_SWING = np.log(5.0)


@dataclass(frozen=True)
class Candidate:
    """How one kernel did. Both scores are better when lower."""

    name: str
    crps: float
    """The continuous ranked probability score on the hidden cells, in standard deviations."""
    aic: float
    """The training loss plus the number of parameters, which is half of Akaike's criterion."""
    seconds: float
    failure: str = ""


@dataclass(frozen=True)
class Hidden:
    """Cells `[H]` that were hidden, in the model's units, with what was predicted for them."""

    output: Array
    stretch: Array
    """Labels the cells that lie side by side in one output."""
    y: Array
    mean: Array
    deviation: Array
    interpolated: Array
    activity: Array  # [H, F]

    @classmethod
    def of(cls, values: Values, folds: Sequence[Array], moments: Array) -> "Hidden":
        """Return the cells of masks `[N]`, given their `moments [2, H]` as new observations."""
        parts = []
        for number, fold in enumerate(folds):
            known, (x, output, y, noise) = values.take(~fold), values.take(fold)
            stretch = label_stretches(values, fold) * len(folds) + number
            activity = Activity(known, values.output.max() + 1).features(x, output)
            parts.append((output, stretch, y, noise, interpolate(known, x, output), activity))
        output, stretch, y, noise, *rest = map(np.concatenate, zip(*parts, strict=True))
        return cls(output, stretch, y, moments[0], np.sqrt(moments[1] + noise), *rest)


@dataclass(frozen=True)
class Validation:
    """Per output `[P]`: how the hidden cells were filled, with errors in the user's units."""

    counts: Array
    error: Array
    interpolation_error: Array
    coverage: Array
    """Of 95% intervals, after the correction."""
    spread: Array
    """The factor on the model's predictive deviation, at the usual activity."""
    slopes: Array
    """`[F]`, of the logarithm of that factor on the features of `Activity`."""

    def swing(self, activity: Array) -> Array:
        """Return the further factor on the deviation of cells with these features `[M, F]`."""
        return _swing(activity, self.slopes)


def _swing(activity: Array, slopes: Array) -> Array:
    return np.asarray(np.exp(np.clip(activity @ slopes, -_WIDEST_SWING, _WIDEST_SWING)))


def _slopes(hidden: Hidden, score: Array) -> Array:
    """Regress the log of the errors' size on activity, as for Laplace errors, which are robust."""
    _, stretch, lengths = np.unique(hidden.stretch, return_inverse=True, return_counts=True)
    weights = lengths[stretch] ** -0.5
    design = np.column_stack([hidden.activity, np.ones(len(score))])
    prior = np.diag(np.r_[np.full(design.shape[1] - 1, _SLOPE_PRIOR**-2), 1e-6])
    information = (design.T * weights) @ design + prior
    found = np.r_[np.zeros(design.shape[1] - 1), np.log(score.mean() + 1e-9)]
    for _ in range(12):
        excess = np.minimum(score / np.exp(design @ found), 8.0) - 1
        found += np.linalg.solve(information, design.T @ (weights * excess) - prior @ found)
    # Slopes that chance could give would only add noise to the widths.
    evidence = found[:-1] @ np.linalg.solve(np.linalg.inv(information)[:-1, :-1], found[:-1])
    return np.asarray(found[:-1] * max(1 - 4 / (evidence + 1e-9), 0))


def _spread(hidden: Hidden, score: Array, num_outputs: int) -> Array:
    def measured(own: Array) -> tuple[float, int]:
        """Return the log of the factor that gives the level, and the number of stretches."""
        count = len(np.unique(hidden.stretch[own]))
        # A quantile of few values is low on average; this is the conformal correction.
        level = min(_LEVEL * (1 + 1 / own.sum()), 1.0)
        return float(np.log(max(np.quantile(score[own], level) / _REACH, 0.25))), count

    common, count = measured(np.ones(len(score), bool))
    logs = np.full(num_outputs, common * count / (count + _TRUST_IN_MODEL))
    for p in np.unique(hidden.output):
        own, count = measured(hidden.output == p)
        logs[p] += (own - logs[p]) * count / (count + _TRUST_IN_COMMON)
    return np.asarray(np.exp(logs))


def validate(hidden: Hidden | None, scaling: Scaling, least: float = 0.0) -> Validation | None:
    """Return the scores of the hidden cells, or None if there are none.

    :param least: the smallest factor to allow.
    """
    if hidden is None or not len(hidden.y):
        return None
    output, width = hidden.output, scaling.num_model_outputs
    score = np.abs(hidden.y - hidden.mean) / hidden.deviation
    slopes = _slopes(hidden, score)
    score /= _swing(hidden.activity, slopes)
    spread = np.maximum(_spread(hidden, score, width), least)
    inside, own = score <= _REACH * spread[output], output < len(scaling.outputs)
    counts = np.bincount(output[own], minlength=len(scaling.outputs))
    y, mean, interpolated = (
        scaling.per_output(OutputScale.inverse, output[own], values[own])
        for values in (hidden.y, hidden.mean, hidden.interpolated)
    )

    def average(values: Array) -> Array:
        sums = np.bincount(output[own], values, len(counts))
        return np.asarray(sums / np.where(counts, counts, np.nan))

    errors = (np.sqrt(average((y - guess) ** 2)) for guess in (mean, interpolated))
    return Validation(counts, next(errors), next(errors), average(inside[own]), spread, slopes)
