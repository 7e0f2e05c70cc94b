"""Evaluates the fitted pairs of a `PairwiseGPR` on its present, standardised data."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import tensorflow as tf
from gpflow.base import TensorType

from .._types import Array
from ..numerics.threads import serial_blas
from ..penalties import Penalty
from ..solvers.conditionals import Moments
from .covariance import OutputTerms, PairTerms, Terms
from .fits import OutputFit, PairFit, PairwiseFits, pair_key
from .regression import Series, regression_on
from .uncertainty import predict_with_uncertainty

WEIGHT_RULES = ("uniform", "entropy")


def combine_experts(
    means: TensorType, variances: TensorType, weights: str | Array, uninformed: Array | None = None
) -> Moments:
    """Return the product of the experts along the first axis, by a rule or weights `[C]`.

    :param uninformed: the variance that earns no weight under `"entropy"`; by default the largest.
    """
    means, variances = tf.convert_to_tensor(means), tf.convert_to_tensor(variances)
    limits = np.finfo(variances.dtype.as_numpy_dtype)
    # An expert without noise is certain at its own data, or below zero by rounding.
    variances = tf.maximum(variances, limits.tiny**0.5)
    if not isinstance(weights, str):
        shape = tf.concat([[-1], tf.ones([tf.rank(variances) - 1], tf.int32)], axis=0)
        beta = tf.reshape(tf.constant(weights, variances.dtype), shape)
    elif weights == "uniform":
        beta = tf.ones_like(variances)
    else:
        uninformed = tf.reduce_max(variances, axis=0) if uninformed is None else uninformed
        # The floor makes equal experts share equally, whatever their rounding errors.
        beta = tf.nn.relu(tf.math.log(uninformed / variances)) + limits.eps**0.5
    precisions = beta / tf.reduce_sum(beta, axis=0) / variances
    precision = tf.reduce_sum(precisions, axis=0)
    return tf.reduce_sum(precisions / precision * means, axis=0), 1 / precision


def predict_target(
    fits: PairwiseFits,
    series: Callable[[int], Series],
    target: int,
    x: Array,
    noisy: bool,
    weights: str,
) -> Moments:
    """Return the product of one target's experts at `x [M, D]`.

    Its variance grows by a mean over the experts, weighted as their means are, of the uncertainty
    of each one's parameters and of its squared distance from the product.
    """
    keys = [pair_key(target, p) for p in range(len(fits.scales)) if p != target]
    _check_fitted(fits, keys, [target])
    own = series(target)

    def expert(outputs: Sequence[int], fit: OutputFit | PairFit) -> Array:
        assert fit.point is not None
        member, side = [own if p == target else series(p) for p in outputs], outputs.index(target)
        moments = predict_with_uncertainty(
            member, fit.point, fit.smoothness, fit.deviations, x, side
        )
        kind = OutputTerms if len(outputs) == 1 else PairTerms
        moments[1] += noisy * kind(fit.point[None]).noise[0, side]
        return moments

    with serial_blas():
        alone = expert([target], fits.outputs[target])
        experts = [
            alone if fits.pairs[key].point is None else expert(key, fits.pairs[key]) for key in keys
        ]
    means, variances, added = np.stack(experts or [alone], axis=1)
    mean, variance = combine_experts(means, variances, weights, uninformed=alone[1])
    if fits.outputs[target].deviations is not None:  # older fits keep the plain product
        added += (means - mean.numpy()) ** 2
    # All experts rest on the target's few rows, so their errors of this kind do not average out.
    return mean, variance + combine_experts(added, variances, weights, uninformed=alone[1])[0]


def total_loss(
    fits: PairwiseFits,
    series: Callable[[int], Series],
    keys: Sequence[tuple[int, int]],
    penalty_at: Callable[[float], Penalty],
) -> float:
    """Return the sum of the pairs' penalised losses; with no pair, the loss of the one output."""
    _check_fitted(fits, keys, range(len(fits.scales)))

    def loss(outputs: Sequence[int], kind: type[Terms], fit: OutputFit | PairFit) -> float:
        assert fit.point is not None
        regression = regression_on([[series(p) for p in outputs]])
        return float(regression.loss(kind, fit.point[None], np.zeros(1, int), fit.smoothness)[0][0])

    alone = {p: loss([p], OutputTerms, fit) for p, fit in fits.outputs.items()}
    total = 0.0 if keys else alone[0]
    for key in keys:
        fit = fits.pairs[key]
        if fit.point is None:
            total += alone[key[0]] + alone[key[1]]
        else:
            total += loss(key, PairTerms, fit) + float(penalty_at(fit.strength).cost(fit.sharing))
    return total


def _check_fitted(
    fits: PairwiseFits, keys: Sequence[tuple[int, int]], outputs: Iterable[int]
) -> None:
    missing = sum(key not in fits.pairs for key in keys)
    if missing or any(p not in fits.outputs for p in outputs):
        raise ValueError(
            f"The model is not fitted: {missing} of the {len(keys)} pairs needed have no fit. "
            "Call mogp.train(model) first, and again after add_output."
        )
