import copy
import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.models import MOGPR, prediction
from support import grid_data, make_kernel, random_data, random_rows, stock_twin, value_and_gradient

NOISE = np.array([0.1, 0.3, 0.2])
every_path = pytest.mark.parametrize(
    ("name", "solver"),
    [("mosm", "dense"), ("icm", "kronecker"), ("independent", "auto"), ("lmc", "tensorflow")],
)


def build(rng, name="mosm", solver="auto"):
    mean = mogp.OutputConstant(3, [0.5, -0.2, 0.1])
    return MOGPR(
        grid_data(rng), make_kernel(name), noise_variance=NOISE, mean_function=mean, solver=solver
    )


def test_noise_per_row(rng):
    (X, Y), kernel = random_data(rng), make_kernel("csm")
    known, factors = rng.uniform(0, 1, (2, len(X)))
    model = MOGPR((X, Y), kernel, noise_variance=NOISE, known_variance=known, noise_factors=factors)
    covariance = kernel(X) + np.diag(NOISE[X[:, -1].astype(int)] * factors + known)
    assert_allclose(
        model.log_marginal_likelihood(), multivariate_normal(cov=covariance).logpdf(Y[:, 0])
    )
    new = mogp.at_output(X[:2, :2], 1)
    assert_allclose(model.predict_y(new)[1] - model.predict_f(new)[1], NOISE[1])


@every_path
@pytest.mark.parametrize("leave", ["value", "input"])
def test_leave_one_out_equals_leaving_out(name, solver, leave, rng):
    model = build(rng, name, solver)
    X, Y = (array.numpy() for array in model.data)
    K, prior = model.kernel(X).numpy() + np.diag(model.row_noise()), model.mean_function(X).numpy()
    for row, (mean, variance) in enumerate(zip(*model.leave_one_out(leave), strict=True)):
        kept = np.arange(len(X)) != row if leave == "value" else X[:, 0] != X[row, 0]
        weights = np.linalg.solve(K[kept][:, kept], K[kept, row])
        assert_allclose(mean, prior[row] + weights @ (Y - prior)[kept], atol=1e-9)
        assert_allclose(variance, K[row, row] - weights @ K[kept, row], atol=1e-9)


@every_path
@pytest.mark.slow
def test_the_posterior_is_a_snapshot_that_compiles_and_differentiates(name, solver, rng):
    model, new = build(rng, name, solver), tf.Variable(random_rows(rng, 5))
    posterior, twin = model.posterior(), stock_twin(model)
    wanted = value_and_gradient(lambda: tf.reduce_sum(twin.predict_y(new)), [new])
    model.kernel.trainable_variables[0].assign_add(
        tf.ones_like(model.kernel.trainable_variables[0])
    )
    compiled = tf.function(
        posterior.predict_y, input_signature=[tf.TensorSpec([None, 3], tf.float64)]
    )
    got = value_and_gradient(lambda: tf.reduce_sum(compiled(new)), [new])
    assert_allclose(np.hstack(got), np.hstack(wanted), atol=1e-8)
    posterior.update_cache()
    assert_allclose(posterior.predict_f(new), twin.predict_f(new), atol=1e-9)


@every_path
def test_predictions_have_gradients_by_the_parameters(name, solver, rng):
    model, new = build(rng, name, solver), random_rows(rng, 4)
    got, wanted = (
        value_and_gradient(lambda m=m: tf.reduce_sum(m.predict_f(new)), model.trainable_variables)
        for m in (model, stock_twin(model))
    )
    assert_allclose(got[1], wanted[1], atol=1e-8)


def test_batches_and_chunks(rng, monkeypatch):
    model, new = build(rng), random_rows(rng, 600)
    whole = np.array(model.predict_f(new))
    monkeypatch.setattr(prediction, "_CHUNK_FLOATS", 1)
    assert_allclose(
        model.predict_f(new.reshape(2, 300, 3)), whole.reshape(2, 2, 300, 1), atol=1e-12
    )
    batched = model.predict_y(new[:8].reshape(2, 4, 3), full_cov=True)[1]
    assert_allclose(batched[1], model.predict_y(new[4:8], full_cov=True)[1], atol=1e-12)
    assert model.predict_f(new[:0])[0].shape == (0, 1)


def test_samples_are_joint_across_outputs(rng):
    tf.random.set_seed(0)
    model, new = build(rng), np.array([[3.0, 0.0, 0], [3.0, 0.0, 2], [3.0, 0.0, 2]])
    mean, covariance = model.predict_f(new, full_cov=True)
    samples = model.predict_f_samples(new, 20_000).numpy()[..., 0]
    assert_allclose(samples.mean(axis=0), mean[:, 0], atol=0.05)
    assert_allclose(np.cov(samples.T), covariance[0], atol=0.07)


def test_log_density(rng):
    model, (X, Y) = build(rng), random_data(rng, 5)
    mean, variance = model.predict_y(X)
    assert_allclose(
        model.predict_log_density((X, Y)), norm.logpdf(Y, mean, np.sqrt(variance))[:, 0]
    )


@pytest.mark.parametrize("solver", ["dense", "tensorflow", "kronecker"])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_duplicates_with_almost_no_noise(solver, scale):
    x = np.repeat(np.linspace(0, 3, 20), 2) + (solver == "kronecker") * 1e-13 * np.arange(40)
    X, Y = mogp.stack(x, scale * np.column_stack([np.sin(x), np.sin(x)]))
    kernel = mk.ICM(2, gpflow.kernels.RBF(), rank=1, diagonal=False, W=scale)
    model = MOGPR((X, Y), kernel, noise_variance=1e-20 * scale**2, solver=solver)
    assert np.isfinite(
        np.hstack(value_and_gradient(model.training_loss, model.trainable_variables))
    ).all()
    mean, variance = model.predict_f(X)
    assert_allclose(mean, Y, atol=1e-4 * scale)
    assert np.min(variance) >= 0


def test_replaced_data_and_kernels_take_effect(rng):
    model = build(rng, "icm", "auto")
    model.data = random_data(rng)
    assert_allclose(model.training_loss(), stock_twin(model).training_loss())
    model.kernel = make_kernel("mosm")
    assert_allclose(model.training_loss(), stock_twin(model).training_loss())


def _exact(data, kernel):
    return MOGPR(data, kernel, noise_variance=NOISE)


def _sparse(data, kernel):
    Z = random_rows(np.random.default_rng(1), 6)
    return mogp.models.SparseMOGPR(data, kernel, Z, approximation="fitc", noise_variance=NOISE)


@pytest.mark.parametrize("make", [_exact, _sparse])
def test_a_compiled_prediction_follows_new_data(make, rng):
    model, new = make(random_data(rng, 9), make_kernel("icm")), random_rows(rng, 4)
    compiled = tf.function(model.predict_f)
    compiled(new)
    model.set_data(random_data(rng, 14), known_variance=rng.random(14))
    assert_allclose(compiled(new), model.predict_f(new), atol=1e-10)


def test_a_compiled_loss_on_the_old_layout_refuses_new_data(rng):
    model = build(rng)
    loss = model.training_loss_closure()
    loss()
    model.set_data(random_data(rng))
    with pytest.raises(ValueError, match="Compile it again"):
        loss()


@pytest.mark.parametrize("make", [_exact, _sparse])
def test_data_in_variables_may_grow(make, rng):
    kernel, (X, Y) = make_kernel("icm"), random_data(rng)
    data = [tf.Variable(part[:9], shape=[None, part.shape[1]]) for part in (X, Y)]
    loss = make(data, kernel).training_loss_closure()
    loss()
    for variable, part in zip(data, (X, Y), strict=True):
        variable.assign(part)
    assert_allclose(loss(), make((X, Y), kernel).training_loss())


def test_a_gradient_by_the_inputs_through_a_compiled_loss_is_refused(rng):
    model = build(rng)
    with tf.GradientTape() as tape:
        tape.watch(model.data[0])
        with pytest.raises((NotImplementedError, tf.errors.OpError), match="solver='tensorflow'"):
            model.training_loss_closure()()


def test_a_number_assigned_over_a_parameter_is_checked_and_fixed(rng):
    model = build(rng)
    model.likelihood.variance = 0.01
    assert_allclose(model.noise_variance, [0.01] * 3)
    assert not model.noise_variance.trainable
    assert_allclose(model.training_loss(), stock_twin(model).training_loss())
    with pytest.raises(ValueError, match="must be positive"):
        model.kernel.lengthscales = -1.0


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_is_independent(clone, rng):
    model = build(rng)
    loss, other = model.training_loss(), clone(model)
    model.kernel.phases.assign(np.zeros((3, 2)))
    assert_allclose(other.training_loss(), loss)


def spoiled(array, value, column=0):
    array = array.copy()
    array[2, column] = value
    return array


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda X, Y: {"data": (spoiled(X, 0.5, -1), Y)},
            "whole numbers from 0 to 2.*row 2 has 0.5",
        ),
        (lambda X, Y: {"data": (spoiled(X, 3, -1), Y)}, "row 2 has 3"),
        (lambda X, Y: {"data": (spoiled(X, np.nan), Y)}, "X must be finite"),
        (lambda X, Y: {"data": (X, spoiled(Y, np.inf))}, "Y must be finite"),
        (lambda X, Y: {"data": (X[:, 1:], Y)}, r"shape \[N, 3\]"),
        (lambda X, Y: {"data": (X, np.hstack([Y, Y]))}, "Y must have one column"),
        (lambda X, Y: {"data": (X, Y[1:])}, "Y has 22 rows"),
        (lambda X, Y: {"data": X}, "must be a pair"),
        (lambda X, Y: {"noise_variance": 0.0}, "noise_variance must be positive"),
        (lambda X, Y: {"noise_variance": [1.0, 1.0]}, r"shape \[3\]"),
        (lambda X, Y: {"known_variance": -np.ones(23)}, "zero or positive"),
        (lambda X, Y: {"noise_factors": np.ones(5)}, r"shape \[23\]"),
        (lambda X, Y: {"solver": "fast"}, "solver must be one of"),
        (lambda X, Y: {"kernel": gpflow.kernels.RBF()}, "Wrap it"),
        (lambda X, Y: {"mean_function": gpflow.functions.Constant([1.0, 2.0])}, "OutputConstant"),
    ],
)
def test_bad_input(spoil, message, rng):
    X, Y = random_data(rng)
    with pytest.raises((TypeError, ValueError), match=message):
        MOGPR(**{"data": (X, Y), "kernel": mk.MOSM(3, 1, 2)} | spoil(X, Y))


def test_a_stock_kernel_that_sees_the_index_is_pointed_out(rng):
    with pytest.warns(UserWarning, match=r"active_dims=\[0, 1\]"):
        MOGPR(random_data(rng), mk.MOSM(3, 1, 2) + gpflow.kernels.RBF())


@pytest.mark.parametrize("leave", ["value", "input"])
def test_leave_one_out_on_a_grid_without_gaps(leave, rng):
    data, kernel = grid_data(rng, missing=0), make_kernel("icm")
    fast, plain = (MOGPR(data, kernel, solver=solver) for solver in ("kronecker", "tensorflow"))
    assert_allclose(fast.leave_one_out(leave), plain.leave_one_out(leave), atol=1e-9)
