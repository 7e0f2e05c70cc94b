import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.models import MOGPR, NeighborMOGPR
from support import make_kernel, value_and_gradient
from training_support import train


def drawn(kernel, count, rng, width=4.0, noise=0.05):
    """Rows from the prior, with each output on inputs of its own."""
    X = np.column_stack(
        [rng.uniform(0, width, (count, 2)), rng.integers(kernel.num_outputs, size=count)]
    )
    return X, np.linalg.cholesky(kernel(X) + noise * np.eye(count)) @ rng.standard_normal(
        (count, 1)
    )


def both(data, kernel, **options):
    return NeighborMOGPR(data, kernel, noise_variance=0.05, **options), MOGPR(
        data, kernel, noise_variance=0.05
    )


def two_scales():
    shapes = [gpflow.kernels.Matern12(lengthscales=[4.0, 1.5]), gpflow.kernels.Matern32(0.3, 0.5)]
    return mk.ICM(2, shapes[0], W=[[1.0, 0.0], [0.8, 0.5]]) + mk.ICM(2, shapes[1])


@pytest.mark.parametrize("name", ["mosm", "convolution", "lmc", "mixture"])
def test_with_all_values_as_neighbours_it_is_the_exact_model(name, rng):
    kernel = make_kernel(name, D=2)
    data = drawn(kernel, 60, rng)
    near, exact = both(data, kernel, num_neighbors=60)
    found, wanted = (
        value_and_gradient(m.training_loss, kernel.trainable_variables) for m in (near, exact)
    )
    assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-8, atol=1e-8)
    rows = data[0][:7] + np.array([0.1, 0.2, 0])
    for full_cov in (False, True):
        for ours, theirs in zip(
            near.predict_f(rows, full_cov), exact.predict_f(rows, full_cov), strict=True
        ):
            assert_allclose(ours, theirs, atol=1e-8)


def test_the_loss_nears_the_exact_one_and_sampled_blocks_estimate_it(rng):
    kernel = two_scales()
    data = drawn(kernel, 900, rng)
    near, exact = both(data, kernel)
    few = NeighborMOGPR(data, kernel, noise_variance=0.05, num_neighbors=3)
    misses = [abs(model.training_loss() - exact.training_loss()) for model in (near, few)]
    assert misses[0] < min(0.01 * len(data[0]), misses[1] / 3)
    tf.random.set_seed(0)
    assert_allclose(near.batch_loss(1500), near.training_loss(), rtol=0.05)


def test_a_large_hole_is_filled_as_by_all_values_and_shows_no_edges(rng):
    kernel = two_scales()
    X, Y = drawn(kernel, 2200, rng, width=8.0)
    outside = np.linalg.norm(X[:, :2] - 4, axis=1) > 1.8
    near, exact = both((X[outside], Y[outside]), kernel)
    line = np.column_stack([np.linspace(2, 6, 150), np.full(150, 4.1), np.zeros(150)])
    (mean, variance), (wanted, spread) = (
        np.array(m.predict_f(line))[..., 0] for m in (near, exact)
    )
    misses = (mean - wanted) / np.sqrt(spread)
    assert np.abs(misses).max() < 0.3
    assert np.abs(np.diff(misses)).max() < 0.05
    assert_allclose(np.sqrt(variance), np.sqrt(spread), rtol=0.05)
    assert_allclose(near.predict_f(line[40:41])[0][0], mean[40])
    tf.random.set_seed(0)
    draws = near.predict_f_samples(line[::10], 6000).numpy()[..., 0]
    assert_allclose(np.cov(draws.T), exact.predict_f(line[::10], full_cov=True)[1][0], atol=0.08)


@pytest.mark.parametrize("loop", ["ours", "scipy"])
def test_training_finds_nearly_the_exact_optimum(loop, rng):
    truth = mk.ICM(2, gpflow.kernels.Matern32(lengthscales=[2.0, 0.5]), W=[[1, 0], [-0.8, 0.5]])
    data = drawn(truth, 400, rng)
    model = NeighborMOGPR(
        data, mk.ICM(2, gpflow.kernels.Matern32(lengthscales=[1.0, 1.0])), num_neighbors=24
    )
    if loop == "ours":
        train(model)
    else:
        gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    found = MOGPR(data, model.kernel, noise_variance=model.noise_variance.numpy())
    assert found.training_loss() < MOGPR(data, truth, noise_variance=0.05).training_loss() + 2
    assert mogp.plotting.plot_maps(model).axes
