import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.models import MOGPR, FourierMOGPR
from support import make_kernel, perturb, value_and_gradient
from training_support import read_logs, train

STEP = 0.125


def drawn_table(kernel, rows, rng, noise=0.05):
    """Shuffled rows from the prior, with scattered gaps, a long one and absent rows."""
    X = mogp.stack(3 + STEP * np.arange(rows), np.zeros((rows, kernel.num_outputs)))[0]
    row = np.round((X[:, 0] - 3) / STEP)
    lost = (rng.random(len(X)) < 0.1) | ((X[:, 1] == 1) & (abs(row - rows / 2) < rows / 20))
    X = rng.permutation(X[~(lost | (abs(row - rows / 5) < 6))])
    root = np.linalg.cholesky(kernel(X) + noise * np.eye(len(X)))
    return X, root @ rng.standard_normal((len(X), 1))


def probes(rows, rng, P=3):
    """Rows on the grid, between its points, and past both ends."""
    places = np.r_[
        rng.integers(rows, size=60), rng.uniform(0, rows, 30), -30:3, rows - 3 : rows + 30
    ]
    return np.column_stack([3 + STEP * places, rng.integers(P, size=len(places))])


def assert_like_dense(model, rows):
    options = {"known_variance": model.known_variance, "noise_variance": model.noise_variance}
    dense = MOGPR(model.data, model.kernel, mean_function=model.mean_function, **options)
    (mean, variance), (wanted, spread) = model.predict_f(rows), dense.predict_f(rows)
    assert np.max(np.abs(mean - wanted) / np.sqrt(spread)) < 0.01
    assert_allclose(np.sqrt(variance), np.sqrt(spread), rtol=0.1)


@pytest.mark.parametrize("name", ["mosm", "csm", "convolution", "matern", "lmc", "sum", "mixture"])
def test_predictions_are_those_of_the_dense_model(name, rng):
    kernel = make_kernel(name, D=1)
    model = FourierMOGPR(drawn_table(kernel, 400, rng), kernel, noise_variance=[0.05, 0.02, 0.1])
    model.num_neighbors = 450  # so that the table takes several windows
    assert_like_dense(model, probes(400, rng))


@pytest.mark.slow
def test_four_thousand_values_with_repeats_error_bars_a_mean_and_white_noise(rng):
    kernel = mk.LMC(3, [gpflow.kernels.Matern12(lengthscales=40), gpflow.kernels.Matern52()])
    X, Y = drawn_table(perturb(kernel), 1500, rng)
    X, Y = np.r_[X, X[:50]], np.r_[Y, Y[:50] + 0.1]
    model = FourierMOGPR(
        (X, Y),
        kernel + mk.ICM(3, gpflow.kernels.White(0.01)),
        mean_function=mogp.OutputConstant(3, [1.0, -2.0, 0.5]),
        noise_variance=0.03,
        known_variance=np.where(rng.random(len(X)) < 0.1, 5.0, 0.01),
    )
    assert_like_dense(model, probes(1500, rng))


def test_variances_between_rows_survive_a_signal_far_above_its_noise(rng):
    kernel = mk.ICM(3, gpflow.kernels.Matern52(100.0, 300 * STEP))
    data = drawn_table(kernel, 400, rng, noise=1e-7)
    rows = np.column_stack([3 + STEP * rng.uniform(150, 250, 40), rng.integers(3, size=40)])
    found, wanted = (
        np.sqrt(model.predict_y(rows)[1])
        for model in (
            FourierMOGPR(data, kernel, noise_variance=1e-7, num_neighbors=450),
            MOGPR(data, kernel, noise_variance=1e-7),
        )
    )
    assert_allclose(found, wanted, rtol=0.1)


def test_joint_draws_have_the_dense_covariance(rng):
    kernel = make_kernel("mosm", D=1)
    data = drawn_table(kernel, 200, rng)
    rows = np.column_stack([3 + STEP * np.r_[95:105, 198:208], rng.integers(3, size=20)])
    model = FourierMOGPR(data, kernel, noise_variance=0.05)
    mean, wanted = MOGPR(data, kernel, noise_variance=0.05).predict_f(rows, full_cov=True)
    assert_allclose(model.predict_f(rows, full_cov=True)[1], wanted, atol=5e-3)
    tf.random.set_seed(0)
    draws = model.predict_f_samples(rows, 20_000).numpy()[..., 0]
    assert_allclose(draws.mean(axis=0), mean[:, 0], atol=0.03)
    assert_allclose(np.cov(draws.T), wanted[0], atol=0.04)


def test_the_loss_of_white_noise_is_the_exact_one(rng):
    data = mogp.stack(np.arange(64.0), rng.standard_normal((64, 2)))
    kernel = mk.ICM(2, gpflow.kernels.White(0.3), W=[[1.0, 0.0], [0.0, 2.0]])
    losses = [
        kind(data, kernel, noise_variance=0.5).training_loss() for kind in (FourierMOGPR, MOGPR)
    ]
    assert_allclose(*losses, rtol=1e-9)


def test_the_gradient_is_the_slope_of_the_loss(rng):
    kernel = make_kernel("mosm", D=1)
    model = FourierMOGPR(drawn_table(kernel, 90, rng), kernel, noise_variance=0.05)
    variables = model.trainable_variables
    _, gradient = value_and_gradient(model.training_loss, variables)
    steps, losses = [1e-6 * rng.standard_normal(v.shape) for v in variables], []
    for sign in (1, -2):
        for variable, step in zip(variables, steps, strict=True):
            variable.assign_add(sign * step)
        losses.append(float(model.training_loss()))
    along = np.concatenate([step.ravel() for step in steps])
    assert_allclose((losses[0] - losses[1]) / 2, gradient @ along, rtol=1e-4)


@pytest.mark.slow
def test_training_recovers_a_delay_and_is_logged(rng, tmp_path):
    truth = mk.MOSM(2, 1, 1, frequencies=0.4, lengthscales=1.2, delays=[[[0.0]], [[0.9]]])
    data = drawn_table(truth, 1200, rng)
    model = FourierMOGPR(data, mk.MOSM(2, 1, 1))
    mogp.initialize(model, seed=0)
    train(model, logdir=tmp_path)
    assert_allclose(np.diff(model.kernel.delays.numpy().ravel()), 0.9, atol=0.15)
    assert_allclose(model.noise_variance, 0.05, rtol=0.25)
    assert {"loss", "fit", "correlations"} <= read_logs(tmp_path).keys()


def test_a_stock_loop_finds_nearly_the_exact_optimum(rng):
    truth = mk.ICM(2, gpflow.kernels.Matern32(), W=[[1.0, 0.0], [-0.8, 0.5]])
    data = drawn_table(truth, 700, rng)
    model = FourierMOGPR(data, mk.ICM(2, gpflow.kernels.Matern32(lengthscales=3.0)))
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    found = MOGPR(data, model.kernel, noise_variance=model.noise_variance.numpy())
    assert found.training_loss() < MOGPR(data, truth, noise_variance=0.05).training_loss() + 4


def test_the_posterior_follows_the_parameters_and_is_otherwise_kept(rng, monkeypatch):
    kernel = make_kernel("icm", D=1)
    model, rows = FourierMOGPR(drawn_table(kernel, 100, rng), kernel), probes(100, rng)
    compiled = tf.function(model.predict_f)
    compiled(rows)
    perturb(model, 1)
    assert_like_dense(model, rows)
    first = model.predict_f(rows)
    monkeypatch.setattr(FourierMOGPR, "_condition", None)
    assert_allclose(compiled(rows), first, rtol=0, atol=1e-14)


def test_a_solve_that_is_cut_short_says_so(rng):
    kernel = make_kernel("mosm", D=1)
    model = FourierMOGPR(drawn_table(kernel, 200, rng), kernel, noise_variance=1e-4, max_iter=1)
    with pytest.warns(mogp.ConvergenceWarning, match="max_iter"):
        model.predict_f(probes(200, rng))


@pytest.mark.parametrize(
    ("x", "base", "message"),
    [
        (np.arange(40.0) ** 1.5, gpflow.kernels.Matern32, "regular grid.*MOGPR"),
        (np.arange(40.0), gpflow.kernels.Linear, "stationary.*mean_function"),
        (np.arange(80.0).reshape(40, 2), gpflow.kernels.Matern32, "one input"),
    ],
)
def test_refusals_name_a_remedy(x, base, message):
    with pytest.raises(ValueError, match=message):
        FourierMOGPR(mogp.stack(x, np.ones((40, 2))), mk.ICM(2, base()))
