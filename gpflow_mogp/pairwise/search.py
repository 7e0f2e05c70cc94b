"""Fits a batch of standardised outputs alone, or a batch of pairs along a path of penalties."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..numerics.bfgs import Objective, minimize_batch
from ..penalties import Penalty
from .covariance import OutputTerms, PairPoint, PairTerms, UncorrelatedTerms, as_table
from .fits import OutputFit, PairFit
from .regression import ABSENT, BatchRegression, Series, regression_on
from .uncertainty import principal_deviations

# A cross-covariance that adds less than this to the log likelihood links nothing.
LEAST_LINK_GAIN = 0.01
_NOISE_BARRIER = 0.015
SMOOTHNESSES = (math.inf, 1.5, 0.5)
# A few rows seldom tell roughness from noise, so a rough kernel must gain this much likelihood.
_PRICE_OF_ROUGHNESS = 1.0


class SearchOptions(NamedTuple):
    """How hard to search."""

    max_iter: int = 500
    restarts: int = 0
    seed: int = 0
    smoothnesses: Sequence[float] = (math.inf,)


class Side(NamedTuple):
    """One output of a pair: its data and its independent fit."""

    series: Series
    alone: OutputFit


def fit_outputs(members: Sequence[Series], options: SearchOptions) -> list[OutputFit]:
    """Fit a GP to each series alone, with the likeliest of the smoothnesses."""
    regression = regression_on([[series] for series in members])
    limits = np.stack([output_limits(series.x) for series in members])
    starts = _with_restarts(np.stack([output_starts(series.x) for series in members]), options)
    owners, starts, smoothness = _runs(
        starts, [[[nu] for nu in options.smoothnesses]] * len(starts)
    )
    # One centred value says nothing about a scale, and a fit to it would claim certainty.
    informative = np.array([np.sum(series.known_variance < ABSENT) > 1 for series in members])

    def objective(points: Array, runs: Array) -> tuple[Array, Array]:
        losses, gradients = regression.loss(OutputTerms, points, owners[runs], smoothness[runs])
        barrier, slopes = _noise_barrier(points[:, 1:2])
        gradients[:, 1:2] += slopes
        return losses + barrier, gradients * informative[owners[runs], None]

    minima = minimize_batch(objective, starts, limits[owners], options.max_iter)
    best = _best_runs(minima.losses + _PRICE_OF_ROUGHNESS * np.isfinite(smoothness[:, 0]), owners)
    points, losses, converged, _ = minima.take(best)
    losses = losses - _noise_barrier(points[:, 1:2])[0]
    deviations = principal_deviations(objective, points, best)
    return [
        OutputFit(points[k], float(losses[k]), bool(converged[k]), float(nu), deviations[k])
        for k, nu in enumerate(smoothness[best, 0])
    ]


def fit_path(
    pairs: Sequence[Sequence[Side]],
    penalties: Sequence[Penalty],
    options: SearchOptions,
    least_gain: float = 0.0,
) -> list[list[PairFit]]:
    """Return each pair's fit under each penalty, which must come in rising strength.

    Zero is a local minimum that a gradient method only approaches. So the search starts away from
    it, and its result is compared with the independent fits, which are the fit at ξ₀ = 0. Each
    later penalty starts from the fit before it, and cannot link a pair that a weaker one did not.

    :param least_gain: what a link must add to the log likelihood.
    """
    regression = regression_on([[side.series for side in pair] for pair in pairs])
    limits = np.stack([pair_limits([side.series.x for side in pair]) for pair in pairs])
    alone = np.array([[side.alone.point for side in pair] for pair in pairs])
    unlinked_losses = np.array([sum(side.alone.loss for side in pair) for pair in pairs])
    # Each private latent is as smooth as its output, and the shared one as either.
    own = [[side.alone.smoothness for side in pair] for pair in pairs]
    choices = [[[*both, shared] for shared in sorted(set(both))] for both in own]
    members, starts, smoothness = _runs(_with_restarts(linked_starts(alone), options), choices)
    paths = [
        [PairFit(None, float(loss), penalty.strength) for penalty in penalties]
        for loss in unlinked_losses
    ]
    warm = None
    for step, penalty in enumerate(penalties):
        objective = _pair_objective(regression, penalty, members, smoothness)
        minima = minimize_batch(objective, starts, limits[members], options.max_iter, warm)
        best = _best_runs(minima.losses, members)
        minima, members, smoothness = minima.take(best), members[best], smoothness[best]
        point = PairPoint.of(minima.points)
        losses = minima.losses - _noise_barrier(point.private[..., 1])[0]
        # The shared latent may earn its penalty as a second component of one output alone.
        uncorrelated = regression.loss(UncorrelatedTerms, minima.points, members, smoothness)[0]
        unpenalised = losses - penalty.cost(np.exp(point.log_sharing))
        gains = np.minimum(unlinked_losses[members], uncorrelated) - unpenalised
        linked = (losses < unlinked_losses[members]) & (gains > max(least_gain, LEAST_LINK_GAIN))
        for k, member in enumerate(members):
            fit = replace(paths[member][step], converged=bool(minima.converged[k]))
            if linked[k]:
                fit = replace(fit, point=minima.points[k].copy(), smoothness=smoothness[k].copy())
                fit = replace(fit, loss=float(losses[k]), gain=float(gains[k]))
            paths[member][step] = fit
        members, smoothness = members[linked], smoothness[linked]
        starts, warm = minima.points[linked], minima.inverse_hessians[linked]
    return paths


def with_deviations(pair: Sequence[Side], fit: PairFit, penalty: Penalty) -> PairFit:
    """Return a linked fit under this penalty with the uncertainty of its point."""
    assert fit.point is not None
    regression, first = regression_on([[side.series for side in pair]]), np.zeros(1, int)
    objective = _pair_objective(regression, penalty, first, as_table(fit.smoothness, 1, 3))
    return replace(fit, deviations=principal_deviations(objective, fit.point[None], first)[0])


def _pair_objective(
    regression: BatchRegression, penalty: Penalty, owners: Array, smoothness: Array
) -> Objective:
    def objective(points: Array, runs: Array) -> tuple[Array, Array]:
        losses, gradients = regression.loss(PairTerms, points, owners[runs], smoothness[runs])
        point, by_point = PairPoint.of(points), PairPoint.of(gradients)
        sharing = np.exp(point.log_sharing)
        barrier, slopes = _noise_barrier(point.private[..., 1])
        by_point.log_sharing[...] += penalty.slope(sharing) * sharing
        by_point.private[..., 1] += slopes
        return losses + penalty.cost(sharing) + barrier, gradients

    return objective


def _noise_barrier(log_noise: Array) -> tuple[Array, Array]:
    """Return `P/2 · Σ log(1 + 0.015 / noise)`, and its slopes by the log noise variances `[B, P]`.

    On few rows the likelihood alone often leaves an output no noise, and that expert's false
    certainty rules the product. The barrier pulls no harder than one observation does, or two in
    a pair, whose further parameters absorb more noise. It guides the search, and is no part of the
    loss that is reported or that decides on a link.
    """
    ratios, weight = _NOISE_BARRIER * np.exp(-log_noise), log_noise.shape[1] / 2
    return weight * np.log1p(ratios).sum(axis=1), -weight * ratios / (1 + ratios)


def _runs(
    starts: Array, choices: Sequence[Sequence[Sequence[float]]]
) -> tuple[Array, Array, Array]:
    """Cross each member's starts `[B, S, size]` with its choices of smoothness.

    Return the member, the start and the smoothness of each run.
    """
    runs = [(b, start, nu) for b, own in enumerate(choices) for nu in own for start in starts[b]]
    owners, points, smoothness = map(np.array, zip(*runs, strict=True))
    return owners, points, smoothness


def _with_restarts(starts: Array, options: SearchOptions) -> Array:
    """Extend `starts [B, S, size]` by random steps away from them, the same for every member."""
    steps = np.random.default_rng(options.seed).standard_normal((options.restarts, starts.shape[2]))
    scattered = starts[:, np.arange(options.restarts) % starts.shape[1]] + steps
    return np.concatenate([starts, scattered], axis=1)


def _best_runs(losses: Array, owners: Array) -> Array:
    """Return the position of each owner's least loss."""
    order = np.lexsort([losses, owners])
    best = order[np.unique(owners[order], return_index=True)[1]]
    if not np.isfinite(losses[best]).all():
        raise np.linalg.LinAlgError("The likelihood is not finite at any starting point.")
    return np.asarray(best)


# For data of unit variance, the covariance can always be factorised within these limits.
_LOG_WEIGHT_LIMITS = (math.log(1e-3), math.log(1e2))
_LOG_NOISE_LIMITS = (math.log(1e-6), math.log(1e1))


def _log_gap_and_span(x: Array) -> tuple[Array, Array]:
    """Return the logarithms `[D]` of the typical gap between inputs and of their range."""
    gaps = [gap if gap.any() else np.ones(1) for gap in np.diff(np.sort(x, axis=0), axis=0).T]
    # Inputs that differ by rounding alone are the same point of a grid.
    gaps = [np.sort(gap[gap > 1e-9 * gap.sum()]) for gap in gaps]
    return np.log([gap[len(gap) // 2] for gap in gaps]), np.log([gap.sum() for gap in gaps])


def output_limits(x: Array) -> Array:
    """Return the lower and upper limit `[2, D+2]` of the point of an output with inputs `x`."""
    gap, span = _log_gap_and_span(x)
    lengthscales = [gap + math.log(0.25), span + math.log(100)]
    return np.column_stack([_LOG_WEIGHT_LIMITS, _LOG_NOISE_LIMITS, lengthscales])


def pair_limits(inputs: Sequence[Array]) -> Array:
    """Return the limits `[2, 4·D + 6]` of a pair's point, which include those of its outputs."""
    own = np.stack([output_limits(x) for x in inputs])
    widest = np.stack([own[:, 0].min(axis=0), own[:, 1].max(axis=0)])
    private = np.stack([widest, widest], axis=1)
    return PairPoint(private, widest[:, 0], np.array([-np.inf, np.inf]), private[..., 2:]).flat()


def output_starts(x: Array) -> Array:
    """Return points `[3, D+2]` with long, middling and short lengthscales."""
    gap, span = _log_gap_and_span(x)
    num_rows, input_dim = x.shape
    longest = span + math.log(0.3 * math.sqrt(input_dim))
    shortest = np.maximum(gap, span - math.log(num_rows) / input_dim) + math.log(0.5)
    return np.column_stack([[[0.0, math.log(0.05)]] * 3, np.linspace(longest, shortest, 3)])


def linked_starts(alone: Array) -> Array:
    """Return points `[B, 2, size]`, one per sign of correlation, that share most of the variance.

    :param alone: the points `[B, 2, D+2]` of the independent fits.
    """
    weights = np.maximum(np.exp(alone[..., 0]), 0.5)
    private = alone.copy()
    private[..., 0] = np.log(0.3 * weights)
    private[..., 1] = np.maximum(alone[..., 1], math.log(1e-3))
    log_sharing = 0.5 * np.log(np.mean(weights**2, axis=1))
    angle = np.arctan2(weights[:, 1], weights[:, 0])
    shared = np.repeat(alone[..., 2:].mean(axis=1, keepdims=True), 2, axis=1)
    signed = [PairPoint(private, log_sharing, sign * angle, shared).flat() for sign in (1, -1)]
    return np.stack(signed, axis=1)
