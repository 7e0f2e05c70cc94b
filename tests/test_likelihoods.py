import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import likelihoods as stock

import gpflow_mogp as mogp
from gpflow_mogp.initialization.likelihoods import latent_values
from support import make_kernel, random_rows

MEMBERS = {
    "exponential": (stock.Exponential, 0.7, -1.0),
    "gamma": (stock.Gamma, 0.7, 0.0),
    "beta": (stock.Beta, 0.7, 1.2),
    "ordinal": (lambda: stock.Ordinal(np.array([-1.0, 1.0])), 1.0, 3.0),
}


@pytest.mark.parametrize("name", MEMBERS)
def test_other_likelihoods_fit_in_and_guard_their_values(rng, name):
    make, possible, impossible = MEMBERS[name]
    shared, X = stock.Gaussian(), random_rows(rng, 7)
    model = mogp.models.MOSVGP(make_kernel("mosm"), [shared, make(), shared], X[:3], num_data=7)
    absent, Y = X[X[:, -1] != 1], np.full((7, 1), possible)
    assert np.isfinite(model.elbo((X, Y)))
    assert np.isfinite(model.elbo((absent, Y[: len(absent)])))
    np.testing.assert_allclose(model.predict_y(absent)[1], model.predict_f(absent)[1] + 1)
    with pytest.raises(ValueError, match="Output 1 has a"):
        model.elbo((X, np.full((7, 1), impossible)))
    mogp.initialize(model, (X, Y), seed=0)
    assert np.isfinite(model.elbo((X, Y)))


def test_equals_switched_likelihood_in_stock_svgp(rng):
    members = [stock.Poisson(), stock.StudentT(), stock.Bernoulli()]
    X, Y, kernel = random_rows(rng, 11), rng.integers(2, size=(11, 1)) * 1.0, make_kernel("csm")
    ours, switched = (
        gpflow.models.SVGP(kernel, likelihood, X[:4], q_mu=np.arange(4.0)[:, None])
        for likelihood in (mogp.OutputLikelihoods(members), stock.SwitchedLikelihood(members))
    )
    assert float(ours.elbo((X, Y))) == pytest.approx(float(switched.elbo((X, np.c_[Y, X[:, -1]]))))


def test_samples_broadcast_against_rows(rng):
    X, F = random_rows(rng, 5, P=2), rng.standard_normal((4, 5, 1))
    mixed, counts = mogp.OutputLikelihoods([stock.Gaussian(0.3), stock.Poisson()]), X[:, -1:] == 1
    np.testing.assert_allclose(mixed.conditional_mean(X, F), np.where(counts, np.exp(F), F))
    np.testing.assert_allclose(mixed.conditional_variance(X, F), np.where(counts, np.exp(F), 0.3))
    expected = np.where(counts, -np.exp(F), -0.5 * (np.log(0.6 * np.pi) + F**2 / 0.3))
    np.testing.assert_allclose(mixed.log_prob(X, F, np.zeros((5, 1))), expected[..., 0])


def test_a_custom_link_is_inverted():
    counts = np.array([0.0, 3.0, 4000.0])
    values = latent_values(stock.Poisson(tf.nn.softplus, binsize=2), counts, np.zeros(3, int))
    np.testing.assert_allclose(2 * np.logaddexp(0, values), counts + 0.5, rtol=1e-4)


def test_initialize_starts_each_output_on_its_latent_scale(rng):
    x = np.linspace(0, 20, 400)
    f = np.sin(x)
    heavy = 100 * f + rng.standard_normal(400) + 1e5 * (np.arange(400) % 100 == 0)
    table = np.c_[0.1 * f, heavy, rng.random(400) < 0.2 + 0.2 * f, rng.poisson(np.exp(6 - f))]
    data, kernel = mogp.stack(x, table), mogp.kernels.Convolution(4, 1, 1)
    members = [stock.Gaussian(), stock.StudentT(), stock.Bernoulli(), stock.Poisson()]
    points, mean = mogp.inducing.LatentInducingPoints(x[::20]), mogp.OutputConstant(4)
    model = mogp.models.MOSVGP(kernel, members, points, num_data=1600, mean_function=mean)
    mogp.initialize(model, data, seed=0)
    weights = kernel.weights.numpy()[:, 0]
    np.testing.assert_allclose(weights * np.sign(weights[0]), [0.07, 70, 0.7, -0.7], rtol=0.3)
    np.testing.assert_allclose(mean.c[2:], [-0.84, 6], atol=0.2)
    assert members[0].variance.numpy() < 0.002
    assert 5 < members[1].scale.numpy() < 50
