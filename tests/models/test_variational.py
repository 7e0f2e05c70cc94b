import copy
import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import likelihoods as stock

import gpflow_mogp as mogp
from gpflow_mogp.inducing import LatentInducingPoints
from gpflow_mogp.models import MOSVGP, SparseMOGPR
from sparse_support import assert_predicts, kernel_and_points
from support import make_kernel, perturb, random_data, random_rows, value_and_gradient


def mixed_model(rng, N=24):
    X, Y = random_data(rng, N, P=4)
    Y = np.select([X[:, -1:] == 2, X[:, -1:] == 3], [Y > 0, rng.poisson(2, Y.shape)], Y)
    likelihoods = [stock.Gaussian(0.3), stock.StudentT(0.5), stock.Bernoulli(), stock.Poisson()]
    points = LatentInducingPoints(rng.uniform(-2, 2, (5, 2)), 2)
    model = MOSVGP(make_kernel("convolution", P=4), likelihoods, points, num_data=N)
    return perturb(model, size=0.1), (X, Y)


@pytest.mark.parametrize(
    ("name", "options"),
    [("mosm", {}), ("latent", {}), ("latent", {"whiten": False}), ("icm", {"q_diag": True})],
)
def test_equals_stock_svgp(rng, name, options):
    data, (kernel, points) = random_data(rng), kernel_and_points(name, rng, private=True)
    options = {"num_data": 70, "mean_function": mogp.OutputConstant(3), **options}
    model = perturb(MOSVGP(kernel, mogp.OutputGaussian(3), points, **options), size=0.1)
    twin = gpflow.models.SVGP(kernel, model.likelihood, points, **options)
    twin.q_mu, twin.q_sqrt, Xnew = model.q_mu, model.q_sqrt, random_rows(rng, 6)
    with gpflow.config.as_context(gpflow.config.Config(jitter=0.0)):
        found, expected = (
            value_and_gradient(m.training_loss_closure(data, compile=False), m.trainable_variables)
            for m in (model, twin)
        )
        mean, covariance = twin.predict_f(Xnew, full_cov=True)
        assert float(model.prior_kl()) == pytest.approx(float(twin.prior_kl()), rel=1e-6)
    assert found[0] == pytest.approx(expected[0], rel=1e-6)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-4, atol=1e-6)
    assert_predicts(model, Xnew, mean, covariance[0].numpy(), atol=1e-6)


@pytest.mark.parametrize(("name", "whiten"), [("mosm", False), ("latent", True)])
def test_one_natural_gradient_step_reaches_vfe(rng, name, whiten):
    data, (kernel, points) = random_data(rng), kernel_and_points(name, rng, private=True)
    vfe = SparseMOGPR(data, kernel, points, approximation="vfe", noise_variance=[0.1, 0.3, 0.2])
    likelihoods = [stock.Gaussian(variance) for variance in (0.1, 0.3, 0.2)]
    model = MOSVGP(kernel, likelihoods, points, num_data=len(data[0]), whiten=whiten)
    assert float(model.prior_kl()) == pytest.approx(0, abs=1e-9)
    gpflow.optimizers.NaturalGradient(1.0).minimize(
        lambda: model.training_loss(data), [(model.q_mu, model.q_sqrt)]
    )
    assert float(model.elbo(data)) == pytest.approx(float(vfe.log_marginal_likelihood()), rel=1e-8)
    Xnew = random_rows(rng, 6)
    for found, expected in zip(model.predict_y(Xnew, True), vfe.predict_y(Xnew, True), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("whiten", [True, False])
def test_independent_latents_equal_gpflows_linear_coregionalization(rng, whiten):
    kernel, x, y = make_kernel("slfm"), rng.uniform(-2, 2, (9, 2)), rng.standard_normal((9, 3))
    Z, likelihood = rng.uniform(-2, 2, (5, 2)), stock.Gaussian(0.4)
    options = {"whiten": whiten, "independent_latents": True, "num_data": 27}
    model = MOSVGP(kernel, likelihood, LatentInducingPoints(Z, 2), **options)
    perturb(model.q_mu), perturb(model.q_sqrt, size=0.1)
    parts, variables = kernel.kernels, gpflow.inducing_variables
    twin = gpflow.models.SVGP(
        gpflow.kernels.LinearCoregionalization(
            [part.kernel for part in parts], np.hstack([part.W for part in parts])
        ),
        likelihood,
        variables.SharedIndependentInducingVariables(variables.InducingPoints(Z)),
        q_mu=model.q_mu.numpy(),
        q_sqrt=model.q_sqrt.numpy(),
        whiten=whiten,
    )
    with gpflow.config.as_context(gpflow.config.Config(jitter=0.0)):
        expected = float(twin.elbo((x, y)))
    assert float(model.elbo(mogp.stack(x, y))) == pytest.approx(expected, rel=1e-7)


def test_minibatch_bounds_average_to_the_full_one_even_if_outputs_are_missing(rng):
    model, (X, Y) = mixed_model(rng)
    order = np.argsort(X[:, -1])
    batches = iter(tf.data.Dataset.from_tensor_slices((X[order], Y[order])).batch(6))
    loss, variables = model.training_loss_closure(batches), model.trainable_variables
    values, gradients = zip(*(value_and_gradient(loss, variables) for _ in range(4)), strict=True)
    value, gradient = value_and_gradient(lambda: model.training_loss((X, Y)), variables)
    assert np.mean(values) == pytest.approx(value, rel=1e-10)
    np.testing.assert_allclose(np.mean(gradients, axis=0), gradient, atol=1e-8)


def test_second_derivatives_match_finite_differences(rng):
    model, data = mixed_model(rng)
    variable = model.kernel.weights.unconstrained_variable
    step = 1e-6 * rng.standard_normal(variable.shape)

    def slope():
        with tf.GradientTape() as tape:
            loss = model.training_loss(data)
        return tf.reduce_sum(tape.gradient(loss, variable) * step)

    before, curvature = value_and_gradient(slope, [variable])
    variable.assign_add(step)
    assert float(slope()) - before == pytest.approx(curvature @ step.ravel(), rel=1e-4, abs=0)


def test_each_row_is_predicted_by_its_own_likelihood(rng):
    model, (X, Y) = mixed_model(rng)
    latent, observed = model.predict_f(X), np.array(model.predict_y(X))
    density = model.predict_log_density((X, Y)).numpy()
    for p, likelihood in enumerate(model.likelihood.likelihoods):
        own = X[:, -1] == p
        moments = [moment[own] for moment in latent]
        expected = likelihood.predict_mean_and_var(X[own], *moments)
        np.testing.assert_allclose(observed[:, own], expected)
        np.testing.assert_allclose(model.predict_y(X[own]), expected)
        expected = likelihood.predict_log_density(X[own], *moments, Y[own])
        np.testing.assert_allclose(density[own], expected)
    with pytest.raises(NotImplementedError, match="Gaussian likelihoods only"):
        model.predict_y(X, full_cov=True)


def test_posterior_copies_and_samples_agree_with_the_model(rng):
    model, (X, _) = mixed_model(rng)
    for other in (model.posterior(), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(other.predict_y(X), model.predict_y(X), atol=1e-12)
    tf.random.set_seed(0)
    samples = model.predict_f_samples(X[:4], 20_000).numpy()[..., 0]
    np.testing.assert_allclose(np.cov(samples.T), model.predict_f(X[:4], True)[1][0], atol=0.1)


@pytest.mark.parametrize(("output", "value"), [(2, 2.0), (2, -1.0), (3, 0.5), (3, -2.0)])
def test_impossible_observations_are_refused(rng, output, value):
    model, _ = mixed_model(rng)
    data = np.array([[0.1, 0.2, 0], [0.1, 0.2, output]]), np.full((2, 1), value)
    with pytest.raises(ValueError, match=f"Output {output} has a .* row 1 of Y is {value}"):
        model.training_loss(data)


def test_bad_data_are_refused_eagerly_and_in_a_graph(rng):
    model, (X, Y) = mixed_model(rng)
    traced = tf.function(model.training_loss)
    with pytest.raises(tf.errors.InvalidArgumentError, match="cannot give"):
        traced((X, Y + 0.5))
    for loss in (model.training_loss, traced):
        with pytest.raises(ValueError, match="index belongs in X alone"):
            loss((X, np.c_[Y, X[:, -1]]))
    with pytest.raises(ValueError, match=r"must have shape \[M, 1\]"):
        model.training_loss((X[:, 1:], Y))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"likelihood": [stock.Gaussian()] * 2}, ValueError, "has 3 outputs"),
        ({"likelihood": mogp.OutputGaussian(4)}, ValueError, "has 3 outputs"),
        ({"likelihood": [stock.Gaussian] * 3}, TypeError, "an instance"),
        ({"likelihood": stock.Softmax(3)}, TypeError, "of one function"),
        ({"num_data": None}, TypeError, "num_data must be an integer"),
        ({"inducing_variable": np.zeros((4, 2))}, ValueError, r"shape \[M, 3\]"),
        ({"independent_latents": True}, ValueError, "needs LatentInducingPoints"),
        ({"q_mu": np.zeros((4, 3))}, ValueError, r"q_mu must have shape \[4, 1\]"),
    ],
)
def test_bad_arguments_are_explained(changes, error, message):
    given = {"likelihood": stock.Gaussian(), "inducing_variable": np.zeros((4, 3)), "num_data": 9}
    with pytest.raises(error, match=message):
        MOSVGP(make_kernel("mosm"), **given | changes)
