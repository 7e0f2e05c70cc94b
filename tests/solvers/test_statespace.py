"""The state-space solver against stock GPR and the dense solver."""

import copy
import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32, Matern52, SquaredExponential
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.engines.statespace import posterior, sweep
from gpflow_mogp.models import MOGPR
from gpflow_mogp.solvers import statespace_conditional
from support import grid_data, perturb, random_data, random_rows, stock_twin, value_and_gradient


def mixture(frequencies=(0.0, 0.3, 0.0, 0.1, 0.2), **options):
    shapes = ["white", "matern12", "matern32", "matern32", "matern52"]
    kernel = mk.ShapeMixture(3, shapes, 1, rank=2, **options)
    perturb(kernel).frequencies.assign(np.array(frequencies)[:, None])
    return kernel


def apart():
    return perturb(mk.Independent(3, [Matern52(), Matern32() + Matern52(), Matern32()]))


KERNELS = {
    "icm": lambda: perturb(mk.ICM(3, Matern32() + Matern52())),
    "lmc": lambda: perturb(mk.LMC(3, [Matern52(), Matern32()], rank=1)),
    "slfm": lambda: perturb(mk.SLFM(3, [Matern32(), Matern52()])),
    "independent": apart,
    "mixture": mixture,
    "groups": lambda: mixture(groups=[4, 1, 4]),
    "sum": lambda: mixture(groups=[0, 1, 0]) + apart() + Matern52(0.3, 2.0, active_dims=[0]),
}


def build(data, kernel, solver="statespace", **options):
    mean = mogp.OutputConstant(3, [-0.3, 0.1, 0.5])
    noise = [0.05, 0.1, 0.3]
    return MOGPR(data, kernel, noise_variance=noise, mean_function=mean, solver=solver, **options)


def with_repeats(rng):
    X, Y = grid_data(rng, n=17, D=1)
    return np.r_[X, X[:5]], np.r_[Y, Y[:5] + 0.1]


def assert_same(model, reference, rows):
    variables = model.trainable_variables
    (value, gradient), wanted = (
        value_and_gradient(m.training_loss, variables) for m in (model, reference)
    )
    assert_allclose(value, wanted[0], rtol=1e-10)
    assert_allclose(gradient, wanted[1], rtol=1e-8, atol=1e-8)
    for joint in (False, True):
        for got, right in zip(*(m.predict_f(rows, joint) for m in (model, reference)), strict=True):
            assert_allclose(got, right, atol=1e-8)


def anywhere(rng, data):
    """Rows before, between, at and after the data's."""
    return np.r_[random_rows(rng, 9, D=1) * [2, 1], data[0][:4], data[0][:1]]


@pytest.mark.parametrize("name", KERNELS)
def test_it_equals_stock_gpr(name, rng):
    model = build(with_repeats(rng), KERNELS[name]())
    assert_same(model, stock_twin(model), anywhere(rng, model.data))


def test_short_stretches_change_nothing(rng, monkeypatch):
    monkeypatch.setattr(sweep, "MAX_KEPT", 1)
    monkeypatch.setattr(posterior, "_KEPT", 1)
    model = build(random_data(rng, 150, D=1), mixture())
    rows, cached = anywhere(rng, model.data), model.posterior()
    assert_same(model, stock_twin(model), rows)
    for part in (slice(1), slice(5, 7), slice(None)):
        assert_allclose(cached.predict_f(rows[part]), model.predict_f(rows[part]), atol=1e-10)


def test_error_bars_an_absent_output_and_leaving_out(rng):
    X, Y = with_repeats(rng)
    data = X[X[:, 1] != 1], Y[X[:, 1] != 1]
    for kernel in (mixture(groups=[0, 1, 2]) + apart(), perturb(mk.ICM(3, Matern12()))):
        options = {"known_variance": rng.random(len(data[0])), "noise_factors": 2.0}
        with pytest.warns(UserWarning, match="no observations"):
            model, dense = (build(data, kernel, s, **options) for s in ("statespace", "dense"))
        dense.likelihood, dense.mean_function = model.likelihood, model.mean_function
        assert_same(model, dense, random_rows(rng, 6, D=1))
        for leave in ("value", "input"):
            assert_allclose(model.leave_one_out(leave), dense.leave_one_out(leave), atol=1e-8)


def test_draws_have_the_joint_covariance(rng, monkeypatch):
    monkeypatch.setattr(posterior, "_KEPT", 1)
    model = build(random_data(rng, 150, D=1), mixture())
    rows = anywhere(rng, model.data)
    mean, covariance = stock_twin(model).predict_f(rows, full_cov=True)
    monkeypatch.setattr(tf.random, "normal", lambda shape, dtype: tf.eye(*shape, dtype=dtype))
    root = (model.predict_f_samples(rows, len(rows)) - mean)[..., 0].numpy()
    assert_allclose(root.T @ root, covariance[0], atol=1e-5)


def test_no_noise_huge_gaps_and_epoch_seconds():
    x = 1.7e9 + np.r_[np.linspace(0, 10, 2000), 1e9 + np.linspace(0, 10, 50)]
    y = np.sin((x - 1.7e9) % 1e9)
    kernel = mk.ICM(2, Matern52(lengthscales=3.0))
    model = MOGPR(mogp.stack(x, np.c_[y, -y]), kernel, noise_factors=1e-30, solver="statespace")
    value, gradient = value_and_gradient(model.training_loss, model.trainable_variables)
    assert np.isfinite([value, *gradient]).all()
    new = np.array([3.3331, 1e9 + 5.01, 5e8])
    mean, variance = np.array(model.predict_f(mogp.at_output(1.7e9 + new, 0)))[..., 0]
    assert_allclose(mean, [np.sin(3.3331), np.sin(5.01), 0], atol=1e-4)
    assert_allclose(variance, [0, 0, kernel.B[0, 0]], atol=1e-5)
    draws = model.predict_f_samples(mogp.at_output(1.7e9 + np.linspace(9, 14, 3000), 0), 4)
    assert np.abs(np.diff(draws[..., 0], axis=1)).max() < 0.02


@pytest.mark.parametrize("large", [False, True])
def test_compiled_predictions_have_gradients_by_their_inputs(large, rng, monkeypatch):
    if large:
        monkeypatch.setattr(statespace_conditional, "_MOST_DENSE_ROWS", 0)
        monkeypatch.setattr(statespace_conditional, "_CHUNK_ENTRIES", 100)
    model, rows = build(with_repeats(rng), KERNELS["lmc"]()), tf.constant(random_rows(rng, 7, D=1))

    def slopes(predict, joint):
        with tf.GradientTape() as tape:
            tape.watch(rows)
            mean, spread = predict(rows, joint)
            total = tf.reduce_sum(tf.sin(mean)) + tf.reduce_sum(spread**2)
        return total, tape.gradient(total, rows)[:, 0]

    cached = pickle.loads(pickle.dumps(model.posterior()))
    for joint in (False, True):
        wanted = np.hstack(slopes(stock_twin(model).predict_f, joint))
        for run in (slopes, tf.function(slopes, autograph=False)):
            assert_allclose(np.hstack(run(cached.predict_f, joint)), wanted, atol=1e-8)
    dense = copy.deepcopy(model)
    dense.solver = "dense"
    assert_allclose(
        cached.predict_latent(rows[:, :1]), dense.predict_latent(rows[:, :1]), atol=1e-8
    )


def test_a_posterior_can_be_exported(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(statespace_conditional, "_MOST_DENSE_ROWS", 0)
    model, rows = build(with_repeats(rng), KERNELS["icm"]()), random_rows(rng, 7, D=1)
    module, cached = tf.Module(), model.posterior()
    module.predict = tf.function(
        lambda X: cached.predict_f(X), [tf.TensorSpec([None, 2], tf.float64)]
    )
    tf.saved_model.save(module, tmp_path)
    assert "PyFunc" not in str((tmp_path / "saved_model.pb").read_bytes())
    assert_allclose(tf.saved_model.load(tmp_path).predict(rows), model.predict_f(rows), atol=1e-8)


def test_a_long_series_picks_it_and_trains_in_a_stock_loop(rng):
    x = np.sort(rng.uniform(0, 4000, 15_000))
    table = np.outer(np.sin(x / 3), [1, -2]) + 0.1 * rng.standard_normal((len(x), 2))
    model = MOGPR(mogp.stack(x, table), mk.ICM(2, Matern52()), noise_variance=0.1)
    assert model.solver_name == "statespace"
    options = {"maxiter": 25}
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options=options
    )
    assert_allclose(model.noise_variance, 0.01, rtol=0.1)
    assert model.kernel.kernel.lengthscales.numpy() > 5


@pytest.mark.parametrize(
    ("kernel", "D", "reason"),
    [
        (mk.ICM(3, SquaredExponential()), 1, "not a sum of"),
        (mk.MultiOutputMatern(3, 1, 1), 1, "not a sum of"),
        (mk.ICM(3, Matern12() * Matern32()), 1, "not a sum of"),
        (mk.ICM(3, Matern12()) + Matern12(active_dims=[1]), 1, "not a sum of"),
        (mk.ICM(3, Matern12()), 2, "one input"),
        (mk.ShapeMixture(3, ["white"], 1, lengthscales=3000.0), 1, "runs of distinct inputs"),
    ],
)
def test_what_is_not_markov_is_refused(kernel, D, reason, rng):
    with pytest.raises(ValueError, match=reason):
        build(random_data(rng, D=D), kernel)


def test_parameters_that_are_not_finite_give_no_number(rng):
    model = build(random_data(rng, D=1), mk.ICM(3, Matern32()))
    model.kernel.kernel.lengthscales.unconstrained_variable.assign(np.nan)
    assert np.isnan(model.training_loss())


def test_choosing_it_builds_no_table_of_all_pairs_of_outputs(rng, monkeypatch):
    monkeypatch.setattr(mk.ShapeMixture, "_table", lambda *_: pytest.fail("quadratic in outputs"))
    data = mogp.stack(np.arange(5.0), rng.normal(size=(5, 3)))
    assert MOGPR(data, mixture(), solver="statespace").solver_name == "statespace"
