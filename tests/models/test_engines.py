"""What FourierMOGPR and NeighborMOGPR owe to any GPflow code."""

import copy
import functools
import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32, Matern52, White
from gpflow.posteriors import PrecomputeCacheType
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.models import MOGPR, FourierMOGPR, NeighborMOGPR, SparseMOGPR
from support import make_kernel, perturb, stock_twin, value_and_gradient

both = pytest.mark.parametrize("kind", [FourierMOGPR, NeighborMOGPR])
ROWS = np.array([[1.37, 1], [2.0, 0], [2.61, 1], [5.3, 0]])
SIGNATURE = [tf.TensorSpec([None, 2], tf.float64)]


def series(count, step=0.125, seed=0):
    x = step * np.arange(count)
    table = np.sin(2 * x[:, None] - [0, 0.5]) + np.random.default_rng(seed).normal(
        0, 0.2, (count, 2)
    )
    table[count // 2 : count // 2 + 6, 1] = np.nan
    return mogp.stack(x, table)


def build(kind, data=None, kernel=None, **options):
    kernel = perturb(mk.ICM(2, Matern52())) if kernel is None else kernel
    mean = gpflow.functions.Linear(np.array([[0.1], [0.3]]))
    data = series(40) if data is None else data
    return kind(data, kernel, mean_function=mean, noise_variance=[0.05, 0.1], **options)


def assert_like_stock(predictor, model):
    assert_allclose(predictor.predict_y(ROWS), stock_twin(model).predict_y(ROWS), atol=2e-3)


def growing(data):
    return [tf.Variable(part, shape=[None, part.shape[1]], trainable=False) for part in data]


@both
@pytest.mark.parametrize("change", [{"count": 60}, {"step": 0.1}, {"seed": 1}])
def test_loss_and_predictions_follow_data_in_variables(kind, change):
    variables = growing(series(40))
    model = build(kind, variables)
    predict = tf.function(model.predict_y)
    model.training_loss(), predict(ROWS)
    later = series(**{"count": 40} | change)
    for variable, part in zip(variables, later, strict=True):
        variable.assign(part)
    fresh = build(kind, later)
    if kind is NeighborMOGPR:
        fresh.metric = model.metric
    assert_allclose(model.training_loss(), fresh.training_loss(), rtol=1e-12)
    assert_allclose(tf.function(model.training_loss)(), fresh.training_loss(), rtol=1e-12)
    assert_allclose(predict(ROWS), fresh.predict_y(ROWS), rtol=1e-12)


@both
def test_a_compiled_loss_refuses_data_that_have_grown(kind):
    variables = growing(series(40))
    loss = build(kind, variables).training_loss_closure()
    loss()
    for variable, part in zip(variables, series(60), strict=True):
        variable.assign(part)
    with pytest.raises(ValueError, match="Compile it again"):
        loss()


def test_variables_that_leave_the_grid_are_refused():
    X, Y = growing(series(40))
    model = build(FourierMOGPR, (X, Y))
    X.assign(np.column_stack([X[:, 0] ** 1.5, X[:, 1]]))
    for call in (model.training_loss, lambda: model.predict_f(ROWS)):
        with pytest.raises(ValueError, match="regular grid"):
            call()


@both
@pytest.mark.parametrize("form", [tf.constant, np.array, float])
def test_predictions_follow_what_is_no_parameter(kind, form):
    model = build(kind)
    for lengthscale in (0.5, 3.0):
        model.kernel.kernel.lengthscales = form(np.float64(lengthscale))
        assert_like_stock(model, model)


@both
def test_predictions_follow_an_array_that_is_changed_in_place(kind):
    model = build(kind, kernel=make_kernel("mixture", 2, 1))
    assert_like_stock(model, model)
    model.kernel.groups[1] = 1
    assert_like_stock(model, model)


@both
def test_the_posterior_is_a_snapshot(kind):
    model = build(kind)
    posterior, before = model.posterior(), copy.deepcopy(model)
    perturb(model, 1).set_data(series(50))
    assert_like_stock(posterior, before)
    assert_like_stock(pickle.loads(pickle.dumps(posterior)), before)
    assert_allclose(posterior.fused_predict_f(ROWS), model.predict_f(ROWS))
    posterior.update_cache()
    assert_like_stock(posterior, model)


def sparse(data, kernel, **options):
    return SparseMOGPR(data, kernel, data[0][::4], approximation="vfe", **options)


@pytest.mark.parametrize("kind", [MOGPR, sparse, FourierMOGPR])
def test_update_cache_takes_each_kind_of_cache(kind):
    model = build(kind)
    posterior = model.posterior(PrecomputeCacheType.NOCACHE)
    posterior.update_cache(PrecomputeCacheType.TENSOR)
    fixed, before = tf.function(lambda X: posterior.predict_y(X)), model.predict_y(ROWS)
    fixed(ROWS)
    posterior.update_cache(precompute_cache=PrecomputeCacheType.VARIABLE)
    following, new = tf.function(posterior.predict_y, input_signature=SIGNATURE), tf.Variable(ROWS)
    following(ROWS)
    perturb(model, 1).set_data(series(50))
    assert_allclose(following(ROWS), before, atol=1e-9)
    posterior.update_cache()
    assert_allclose(fixed(ROWS), before, atol=1e-9)
    found, wanted = (
        np.hstack(value_and_gradient(lambda f=f: tf.reduce_sum(f(new)), [new]))
        for f in (following, model.predict_y)
    )
    assert_allclose(found, wanted, atol=1e-8)
    posterior.update_cache(PrecomputeCacheType.NOCACHE)
    with pytest.raises(ValueError, match="Nothing is cached"):
        posterior.predict_f(ROWS)


def score(predict, rows, full_cov):
    """A number that every mean and (co)variance enters with a weight of its own."""
    parts = predict(rows, full_cov=full_cov)
    weights = [np.cos(np.arange(np.prod(part.shape))).reshape(part.shape) for part in parts]
    return tf.reduce_sum(weights[0] * parts[0]) + 10 * tf.reduce_sum(weights[1] * parts[1])


def slope(predict, rows, full_cov=False):
    with tf.GradientTape() as tape:
        tape.watch(rows)
        value = score(predict, rows, full_cov)
    return tape.gradient(value, rows)


@both
@pytest.mark.parametrize("full_cov", [False, True])
@pytest.mark.parametrize("name", ["mosm", "groups", "white"])
def test_gradients_by_the_inputs_are_stock_gprs(kind, full_cov, name):
    kernel = {
        "mosm": lambda: make_kernel("mosm", 2, 1),
        "groups": lambda: perturb(mk.ShapeMixture(2, ["matern32"], 1, groups=[1, 0])),
        "white": lambda: mk.ICM(2, Matern32() + White(0.1)),
    }[name]()
    model, rows = build(kind, kernel=kernel), tf.constant(ROWS)
    wanted = slope(stock_twin(model).predict_f, rows, full_cov)
    assert_allclose(slope(model.predict_f, rows, full_cov), wanted, atol=5e-3)


@both
def test_gradients_pass_compiled_functions_and_posteriors(kind):
    model, rows = build(kind), tf.constant(ROWS)
    wanted, posterior = slope(model.predict_f, rows), model.posterior()
    for predict in (model.predict_f, posterior.predict_f):
        assert_allclose(slope(tf.function(predict), rows), wanted, atol=1e-10)
        inside = tf.function(functools.partial(slope, predict))
        assert_allclose(inside(rows), wanted, atol=1e-10)
    with tf.GradientTape() as tape:
        tape.watch(rows)
        value = score(model.predict_f, rows, False)
    perturb(model, 1)
    assert_allclose(tape.gradient(value, rows), wanted, atol=1e-10)


@both
def test_second_derivatives_by_the_inputs_are_stock_gprs(kind):
    model, rows = build(kind, kernel=make_kernel("mosm", 2, 1)), tf.Variable(ROWS)
    found, wanted = (
        value_and_gradient(lambda m=m: tf.reduce_sum(slope(m.predict_f, rows)[:, 0]), [rows])[1]
        for m in (model, stock_twin(model))
    )
    assert_allclose(found, wanted, atol=0.02)


@both
@pytest.mark.slow
def test_across_windows_and_patches_the_gradient_is_the_slope_of_the_prediction(kind, rng):
    if kind is FourierMOGPR:
        model = build(kind, series(600), num_neighbors=300)
        rows = np.column_stack([rng.uniform(-1, 76, 12), np.arange(12) % 2])
    else:
        x = rng.uniform(0, 8, (300, 2))
        kernel = mk.ICM(2, Matern32(lengthscales=[2.0, 1.0]))
        model = kind(mogp.stack(x, np.sin(x)), kernel, noise_variance=0.05, num_neighbors=6)
        rows = np.column_stack([rng.uniform(0, 8, (12, 2)), np.arange(12) % 2])
    nudge = 1e-4 * rng.standard_normal(rows.shape)
    nudge[:, -1], new = 0, tf.Variable(rows)
    ahead, behind = (np.array(model.predict_f(rows + sign * nudge))[..., 0] for sign in (1, -1))
    with tf.GradientTape(persistent=True) as tape:
        moments = model.predict_f(new)
    along = np.array([np.sum(tape.gradient(part, new) * nudge, axis=1) for part in moments])
    # Fourier's mean is solved to a tolerance, and its windows' variances differ a little.
    tolerances = (2e-7, 2e-8) if kind is FourierMOGPR else (1e-10, 1e-10)
    assert np.all(np.abs(along - (ahead - behind) / 2).max(axis=1) < tolerances)


@both
def test_joint_draws_have_a_gradient_by_the_inputs(kind):
    model, rows = build(kind), tf.Variable(ROWS)

    def drawn(model):
        tf.random.set_seed(0)
        return tf.reduce_sum(model.predict_f_samples(rows, 3) ** 2)

    exact = build(MOGPR)
    found, wanted = (value_and_gradient(lambda m=m: drawn(m), [rows])[1] for m in (model, exact))
    assert_allclose(found, wanted, atol=0.05)


@both
@pytest.mark.parametrize("compiled", ["not", "inside", "around"])
def test_a_gradient_by_the_parameters_is_refused(kind, compiled):
    model = build(kind)
    predict = tf.function(model.predict_f) if compiled == "inside" else model.predict_f

    def by_parameters():
        with tf.GradientTape() as tape:
            value = score(predict, tf.constant(ROWS), False)
        return tape.gradient(value, model.kernel.trainable_variables)

    with pytest.raises(NotImplementedError, match=r"no gradient by the parameters.*MOGPR"):
        (tf.function(by_parameters) if compiled == "around" else by_parameters)()


@both
@pytest.mark.parametrize("route", ["model", "posterior", "samples", "traced before"])
def test_an_export_is_refused_with_the_remedy(kind, route, tmp_path):
    module = tf.Module()
    module.model = model = build(kind)
    predict = model.posterior().predict_y if route == "posterior" else model.predict_y
    predict = model.predict_f_samples if route == "samples" else predict
    function, options = tf.function(lambda X: predict(X), input_signature=SIGNATURE), {}
    if route == "traced before":
        options["signatures"] = function.get_concrete_function()
    else:
        module.predict = function
    with pytest.raises(NotImplementedError, match=r"mogp\.save.*SparseMOGPR"):
        tf.saved_model.save(module, str(tmp_path), **options)


@pytest.mark.parametrize("kind", [MOGPR, sparse])
def test_the_remedy_exports_no_call_back_to_python(kind, tmp_path):
    module = tf.Module()
    module.model = build(kind)
    posterior = module.model.posterior(PrecomputeCacheType.VARIABLE)
    module.predict = tf.function(lambda X: posterior.predict_y(X), input_signature=SIGNATURE)
    with pytest.raises(NotImplementedError, match="the default cache"):
        tf.saved_model.save(module, str(tmp_path), module.predict.get_concrete_function())
    tf.saved_model.save(module, str(tmp_path))
    assert b"PyFunc" not in (tmp_path / "saved_model.pb").read_bytes()
    served = tf.saved_model.load(str(tmp_path))
    assert_allclose(served.predict(ROWS), module.model.predict_y(ROWS), atol=1e-9)
