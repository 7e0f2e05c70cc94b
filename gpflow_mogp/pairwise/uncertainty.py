"""What the uncertainty of the parameters adds to a prediction, by Laplace's approximation."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..numerics.bfgs import Objective
from .covariance import Smoothness
from .regression import Series, predict_at_points

# Where the data say nothing, a logarithm or an angle is taken to be known to within this.
_PRIOR_DEVIATION = 2.0
_STEP = 1e-3


def principal_deviations(objective: Objective, points: Array, members: Array) -> Array:
    """Return `[B, size, size]`, whose rows' outer products sum to each minimum's covariance."""
    count, size = points.shape
    steps = _STEP * np.concatenate([np.eye(size), -np.eye(size)])
    moved = (points[:, None] + steps).reshape(-1, size)
    with np.errstate(all="ignore"):
        gradients = objective(moved, np.repeat(members, 2 * size))[1].reshape(count, 2, size, size)
        hessians = (gradients[:, 0] - gradients[:, 1]) / (2 * _STEP)
    hessians = np.where(np.isfinite(hessians), hessians, 0.0)
    curvatures, axes = np.linalg.eigh((hessians + hessians.transpose(0, 2, 1)) / 2)
    precisions = np.maximum(curvatures, 0.0) + _PRIOR_DEVIATION**-2
    return np.asarray(axes.transpose(0, 2, 1) / np.sqrt(precisions)[..., None])


def predict_with_uncertainty(
    member: Sequence[Series],
    point: Array,
    smoothness: Smoothness,
    deviations: Array | None,
    x: Array,
    output: int,
) -> Array:
    """Return `[3, M]`: the mean and variance given the point, and what its uncertainty adds.

    That is the variance of the mean, and the excess of a log-normal variance over its median,
    both to first order.
    """
    points = point[None] if deviations is None else np.vstack([point, point + _STEP * deviations])
    means, variances = predict_at_points(member, points, smoothness, x, output)
    of_mean, of_log_variance = (
        np.sum(((moment[1:] - moment[0]) / _STEP) ** 2, axis=0)
        for moment in (means, np.log(variances))
    )
    return np.stack([means[0], variances[0], of_mean + variances[0] * of_log_variance / 2])
