"""The batched NumPy regressions against the GPflow models."""

import gpflow
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.stats import gamma

import gpflow_mogp as mogp
from gpflow_mogp.pairwise.covariance import (
    BatchCovariance,
    OutputTerms,
    PairPoint,
    PairTerms,
    UncorrelatedTerms,
)
from gpflow_mogp.pairwise.kernels import ConvolutionPair
from gpflow_mogp.pairwise.regression import Series, regression_on, spread_subset

exact_and_sparse = pytest.mark.parametrize("sparse", [False, True])


def random_series(rng, n, D, sparse):
    x = rng.uniform(-2, 2, (n, D))
    return Series(x, rng.normal(size=n), 0.2 * rng.random(n), spread_subset(x, 4) if sparse else x)


def reference_model(member, point):
    private, log_sharing, angle, log_shared = PairPoint.of(point)
    kernel = ConvolutionPair(
        log_shared.shape[1],
        sharing=np.exp(log_sharing),
        angle=angle,
        private_weights=np.exp(private[:, 0]),
        private_lengthscales=np.exp(private[:, 2:]),
        shared_lengthscales=np.exp(log_shared),
    )
    x, y, known, basis = (dict(enumerate(part)) for part in zip(*member, strict=True))
    options = {
        "penalty": mogp.penalties.Lasso(0),
        "noise_variance": np.exp(private[:, 1]),
        "known_variance": np.concatenate(list(known.values())),
    }
    if not member[0].is_sparse:
        return mogp.models.PenalizedPairGPR(mogp.stack(x, y), kernel, **options)
    Z = np.concatenate([mogp.at_output(z, p) for p, z in basis.items()])
    return mogp.models.SparsePenalizedPairGPR(
        mogp.stack(x, y), kernel, inducing_variable=Z, **options
    )


@pytest.mark.parametrize(("sparse", "D"), [(False, 1), (True, 3)])
def test_a_ragged_batch_equals_the_pair_models(rng, sparse, D):
    members = [[random_series(rng, n, D, sparse) for n in sizes] for sizes in [(9, 5), (6, 8)]]
    points, x = 0.5 * rng.normal(size=(2, 4 * D + 6)), rng.normal(size=(2, 3, D))
    batch, tolerance = regression_on(members), 1e-4 if sparse else 1e-10
    losses, _ = batch.loss(PairTerms, points, np.arange(2))
    for b, member in enumerate(members):
        model = reference_model(member, points[b])
        assert_allclose(losses[b], model.training_loss(), rtol=tolerance)
        for p in (0, 1):
            moments = np.array(batch.predict(PairTerms(points), x, p))[:, b, :, None]
            assert_allclose(moments, model.predict_f(mogp.at_output(x[b], p)), atol=tolerance)


@exact_and_sparse
@pytest.mark.parametrize(("terms", "outputs", "size"), [(OutputTerms, 1, 4), (PairTerms, 2, 14)])
@pytest.mark.parametrize("nu", [[np.inf] * 3, [0.5, 2.5, 1.5], [1.5, np.inf, 0.5]])
def test_gradients_equal_finite_differences(rng, sparse, terms, outputs, size, nu):
    members = [[random_series(rng, n + p, 2, sparse) for p in range(outputs)] for n in (9, 6)]
    batch, point = regression_on(members), 0.4 * rng.normal(size=size)

    def loss(point):
        return [
            part[0] for part in batch.loss(terms, point[None], np.array([1]), nu[: 2 * outputs - 1])
        ]

    assert_allclose(loss(point)[1], approx_fprime(point, lambda p: loss(p)[0], 1e-7), atol=2e-5)


@exact_and_sparse
def test_held_out_rows_have_no_effect(rng, sparse):
    whole, held = random_series(rng, 11, 2, sparse), np.arange(11) % 3 == 0
    rest = Series(*(a[~held] for a in whole[:3]), whole.basis if sparse else whole.x[~held])
    point = 0.3 * rng.normal(size=(1, 4))
    masked, cut = (regression_on([[series]]) for series in (whole.without(held), rest))
    first = np.zeros(1, int)
    assert_allclose(*(np.column_stack(r.loss(OutputTerms, point, first)) for r in (masked, cut)))
    assert_allclose(*(r.predict(OutputTerms(point), whole.x[None], 0) for r in (masked, cut)))


def test_no_cross_covariance_is_the_same_as_moving_the_outputs_far_apart(rng):
    one, other = (random_series(rng, n, 1, False) for n in (5, 7))
    far, point = other._replace(x=other.x + 100, basis=other.x + 100), rng.normal(size=(1, 10))
    uncorrelated = regression_on([[one, other]]).loss(UncorrelatedTerms, point, np.zeros(1, int))
    apart = regression_on([[one, far]]).loss(PairTerms, point, np.zeros(1, int))
    assert_allclose(np.column_stack(uncorrelated), np.column_stack(apart), atol=1e-10)


@exact_and_sparse
def test_one_member_that_cannot_be_factorised_spares_the_others(rng, sparse):
    good = random_series(rng, 6, 1, sparse)
    batch = regression_on([[good._replace(known_variance=np.full(6, -9.0))], [good]])
    with np.errstate(all="ignore"):
        losses, _ = batch.loss(OutputTerms, np.zeros((2, 3)), np.arange(2))
    assert np.isfinite(losses).tolist() == [False, True]


@pytest.mark.parametrize(("nu", "name"), [(0.5, "Matern12"), (1.5, "Matern32"), (2.5, "Matern52")])
def test_a_rough_output_is_matern_and_a_rough_pair_a_mixture_of_smooth_ones(rng, nu, name):
    x, point = [rng.normal(size=(1, n, 2)) for n in (4, 3)], 0.4 * rng.normal(size=(1, 14))
    stock = getattr(gpflow.kernels, name)(np.exp(2 * point[0, 0]), 2**0.5 * np.exp(point[0, 2:4]))
    alone = BatchCovariance(OutputTerms(point[:, :4], nu), x[:1], x[:1]).matrix[0]
    assert_allclose(alone, stock(x[0][0]), atol=1e-6)
    count = 20_000
    points = np.repeat(point, count, axis=0)
    stretch = 0.5 * np.log(gamma(nu, scale=1 / nu).ppf((np.arange(count) + 0.5) / count))
    PairPoint.of(points).private[..., 2:] += stretch[:, None, None]
    PairPoint.of(points).log_shared_lengthscales[...] += stretch[:, None, None]
    rows = [np.repeat(part, count, axis=0) for part in x]
    mixture = BatchCovariance(PairTerms(points), rows, rows).matrix.mean(axis=0)
    assert_allclose(BatchCovariance(PairTerms(point, nu), x, x).matrix[0], mixture, atol=1e-4)
