"""Scores a fit on cells that were hidden from it, and corrects the width of its intervals."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from .._types import Array
from ..tables.transforms import OutputScale
from .scaling import Scaling

_LEVEL = 0.95
_REACH = float(norm.ppf(0.5 + _LEVEL / 2))
# Errors within a stretch go together, so evidence is counted in stretches. These many of them
# weigh as much as the model's own spread, and as the factor that all outputs have in common.
_TRUST_IN_MODEL, _TRUST_IN_COMMON = 4.0, 40.0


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


@dataclass(frozen=True)
class Validation:
    """Per output `[P]`: how the hidden cells were filled, with errors in the user's units."""

    counts: Array
    error: Array
    interpolation_error: Array
    coverage: Array
    """Of 95% intervals, after `spread`."""
    spread: Array
    """The factor on the model's predictive deviation."""


def _spread(hidden: Hidden, num_outputs: int) -> Array:
    score = np.abs(hidden.y - hidden.mean) / hidden.deviation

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
    return np.exp(logs)


def validate(hidden: Hidden, scaling: Scaling) -> Validation | None:
    """Return the scores of the hidden cells, or None if there are none."""
    if not len(hidden.y):
        return None
    output, width = hidden.output, len(scaling.outputs)
    spread, counts = _spread(hidden, width), np.bincount(output, minlength=width)
    y, mean, interpolated = (
        scaling.per_output(OutputScale.inverse, output, values)
        for values in (hidden.y, hidden.mean, hidden.interpolated)
    )

    def average(values: Array) -> Array:
        return np.asarray(np.bincount(output, values, width) / np.where(counts, counts, np.nan))

    inside = np.abs(hidden.y - hidden.mean) <= _REACH * spread[output] * hidden.deviation
    errors = (np.sqrt(average((y - guess) ** 2)) for guess in (mean, interpolated))
    return Validation(counts, next(errors), next(errors), average(inside), spread)
