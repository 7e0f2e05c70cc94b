"""Fits a batch of standardised outputs alone, or a batch of pairs along a path of penalties."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..numerics.bfgs import Minima, minimize_batch
from ..penalties import Penalty
from .covariance import OutputTerms, PairPoint, PairTerms, UncorrelatedTerms
from .fits import OutputFit, PairFit
from .regression import ABSENT, Series, regression_on

# A cross-covariance that adds less than this to the log likelihood links nothing.
LEAST_LINK_GAIN = 0.01
_NOISE_BARRIER = 0.03


class SearchOptions(NamedTuple):
    """How hard to search."""

    max_iter: int = 500
    restarts: int = 0
    seed: int = 0


class Side(NamedTuple):
    """One output of a pair: its data and its independent fit."""

    series: Series
    alone: OutputFit


def fit_outputs(members: Sequence[Series], options: SearchOptions) -> list[OutputFit]:
    """Fit a GP to each series alone."""
    regression = regression_on([[series] for series in members])
    limits = np.stack([output_limits(series.x) for series in members])
    starts = _with_restarts(np.stack([output_starts(series.x) for series in members]), options)
    owners = np.repeat(np.arange(len(members)), starts.shape[1])
    # One centred value says nothing about a scale, and a fit to it would claim certainty.
    informative = np.array([np.sum(series.known_variance < ABSENT) > 1 for series in members])

    def objective(points: Array, chosen: Array) -> tuple[Array, Array]:
        losses, gradients = regression.loss(OutputTerms, points, owners[chosen])
        return losses, gradients * informative[owners[chosen], None]

    minima = minimize_batch(objective, np.concatenate(starts), limits[owners], options.max_iter)
    best = _best_per_owner(minima, len(members))
    return [
        OutputFit(point, float(loss), bool(converged))
        for point, loss, converged, _ in zip(*best, strict=True)
    ]


def fit_path(
    pairs: Sequence[Sequence[Side]], penalties: Sequence[Penalty], options: SearchOptions
) -> list[list[PairFit]]:
    """Return each pair's fit under each penalty, which must come in rising strength.

    Zero is a local minimum that a gradient method only approaches. So the search starts away from
    it, and its result is compared with the independent fits, which are the fit at ξ₀ = 0. Each
    later penalty starts from the fit before it, and cannot link a pair that a weaker one did not.
    """
    regression = regression_on([[side.series for side in pair] for pair in pairs])
    limits = np.stack([pair_limits([side.series.x for side in pair]) for pair in pairs])
    alone = np.array([[side.alone.point for side in pair] for pair in pairs])
    unlinked_losses = np.array([sum(side.alone.loss for side in pair) for pair in pairs])

    def descend(penalty: Penalty, owners: Array, starts: Array, warm: Array | None) -> Minima:
        def objective(points: Array, chosen: Array) -> tuple[Array, Array]:
            losses, gradients = regression.loss(PairTerms, points, owners[chosen])
            sharing = np.exp(PairPoint.of(points).log_sharing)
            PairPoint.of(gradients).log_sharing[...] += penalty.slope(sharing) * sharing
            barrier, slopes = _noise_barrier(points)
            PairPoint.of(gradients).private[..., 1] += slopes
            return losses + penalty.cost(sharing) + barrier, gradients

        return minimize_batch(objective, starts, limits[owners], options.max_iter, warm)

    paths = [
        [PairFit(None, float(loss), penalty.strength) for penalty in penalties]
        for loss in unlinked_losses
    ]
    members, starts = np.arange(len(pairs)), _with_restarts(linked_starts(alone), options)
    minima = descend(
        penalties[0], np.repeat(members, starts.shape[1]), np.concatenate(starts), None
    )
    minima = _best_per_owner(minima, len(pairs))
    for step, penalty in enumerate(penalties):
        if step:
            minima = descend(penalty, members, minima.points, minima.inverse_hessians)
        minima = minima._replace(losses=minima.losses - _noise_barrier(minima.points)[0])
        # The shared latent may earn its penalty as a second component of one output alone.
        uncorrelated = regression.loss(UncorrelatedTerms, minima.points, members)[0]
        uncorrelated += penalty.cost(np.exp(PairPoint.of(minima.points).log_sharing))
        linked = minima.losses < np.minimum(
            unlinked_losses[members], uncorrelated - LEAST_LINK_GAIN
        )
        for member, is_linked, point, loss, converged, _ in zip(
            members, linked, *minima, strict=True
        ):
            fit = replace(paths[member][step], converged=bool(converged))
            paths[member][step] = replace(fit, point=point, loss=float(loss)) if is_linked else fit
        members, minima = members[linked], minima.take(linked)
    return paths


def _noise_barrier(points: Array) -> tuple[Array, Array]:
    """Return `½ Σ log(1 + 0.03 / noise)`, and its slopes `[B, 2]` by the log noise variances.

    Few rows tell how much two linked outputs differ, but not whose noise that is. The likelihood
    alone then often gives one of them none, and that expert's false certainty rules the product.
    The barrier pulls no harder than one observation does. It guides the search, and is no part of
    the loss that is reported or compared with the independent fits.
    """
    ratios = _NOISE_BARRIER * np.exp(-PairPoint.of(points).private[..., 1])
    return 0.5 * np.log1p(ratios).sum(axis=1), -0.5 * ratios / (1 + ratios)


def _with_restarts(starts: Array, options: SearchOptions) -> Array:
    """Extend `starts [B, S, size]` by random steps away from them, the same for every member."""
    steps = np.random.default_rng(options.seed).standard_normal((options.restarts, starts.shape[2]))
    scattered = starts[:, np.arange(options.restarts) % starts.shape[1]] + steps
    return np.concatenate([starts, scattered], axis=1)


def _best_per_owner(minima: Minima, count: int) -> Minima:
    losses = minima.losses.reshape(count, -1)
    if not math.isfinite(losses.min(axis=1).max()):
        raise np.linalg.LinAlgError("The likelihood is not finite at any starting point.")
    return minima.take(losses.argmin(axis=1) + losses.shape[1] * np.arange(count))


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
