import numpy as np
from numpy.testing import assert_allclose

from gpflow_mogp.pairwise.regression import Series, predict_at_points
from gpflow_mogp.pairwise.uncertainty import predict_with_uncertainty, principal_deviations


def test_deviations_invert_the_curvature_and_are_bounded_where_there_is_none(rng):
    root = rng.normal(size=(4, 2))
    hessians = np.stack([root @ root.T, -np.eye(4)])

    def objective(points, members):
        return None, np.einsum("bij,bj->bi", hessians[members], points)

    bowl, ridge = principal_deviations(objective, rng.normal(size=(2, 4)), np.arange(2))
    assert_allclose(bowl.T @ bowl, np.linalg.inv(hessians[0] + np.eye(4) / 4), atol=1e-9)
    assert_allclose(ridge.T @ ridge, 4 * np.eye(4), atol=1e-9)


def test_the_added_variance_is_that_of_sampled_parameters(rng):
    inputs = [rng.uniform(-2, 2, (n, 1)) for n in (6, 4)]
    pair = [Series(x, rng.normal(size=len(x)), np.zeros(len(x)), x) for x in inputs]
    point, deviations = 0.3 * rng.normal(size=10), 0.01 * rng.normal(size=(10, 10))
    x = rng.normal(size=(3, 1))
    mean, variance, added = predict_with_uncertainty(pair, point, 1.5, deviations, x, 1)
    points = point + rng.standard_normal((5000, 10)) @ deviations
    means, variances = predict_at_points(pair, points, 1.5, x, 1)
    assert_allclose(mean, means.mean(axis=0), atol=2e-3)
    excess = variances.mean(axis=0) - np.exp(np.log(variances).mean(axis=0))
    assert_allclose(added, means.var(axis=0) + excess, rtol=0.1)
    assert_allclose(variance, np.median(variances, axis=0), rtol=0.01)
