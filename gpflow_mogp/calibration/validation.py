"""Scores a fit on cells that were hidden from it, and corrects the width of its intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import stats

from .._types import Array
from ..mixture.recipes import extent
from ..numerics.clock import Clock
from ..numerics.family import Values
from .activity import NUM_FEATURES, Activity
from .holdout import label_stretches

# Errors within a stretch go together, so evidence is counted in stretches. These many of them
# weigh as much as the model's own spread, as the factor that all outputs have in common, and as
# the doubt that a factor below one holds for an output.
_TRUST_IN_MODEL, _TRUST_IN_COMMON, _DOUBT = 4.0, 60.0, 30.0
_SLOPE_PRIOR = 0.4  # the deviation of the slope of the log spread on a log activity
_LEVEL, _HIGHEST_LEVEL = 0.95, 0.98  # a higher quantile would hang on a cell or two
_REACH = float(stats.norm.ppf(0.5 + _LEVEL / 2))
_WIDEST_SWING = np.log(5.0)
_LEAST_SPREAD = 0.25
_PARTS = 5  # of the hidden stretches; each is scored with the widths that the others set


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
    x: Array  # [H, D]

    @classmethod
    def of(
        cls,
        values: Values,
        folds: Sequence[Array],
        moments: Array,
        rest: Values | None = None,
        cycle: Clock | None = None,
        offset: Array | float = 0.0,
    ) -> "Hidden":
        """Return the cells of masks `[N]`, given their `moments [2, H]` as new observations.

        :param rest: the values less their steps and profiles, whose activity is what counts.
        :param offset: `[N]`, what the values and the means are less.
        """
        parts, rest = [], rest or values
        values = values._replace(y=values.y + offset)
        mean = moments[0] + np.concatenate([(offset * np.ones(len(f)))[f] for f in folds])
        for number, fold in enumerate(folds):
            known, (x, output, y, noise) = values.take(~fold), values.take(fold)
            stretch = label_stretches(values, fold) * len(folds) + number
            lively = Activity(rest.take(~fold), values.output.max() + 1, cycle)
            guess = known.interpolate(x, output)
            parts.append((output, stretch, y, noise, guess, lively.features(x, output), x))
        output, stretch, y, noise, *others = map(np.concatenate, zip(*parts, strict=True))
        return cls(output, stretch, y, mean, np.sqrt(moments[1] + noise), *others)

    def take(self, which: Array) -> "Hidden | None":
        """Return those that a mask selects, if there are any."""
        parts = (getattr(self, field.name)[which] for field in fields(self))
        return Hidden(*parts) if which.any() else None


@dataclass(frozen=True)
class Validation:
    """Per output `[P]`: how the hidden cells were filled, with errors in the user's units."""

    counts: Array
    error: Array
    interpolation_error: Array
    coverage: Array
    """Of 95% intervals, each as wide as the other hidden stretches would have it."""
    spread: Array
    """The factor on the model's predictive deviation, at the usual activity."""
    slopes: Array
    """`[F]`, of the logarithm of that factor on the features of `Activity`."""
    step: float = 0.0
    """On one input, the distance beyond the data over which a factor below one fades."""
    cycle: Clock | None = None
    """The one that `Activity` is given."""

    def swing(self, activity: Array) -> Array:
        """Return the further factor on the deviation of cells with these features `[M, F]`."""
        return _swing(activity, self.slopes)


def gaussian_crps(error: Array, deviation: Array) -> Array:
    """Return the continuous ranked probability score of each Gaussian prediction."""
    z = error / deviation
    score = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    return np.asarray(deviation * score)


def _swing(activity: Array, slopes: Array) -> Array:
    logs = activity[:, : len(slopes)] @ slopes  # an earlier release knew fewer features
    return np.asarray(np.exp(np.clip(logs, -_WIDEST_SWING, _WIDEST_SWING)))


def _few_values_factor(counts: Array) -> Array:
    """Return how much wider Student's interval from so many values is than the normal one."""
    free = np.maximum(counts - 1, 1)
    return np.asarray(stats.t.ppf(0.5 + _LEVEL / 2, free) / _REACH * np.sqrt(1 + 2 / free))


def _slopes(activity: Array, score: Array, weights: Array) -> Array:
    """Regress the log of the errors' size on activity, as for Laplace errors, which are robust."""
    design = np.column_stack([activity, np.ones(len(score))])
    prior = np.diag(np.r_[np.full(NUM_FEATURES, _SLOPE_PRIOR**-2), 1e-6])
    information = (design.T * weights) @ design + prior
    found = np.r_[np.zeros(NUM_FEATURES), np.log(score.mean() + 1e-9)]
    for _ in range(12):
        excess = np.minimum(score / np.exp(design @ found), 8.0) - 1
        found += np.linalg.solve(information, design.T @ (weights * excess) - prior @ found)
    # Slopes that chance could give would only add noise to the widths.
    evidence = found[:-1] @ np.linalg.solve(np.linalg.inv(information)[:-1, :-1], found[:-1])
    free = np.count_nonzero(activity.any(axis=0))
    return np.asarray(found[:-1] * max(1 - (free + 1) / (evidence + 1e-9), 0))


def _widths(hidden: Hidden, score: Array, own: Array, width: int) -> tuple[Array, Array]:
    """Return the factors `[P]` and the slopes that give some of the hidden cells their level."""
    if not own.any():
        return np.ones(width), np.zeros(NUM_FEATURES)
    output, activity, score = hidden.output[own], hidden.activity[own], score[own]
    _, stretch, lengths = np.unique(hidden.stretch[own], return_inverse=True, return_counts=True)
    weights = lengths[stretch] ** -0.5
    slopes = _slopes(activity, score, weights)
    score = score / _swing(activity, slopes)
    # A quantile of few values is low on average; this is the conformal correction.
    level = min(_LEVEL * (1 + 1 / weights.sum()), _HIGHEST_LEVEL)
    squares = np.minimum(score, 2 * np.quantile(score, level)) ** 2 + 1e-12
    cells, count = (
        np.bincount(output, minlength=width),
        np.bincount(output, 1 / lengths[stretch], width),
    )
    ratio = np.bincount(output, squares, width) / np.maximum(cells, 1) / squares.mean()
    relative = np.sqrt((count * ratio + _TRUST_IN_COMMON) / (count + _TRUST_IN_COMMON))
    # The quantile is what counts, and the root mean square is the steadier.
    by_quantile = np.quantile(score / relative[output], level) / _REACH
    common = max(np.sqrt(by_quantile * np.sqrt(squares.mean())), _LEAST_SPREAD)
    spread = relative * common ** (len(lengths) / (len(lengths) + _TRUST_IN_MODEL))
    # That others are well predicted is no reason to narrow an output with few stretches of its own.
    return np.maximum(spread, spread ** (count / (count + _DOUBT))), slopes


def validate(
    hidden: Hidden | None,
    values: Values,
    num_outputs: int,
    to_user: Callable[[Array, Array], Array],
    least: float = 0.0,
    kinds: Array | None = None,
) -> Validation:
    """Return the scores of the hidden cells, and the widths that they call for.

    :param values: all that the final fit has seen.
    :param to_user: undoes the scaling, given outputs and their values.
    :param least: the smallest factor to allow.
    :param kinds: `[P]`, labels of outputs that have all parameters in common, and so their widths.
    """
    sizes = np.bincount(values.output, minlength=num_outputs)
    kind = np.arange(num_outputs) if kinds is None else kinds
    few = _few_values_factor(np.bincount(kind, sizes)[kind])
    step = extent(values)[0] if values.x.shape[1] == 1 else 0.0
    if hidden is None:
        nothing = np.full(num_outputs, np.nan)
        return Validation(0 * sizes, nothing, nothing, nothing, few, np.zeros(NUM_FEATURES), step)
    output, part = hidden.output, np.unique(hidden.stretch, return_inverse=True)[1] % _PARTS
    score = np.abs(hidden.y - hidden.mean) / hidden.deviation
    inside, counts = np.zeros(len(score)), np.bincount(output, minlength=num_outputs)

    def widths(own: Array) -> tuple[Array, Array]:
        spread, slopes = _widths(replace(hidden, output=kind[output]), score, own, num_outputs)
        return spread[kind], slopes

    for number in range(_PARTS):
        spread, slopes = widths(part != number)
        reach = _REACH * (np.maximum(spread, least) * few)[output] * _swing(hidden.activity, slopes)
        inside[part == number] = (score <= reach)[part == number]
    spread, slopes = widths(part >= 0)

    def average(terms: Array) -> Array:
        return np.asarray(
            np.bincount(output, terms, num_outputs) / np.where(counts, counts, np.nan)
        )

    y, *guesses = (to_user(output, own) for own in (hidden.y, hidden.mean, hidden.interpolated))
    ours, lines = (np.sqrt(average((y - guess) ** 2)) for guess in guesses)
    return Validation(
        counts, ours, lines, average(inside), np.maximum(spread, least) * few, slopes, step
    )
