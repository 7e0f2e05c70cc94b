import itertools

import gpflow
import numpy as np
import pytest
import tensorflow as tf

import gpflow_mogp as mogp
from gpflow_mogp.training.adam_step import natural_step
from gpflow_mogp.training.batches import Batches
from support import perturb
from training_support import plain_rows, small_svgp, train, values


def test_the_natural_step_is_gpflows():
    X, Y = plain_rows(9)
    data = X, np.hstack([Y, -2 * Y])
    kernel, likelihood = gpflow.kernels.RBF(), gpflow.likelihoods.StudentT()
    model = perturb(gpflow.models.SVGP(kernel, likelihood, X[::3], num_latent_gps=2), size=0.1)
    variables = [model.q_mu.unconstrained_variable, model.q_sqrt.unconstrained_variable]
    with tf.GradientTape() as tape:
        loss = model.training_loss(data)
    mean, root = natural_step(variables, tape.gradient(loss, variables), np.float64(0.1))
    gpflow.optimizers.NaturalGradient(0.1).minimize(
        lambda: model.training_loss(data), [(model.q_mu, model.q_sqrt)]
    )
    np.testing.assert_allclose(mean, variables[0], atol=1e-10)
    np.testing.assert_allclose(root, variables[1], atol=1e-10)


def test_natural_gradients_alone_reach_the_collapsed_bound():
    model, data = small_svgp(), plain_rows()
    gpflow.set_trainable([model.kernel, model.likelihood, model.inducing_variable], False)
    twin = gpflow.models.SGPR(data, model.kernel, model.inducing_variable, noise_variance=0.3)
    assert train(model, data, max_iter=40).loss == pytest.approx(-float(twin.elbo()), abs=1e-6)


@pytest.mark.slow
def test_minibatches_from_a_dataset_converge_near_the_optimum():
    model, data = small_svgp(), plain_rows()
    rows = tf.data.Dataset.from_tensor_slices((data[0].astype("float32"), data[1][:, 0]))
    result = mogp.train(model, rows.shuffle(60, seed=0), batch_size=25, tolerance=0.2)
    assert result.converged
    assert result.loss == pytest.approx(float(model.training_loss(data)), abs=1e-4)
    collapsed = gpflow.models.SGPR(data, gpflow.kernels.RBF(), np.linspace(0, 6, 6)[:, None])
    assert result.loss < mogp.train(collapsed).loss + 1.5


def test_a_diverging_run_ends_no_worse_than_it_began():
    model, data = small_svgp(), plain_rows()
    before = float(model.training_loss(data))
    result = train(model, data, optimizer="adam", batch_size=10, learning_rate=300.0, max_iter=25)
    assert np.isfinite(values(model)).all()
    assert float(model.training_loss(data)) == pytest.approx(result.loss)
    assert result.loss <= before + 1e-9


def test_each_epoch_shows_each_row_once_in_a_new_order():
    X, Y = plain_rows()
    stream = Batches(small_svgp(), (X, Y), 20).stream([0], 0)
    batches = [np.hstack(batch) for (batch,) in itertools.islice(stream, 6)]
    first, second = np.concatenate(batches).reshape(2, 60, 2)
    assert not np.array_equal(first, second)
    for epoch in first, second:
        np.testing.assert_array_equal(epoch[np.argsort(epoch[:, 0])], np.hstack([X, Y]))


def test_a_bad_row_deep_in_a_dataset_is_reported():
    X, Y = plain_rows(9000)
    Y[-1] = np.nan
    dataset = tf.data.Dataset.from_tensor_slices((X, Y)).batch(4200)
    with pytest.raises(ValueError, match="Y must be finite"):
        mogp.train(small_svgp(9000), dataset, compile=False)


def test_bad_data_are_refused():
    X, Y = data = plain_rows()
    dataset = tf.data.Dataset.from_tensor_slices(data)
    for given, options, message in [
        (None, {}, "holds no data"),
        ((X, Y[1:]), {}, "same number of rows"),
        ((X, Y * np.nan), {}, "Y must be finite"),
        (dataset.take(0), {}, "empty"),
        (dataset.batch(5), {"batch_size": 5}, "batched already"),
        (dataset, {"optimizer": "lbfgs"}, "all the data"),
    ]:
        with pytest.raises(ValueError, match=message):
            mogp.train(small_svgp(), given, **options)
    with pytest.raises(TypeError, match="pairs"):
        mogp.train(small_svgp(), tf.data.Dataset.from_tensor_slices(X))
    with pytest.raises(ValueError, match="num_data"):
        mogp.train(small_svgp(None), data, batch_size=5)
    with pytest.warns(UserWarning, match="num_data=61"):
        train(small_svgp(61), data, max_iter=1, compile=False)
