"""Every tuned path against stock GPR."""

import gc
import weakref

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp._tracing import release_traced_graphs
from gpflow_mogp.models import MOGPR
from gpflow_mogp.numerics.exact.layout import RowLayout
from gpflow_mogp.numerics.memory import scratch
from gpflow_mogp.solvers import dense
from support import (
    ALL_KERNELS,
    grid_data,
    make_kernel,
    perturb,
    random_data,
    random_rows,
    sizes,
    stock_twin,
    value_and_gradient,
)


def build(data, kernel, **kwargs):
    P = kernel.num_outputs
    noise, mean = np.linspace(0.05, 0.3, P), mogp.OutputConstant(P, np.linspace(-0.3, 0.5, P))
    return MOGPR(data, kernel, noise_variance=noise, mean_function=mean, **kwargs)


def with_each_solver(model, solvers):
    """Yield the model as it is, then with each of `solvers`, so that one reference serves all."""
    yield model
    own = model.solver
    for solver in solvers:
        model.solver = solver
        assert model.solver_name == solver
        yield model
    model.solver = own


def assert_same_loss(model, reference=None, tolerance=1e-8, solvers=()):
    reference, variables = reference or stock_twin(model), model.trainable_variables
    wanted, wanted_gradient = value_and_gradient(reference.training_loss, variables)
    for tested in with_each_solver(model, solvers):
        value, gradient = value_and_gradient(tested.training_loss, variables)
        assert_allclose(value, wanted, rtol=tolerance / 100)
        assert_allclose(gradient, wanted_gradient, rtol=tolerance, atol=tolerance * 10)


def assert_same_model(model, rng, reference=None, solvers=()):
    reference = reference or stock_twin(model)
    assert_same_loss(model, reference, solvers=solvers)
    Xnew = random_rows(rng, 7, model.num_outputs, model.data[0].shape[1] - 1)
    for full_cov in (False, True):
        moments = reference.predict_f(Xnew, full_cov)
        for tested in with_each_solver(model, solvers):
            for got, wanted in zip(tested.predict_f(Xnew, full_cov), moments, strict=True):
                assert_allclose(got, wanted, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "make_data"),
    [(name, random_data) for name in ALL_KERNELS]
    + [(name, grid_data) for name in ("mosm", "mixture", "lmc", "sm-lmc")],
)
def test_every_solver_equals_stock_gpr(name, make_data, rng):
    model = build(make_data(rng, D=sizes(name)[1]), make_kernel(name))
    first, *_, last = model.kernel.trainable_parameters
    last.prior = tfp.distributions.Normal(np.float64(0.2), 1.5)
    gpflow.set_trainable(first, len(model.kernel.trainable_parameters) < 4)
    # TensorFlow's solver treats all kernels alike.
    solvers = ["dense", "tensorflow"] if name == "mosm" else ["dense"]
    others = [solver for solver in solvers if solver != model.solver_name]
    assert_same_model(model, rng, solvers=others)


@pytest.mark.parametrize(
    ("name", "N", "P"), [("mosm", 700, 2), ("lmc", 700, 2), ("white", 300, 20), ("sum", 300, 20)]
)
def test_many_tiles(name, N, P, rng):
    assert_same_loss(build(random_data(rng, N, P), make_kernel(name, P)))


def regular_data(rng, n, P):
    x = 3 + 0.05 * np.arange(n)
    table = np.sin(x[:, None] + np.arange(P)) + 0.2 * rng.standard_normal((n, P))
    table[rng.random((n, P)) < 0.1] = table[20:25] = np.nan
    X, Y = mogp.stack(x, table)
    rows = np.r_[rng.permutation(len(X)), 7]
    return X[rows], Y[rows]


@pytest.mark.parametrize(
    "name", ["mosm", "mixture", "matern", "lmc", "sm-lmc", "product", "force", "derivatives"]
)
def test_a_stationary_kernel_on_a_grid_is_evaluated_once_per_lag(name, rng, monkeypatch):
    model = build(
        regular_data(rng, 290 if name in ("mosm", "mixture") else 80, 2), make_kernel(name, 2, 1)
    )
    for term in ("PacketTerm", "CoregionalTerm", "MatrixTerm"):
        monkeypatch.setattr(dense, term, None)
    assert_same_loss(model)


@pytest.mark.parametrize("kind", ["linear", "off the grid", "kronecker"])
def test_lags_serve_only_where_they_are_exact(kind, rng):
    (X, Y), base = regular_data(rng, 80, 2), gpflow.kernels.Matern32()
    X[0, 0] += 1e-5 * (kind == "off the grid")
    kernel = perturb(mk.ICM(2, base + gpflow.kernels.Linear() if kind == "linear" else base))
    solver = "kronecker" if kind == "kronecker" else "dense"
    assert_same_loss(build((X[:-1], Y[:-1]), kernel, solver=solver))


def test_uneven_inputs_far_from_zero_are_no_grid():
    x = 1e15 + np.arange(80.0)
    assert RowLayout(mogp.at_output(x, 0)).lags is not None
    x[40] += 0.25
    assert RowLayout(mogp.at_output(np.delete(x, [39, 41]), 0)).lags is None


@pytest.mark.parametrize("name", ["mosm", "convolution"])
@pytest.mark.parametrize("length", [1e2, 1e7])
def test_no_precision_is_lost_on_a_long_series(name, length, rng):
    X, Y = random_data(rng, 120, D=1)
    X[:, 0] += 1e6 + length * rng.integers(3, size=120)
    model = build((X, Y), make_kernel(name, D=1))
    # Clusters this far apart are independent, so each can be moved to the origin.
    near = X - np.round((X - [1e6, 0]) / length) * [length - 100, 0] - [1e6, 0]
    reference = gpflow.models.GPR(
        (near, Y), model.kernel, model.mean_function, likelihood=model.likelihood
    )
    assert_same_loss(model, reference, tolerance=1e-8 if length < 1e5 else 1e-6)


@pytest.mark.parametrize("name", ["icm", "icm-low-rank"])
@pytest.mark.parametrize(("n", "P", "missing"), [(11, 3, 0), (11, 3, 0.3), (4, 7, 0.2), (9, 1, 0)])
def test_kronecker_with_gaps(name, n, P, missing, rng):
    data = grid_data(rng, n, P, missing=missing)
    assert_same_model(build(data, make_kernel(name, P), solver="kronecker"), rng)


def test_kronecker_with_an_unobserved_output(rng):
    X, Y = grid_data(rng, P=4)
    with pytest.warns(UserWarning, match="Output 1 has no observations"):
        model = build(
            (X[X[:, -1] != 1], Y[X[:, -1] != 1]), make_kernel("icm", 4), solver="kronecker"
        )
    assert_same_model(model, rng)


def test_kronecker_with_repeated_eigenvalues_and_little_noise(rng):
    kernel = mk.ICM(3, gpflow.kernels.SquaredExponential(lengthscales=5.0), rank=1, diagonal=False)
    model = MOGPR(grid_data(rng, 60, D=1), kernel, noise_variance=1e-5, solver="kronecker")
    assert_same_loss(model, tolerance=1e-5)


def test_the_cheaper_path_is_chosen(rng):
    assert (
        build(grid_data(rng, 60, 5, missing=0.1), make_kernel("icm", 5)).solver_name == "kronecker"
    )
    assert build(random_data(rng, 60), make_kernel("icm")).solver_name == "dense"
    assert build(random_data(rng), make_kernel("independent")).solver_name == "blocks"


@pytest.mark.parametrize("obstacle", ["known_variance", "noise_factors", "repeats", "white"])
def test_what_breaks_the_structure_falls_back_to_dense(obstacle, rng):
    (X, Y), kernel, options = grid_data(rng, 40, 4, missing=0.05), make_kernel("icm", 4), {}
    assert build((X, Y), kernel).solver_name == "kronecker"
    if obstacle == "repeats":
        X, Y = np.vstack([X, X[:2]]), np.vstack([Y, Y[:2] + 0.1])
    elif obstacle == "white":
        kernel = perturb(mk.ICM(4, gpflow.kernels.Matern32() + gpflow.kernels.White(0.3)))
    else:
        options = {obstacle: rng.uniform(0.1, 1, len(X))}
    model = build((X, Y), kernel, **options)
    reference = build((X, Y), kernel, solver="tensorflow", **options)
    reference.likelihood, reference.mean_function = model.likelihood, model.mean_function
    assert model.solver_name == "dense"
    assert_same_model(model, rng, reference if options else None)
    with pytest.raises(ValueError, match="Kronecker solver does not apply"):
        build((X, Y), kernel, solver="kronecker", **options)


@pytest.mark.parametrize("name", ["mosm", "icm", "lmc", "independent"])
def test_active_dims(name, rng):
    model = build(grid_data(rng, 30, D=3, missing=0.05), make_kernel(name, active_dims=[2, 0, 3]))
    assert_same_model(model, rng)


@pytest.mark.parametrize("method", ["K", "covariance"])
def test_a_subclass_with_its_own_formula_is_not_bypassed(method, rng):
    doubled = {method: lambda *arguments: 2 * getattr(mk.MOSM, method)(*arguments)}
    assert_same_loss(build(random_data(rng), type("Doubled", (mk.MOSM,), doubled)(3, 1, 2)))


@pytest.mark.parametrize(("name", "solver"), [("mosm", "dense"), ("icm", "kronecker")])
def test_gpflows_own_loops(name, solver, rng):
    model = build(grid_data(rng), make_kernel(name), solver=solver)
    closure, variables = model.training_loss_closure(), model.trainable_variables
    assert_allclose(
        value_and_gradient(closure, variables)[1],
        value_and_gradient(stock_twin(model).training_loss, variables)[1],
        atol=1e-8,
    )
    start = float(closure())
    adam = gpflow.keras.tf_keras.optimizers.Adam(0.01)
    tf.function(lambda: adam.minimize(model.training_loss, variables))()
    after_adam = float(closure())
    gpflow.optimizers.Scipy().minimize(closure, variables, options={"maxiter": 3})
    assert float(closure()) < after_adam < start


@pytest.mark.parametrize("compiled", [False, True])
def test_a_missing_derivative_is_an_error(compiled, rng):
    data, kernel = random_data(rng), make_kernel("mosm")
    wrap, variable = tf.function if compiled else lambda f: f, kernel.weights.unconstrained_variable

    def second(model):
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                loss = model.training_loss()
            gradient = inner.gradient(loss, variable)
        return outer.gradient(gradient, variable)

    def by_inputs(model):
        with tf.GradientTape() as tape:
            tape.watch(model.data[0])
            loss = model.training_loss()
        return tape.gradient(loss, model.data[0])

    plain = build(data, kernel, solver="tensorflow")
    for derivative in (second, by_inputs):
        with pytest.raises(NotImplementedError, match="solver='tensorflow'"):
            wrap(derivative)(build(data, kernel))
        assert_allclose(wrap(derivative)(plain), derivative(stock_twin(plain)), atol=1e-8)


def test_trainable_inputs_use_tensorflow(rng):
    X, Y = random_data(rng)
    model = build((gpflow.Parameter(X), Y), make_kernel("mosm"))
    assert model.solver_name == "tensorflow"
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    assert np.abs(tape.gradient(loss, model.data[0].unconstrained_variable)[:, 0]).min() > 0
    with pytest.raises(ValueError, match="needs constant inputs"):
        build((tf.Variable(X), Y), make_kernel("mosm"), solver="dense")


def test_xla(rng):
    data, kernel = random_data(rng), make_kernel("mosm")
    model = build(data, kernel, solver="tensorflow")
    assert_allclose(tf.function(model.training_loss, jit_compile=True)(), model.training_loss())
    with pytest.raises(ValueError, match="solver='tensorflow'"):
        tf.function(build(data, kernel).training_loss, jit_compile=True)()


@pytest.mark.parametrize("solver", ["dense", "kronecker", "tensorflow"])
def test_float32(solver, rng):
    data = grid_data(rng)
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        model = build(data, make_kernel("icm"), solver=solver)
        value, gradient = value_and_gradient(model.training_loss, model.trainable_variables)
        mean, _ = model.predict_y(data[0][:3])
    exact = build(data, make_kernel("icm"))
    assert_allclose(value, exact.training_loss(), rtol=1e-4)
    assert_allclose(mean, exact.predict_y(data[0][:3])[0], atol=1e-4)
    assert gradient.dtype == mean.numpy().dtype == np.float32


def test_a_problem_too_large_is_refused_at_once(rng):
    with pytest.raises(MemoryError, match=r"1,000,000 rows.*GB.*SparseMOGPR"):
        MOGPR(random_data(rng, 1_000_000, D=1), mk.MOSM(3, 1, 1))


def test_a_users_kernel_may_branch_on_tensors_when_compiled(rng):
    class Branching(gpflow.kernels.Matern32):
        def K_r(self, r):
            if self.variance > 0.5:
                r = 2 * r
            return super().K_r(r)

    model = build(random_data(rng), mk.ICM(3, Branching()))
    assert_allclose(tf.function(model.training_loss)(), stock_twin(model).training_loss())


def test_scratch_memory_is_not_reused_while_a_view_lives():
    view = scratch(200, 200).T[3:]
    view[...] = 1.0
    scratch(200, 200).fill(0.0)
    assert np.all(view == 1.0)


def test_a_traced_loss_is_freed(rng):
    function = tf.function(build(random_data(rng), make_kernel("mosm")).training_loss)
    graph = weakref.ref(function.get_concrete_function().graph)
    del function
    release_traced_graphs()
    gc.collect()
    assert graph() is None


def test_a_live_trace_stays_differentiable_after_others_are_released():
    parameter = gpflow.Parameter(2.0, transform=gpflow.utilities.positive())
    square = tf.function(lambda: tf.square(parameter))
    square()
    release_traced_graphs()
    gc.collect()
    _, gradient = value_and_gradient(square, [parameter.unconstrained_variable])
    assert_allclose(gradient, 4 * (1 - np.exp(-2)))
