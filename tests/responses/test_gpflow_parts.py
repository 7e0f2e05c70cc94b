"""The filtered inputs, the kernel and the mean function, in GPflow's own models and loops."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf

import gpflow_mogp as mogp
from driver_support import remembered, well
from gpflow_mogp.responses.filters import Filters
from series_support import rmse
from support import perturb

TIMES = np.arange(240.0)
TABLE = well(rows=240)
HEAD = ((TABLE["head"] - TABLE["head"].mean()) / TABLE["head"].std()).to_numpy()
DATA, LATER = mogp.stack(TIMES[:180], HEAD[:180, None]), mogp.at_output(TIMES[180:], 0)


def rain(**options):
    return mogp.FilteredInputs(TIMES, TABLE["rain"], **options)


def test_on_a_grid_the_filters_are_moving_averages():
    found = rain(memories=[0, 7], usual=2.0)(TIMES[:, None]).numpy()
    centred = TABLE["rain"].to_numpy() - 2
    np.testing.assert_allclose(found[:, :, 0].T, [centred, remembered(centred, 7)], atol=1e-10)


def test_tensorflow_and_numpy_filter_alike_at_any_time():
    rng = np.random.default_rng(0)
    inputs = mogp.FilteredInputs(np.cumsum(rng.random(40)), rng.normal(size=(40, 2)))
    plain = Filters(inputs.times, inputs.values, inputs.memories, inputs.step, inputs.usual)
    at = np.r_[rng.uniform(-3, 30, 50), inputs.times]
    np.testing.assert_allclose(tf.function(inputs.__call__)(at[:, None]), plain(at), atol=1e-12)


def test_the_kernel_is_a_stock_linear_and_matern_on_the_features():
    kernel = perturb(mogp.kernels.Response(2, rain(periods=[30.0])), size=0.3)
    rows = np.column_stack([TIMES[::20], np.arange(12) % 2])
    features, found = kernel.inputs.features(rows).numpy(), kernel(rows).numpy()
    for p in range(2):
        straight = kernel.straight.numpy()[p].ravel()
        scales = 1 / np.r_[kernel.curved.numpy()[p].ravel(), kernel.seasonal.numpy()[p, [0, 0, 1]]]
        stock = gpflow.kernels.Matern32(kernel.deviations[p] ** 2, scales)
        stock += gpflow.kernels.Linear(straight**2, active_dims=slice(len(straight)))
        np.testing.assert_allclose(found[p::2, p::2], stock(features[p::2]), atol=1e-7)
    assert not found[::2, 1::2].any()
    np.testing.assert_allclose(kernel(rows, full_cov=False), found.diagonal(), atol=1e-7)
    np.testing.assert_allclose(kernel(rows, rows[:5]), found[:, :5], atol=1e-7)


@pytest.mark.parametrize("kind", [gpflow.models.GPR, mogp.models.MOGPR])
def test_the_kernel_trains_in_a_stock_loop(kind):
    slow = mogp.kernels.ICM(1, gpflow.kernels.Matern12(lengthscales=50.0))
    model = kind(DATA, mogp.kernels.Response(1, rain()) + slow, noise_variance=0.1)
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 60}
    )
    assert rmse(model.predict_f(LATER)[0][:, 0], HEAD[180:]) < 0.12


def test_the_kernel_starts_and_trains_by_our_own_loop():
    model = mogp.models.MOGPR(DATA, mogp.kernels.Response(1, rain()))
    mogp.initialize(model)
    mogp.train(model, max_iter=100)
    assert rmse(model.predict_f(LATER)[0][:, 0], HEAD[180:]) < 0.12


def test_the_mean_has_the_kernels_covariance_at_its_centres():
    kernel = perturb(mogp.kernels.Response(2, rain()), size=0.3)
    mean, rows = mogp.OutputResponse(kernel, TIMES[::20]), mogp.at_output(TIMES[::20], 1)
    with tf.GradientTape() as tape:
        values = mean(rows)[:, 0]
    basis = tape.jacobian(values, mean.weights[1].unconstrained_variable).numpy()
    np.testing.assert_allclose(basis @ basis.T, kernel(rows) + 1, atol=1e-5)
    assert kernel.trainable_variables
    assert len(mean.trainable_variables) == 2


@pytest.mark.slow
def test_the_mean_trains_beside_a_linear_time_solver():
    mean = mogp.OutputResponse(mogp.kernels.Response(1, rain()), TIMES[:180:4])
    slow = mogp.kernels.ICM(1, gpflow.kernels.Matern12(lengthscales=50.0))
    model = mogp.models.MOGPR(DATA, slow, mean_function=mean, solver="statespace")
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 100}
    )
    assert rmse(model.predict_f(LATER)[0][:, 0], HEAD[180:]) < 0.2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mogp.FilteredInputs([0, 1], [1, np.nan]), "Fill them first"),
        (lambda: mogp.FilteredInputs([1, 0], [1, 2]), "times must rise"),
        (lambda: mogp.FilteredInputs([0, 1], [1, 2, 3]), "a row for each time"),
        (lambda: rain(memories=[-1]), "memories"),
        (lambda: mogp.kernels.Response(1, TABLE), "must be mogp.FilteredInputs"),
        (lambda: mogp.OutputResponse(gpflow.kernels.RBF(), [0.0]), "mogp.kernels.Response"),
        (lambda: mogp.OutputResponse(mogp.kernels.Response(1, rain()), [np.ones((2, 2))]), "times"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
