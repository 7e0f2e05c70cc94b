"""The solver for many units, held to stock GPR."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.solvers import hierarchical
from support import make_kernel, perturb, stock_twin, value_and_gradient


def rows(rng, count, units=6, on_grid=True, features=0):
    time = rng.integers(-4, 5, count) / 2 if on_grid else rng.uniform(-2, 2, count)
    unit = 10.0 * rng.choice(units, count, p=np.arange(1, units + 1) / sum(range(units + 1)))
    return np.column_stack(
        [time, rng.normal(size=(count, features)), unit, rng.integers(2, size=count)]
    )


def with_effects():
    line = mk.ICM(2, gpflow.kernels.Linear(), active_dims=[1, 2, 3])
    own, curve = (make_kernel(name, 2, 1, active_dims=[0, 3]) for name in ("mixture", "icm"))
    return mk.Hierarchical(own, curve + line, knots=[-1.5, 0, 0.3, 1])


def one(name):
    return make_kernel(name, 2, 1)


CASES = {
    "alone": (lambda: mk.Hierarchical(one("mosm")), {"on_grid": False}),
    "shared": (lambda: mk.Hierarchical(one("convolution"), one("sum")), {}),
    "knots": (
        lambda: mk.Hierarchical(one("lmc"), one("csm"), knots=[-1, 0, 2]),
        {"on_grid": False},
    ),
    "effects": (with_effects, {"on_grid": False, "features": 2}),
}


def model_of(case, rng):
    make, options = CASES[case]
    X = rows(rng, 40, **options)
    model = mogp.models.MOGPR(
        (X, rng.normal(size=(40, 1))),
        make(),
        mean_function=mogp.OutputConstant(2),
        solver="hierarchical",
    )
    return perturb(model), rows(rng, 9, 8, **options | {"on_grid": False})


@pytest.mark.parametrize("case", CASES)
def test_equals_stock_gpr(case, rng):
    model, new = model_of(case, rng)
    stock, variables = stock_twin(model), model.trainable_variables
    found, wanted = (value_and_gradient(m.training_loss, variables) for m in (model, stock))
    assert_allclose(found[0], wanted[0], rtol=1e-9)
    assert_allclose(found[1], wanted[1], atol=1e-6)
    for full_cov in (False, True):
        for ours, theirs in zip(*(m.predict_f(new, full_cov) for m in (model, stock)), strict=True):
            assert_allclose(ours, theirs, atol=1e-7)


def test_may_first_be_used_in_a_compiled_function(rng):
    model, _ = model_of("knots", rng)
    model.kernel.knots = np.array([-1.0, 1.0])
    assert_allclose(model.training_loss_closure()(), stock_twin(model).training_loss())


@pytest.mark.slow
def test_compiled_predictions_and_their_gradients(rng):
    model, new = model_of("knots", rng)
    posterior, new = model.posterior(), tf.constant(new)
    signature = [tf.TensorSpec([None, 3], tf.float64)]

    def slopes(predict):
        with tf.GradientTape() as tape:
            tape.watch(new)
            moments = tf.concat(predict(new), 1)
        return np.c_[moments, tape.gradient(moments, new)[:, 0]]

    wanted = slopes(stock_twin(model).predict_f)
    assert_allclose(slopes(tf.function(posterior.predict_f, signature)), wanted, atol=1e-7)
    assert_allclose(slopes(model.predict_f), wanted, atol=1e-7)


@pytest.mark.slow
def test_a_large_panel_has_the_same_gradient_in_less_memory(rng, monkeypatch):
    model, _ = model_of("shared", rng)
    wanted = value_and_gradient(model.training_loss, model.trainable_variables)[1]
    monkeypatch.setattr(hierarchical, "_MOST_KEPT", 0)
    for loss in (model.training_loss, model.training_loss_closure()):
        assert_allclose(value_and_gradient(loss, model.trainable_variables)[1], wanted, atol=1e-9)


@pytest.mark.parametrize("leave", ["value", "input"])
def test_leaving_out_equals_the_dense_solver(leave, rng):
    x = np.linspace(0, 3, 6)
    table = np.where(rng.random((6, 4)) < 0.2, np.nan, rng.normal(size=(6, 4)))
    kernel = make_kernel("units", 4, 1)
    ours, dense = (
        mogp.models.MOGPR(mogp.stack(x, table), kernel, solver=name).leave_one_out(leave)
        for name in ("hierarchical", "dense")
    )
    assert_allclose(ours, dense, atol=1e-8)


@pytest.mark.slow
def test_is_chosen_for_many_units_and_trains(rng):
    time, unit = np.tile(np.arange(8.0), 300), np.repeat(np.arange(300), 8)
    y = np.sin(time) + 0.5 * rng.normal(size=300)[unit] + 0.1 * rng.normal(size=2400)
    own, shared = mk.ICM(1, gpflow.kernels.Matern32()), mk.ICM(1, gpflow.kernels.RBF())
    data = mogp.stack(np.column_stack([time, unit]), y[:, None])
    model = mogp.models.MOGPR(data, mk.Hierarchical(own, shared))
    mogp.initialize(model)
    mogp.train(model)
    mean, variance = model.predict_f(mogp.at_output([[t, -1.0] for t in range(8)], 0))
    assert model.solver_name == "hierarchical"
    assert_allclose(mean[:, 0], np.sin(np.arange(8)), atol=0.1)
    assert_allclose(np.sqrt(variance), 0.5, rtol=0.15)
    assert_allclose(model.noise_variance, 0.01, rtol=0.2)


def test_the_spectrum_of_outputs_as_units_is_the_fourier_transform():
    kernel = mk.OutputsAsUnits(3, one("mosm"), one("icm"), kinds=[1, 0, 1])
    lags, frequencies = np.linspace(-40, 40, 4001), np.array([-0.3, 0.0, 0.17])
    waves = np.exp(-2j * np.pi * np.outer(frequencies, lags)) * (lags[1] - lags[0])
    transform = np.tensordot(waves, kernel.cross_covariance(lags), axes=1)
    assert_allclose(kernel.cross_spectrum(frequencies), transform, atol=1e-4)


def test_what_cannot_work_is_refused(rng):
    with pytest.raises(ValueError, match="kernel has 2 outputs, but shared has 3"):
        mk.Hierarchical(one("icm"), make_kernel("icm", 3, 1))
    with pytest.raises(ValueError, match="rising numbers"):
        mk.Hierarchical(one("icm"), one("icm"), knots=[1, 0])
    with pytest.raises(ValueError, match="each of 2 kinds"):
        mk.OutputsAsUnits(5, one("icm"))
    with pytest.raises(ValueError, match="units' numbers"):
        mk.Hierarchical(mk.ICM(2, gpflow.kernels.RBF()))(np.zeros((3, 2)))
    with pytest.raises(ValueError, match="not a plain Hierarchical"):
        mogp.models.MOGPR(
            (np.zeros((1, 2)), [[0.0]]), make_kernel("icm", 1, 1), solver="hierarchical"
        )
