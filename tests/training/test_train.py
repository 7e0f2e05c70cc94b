import sys
import types
import warnings

import gpflow
import numpy as np
import pytest
import tensorflow as tf

import gpflow_mogp as mogp
from gpflow_mogp._progress import wants_progress
from gpflow_mogp.training import restarts
from training_support import Bowl, plain_rows, small_gpr, stop_at, train, values, waves

both = pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
both_failures = pytest.mark.parametrize(
    ("optimizer", "raises"), [("lbfgs", False), ("lbfgs", True), ("adam", True)]
)


def stock_gpr():
    return gpflow.models.GPR(plain_rows(20), gpflow.kernels.Matern52())


def test_reaches_the_optimum_of_gpflows_own_optimiser_silently(capsys):
    ours, theirs = stock_gpr(), stock_gpr()
    with warnings.catch_warnings():
        warnings.simplefilter("error", mogp.ConvergenceWarning)
        result = mogp.train(ours, compile=False)
    reference = gpflow.optimizers.Scipy().minimize(
        theirs.training_loss, theirs.trainable_variables, compile=False
    )
    assert result.converged
    assert result.loss == pytest.approx(reference.fun, abs=1e-4)
    assert result.loss == pytest.approx(float(ours.training_loss()), abs=1e-10)
    assert np.all(np.diff(result.history) <= 0)
    assert "loss" not in "".join(capsys.readouterr())


def test_block_optimiser_alternates_and_agrees_with_lbfgs():
    model, seen = small_gpr(), []

    def note(step):
        seen.append((model.kernel.W.numpy()[0, 0], model.noise_variance.numpy()[0]))

    result = mogp.train(model, optimizer="block", monitor=note)
    moved = np.abs(np.diff(seen, axis=0)) > 1e-12
    assert moved.any(axis=0).all()
    assert not moved.all(axis=1).any()
    assert result.loss == pytest.approx(mogp.train(small_gpr()).loss, abs=0.02)


def test_training_does_not_depend_on_units():
    histories = []
    for x_unit, y_unit in [(1.0, 1.0), (3e4, 2e-3)]:
        data = waves(x_unit=x_unit, y_unit=y_unit)
        kernel = mogp.kernels.MOSM(2, 1, 1)
        model = mogp.models.MOGPR(data, kernel, mean_function=mogp.OutputConstant(2))
        mogp.initialize(model, seed=0)
        result = train(model, max_iter=3, compile=False)
        histories.append(result.history - len(data[0]) * np.log(y_unit))
    assert histories[0][-1] < histories[0][0] - 0.1
    np.testing.assert_allclose(*histories, atol=1e-3)


@both
def test_frequencies_stay_below_the_nyquist_limit(optimizer):
    x = np.arange(12.0)[:, None]
    kernel = mogp.kernels.SpectralMixture(1, 1, frequencies=0.47, lengthscales=3.0)
    model = gpflow.models.GPR((x, np.cos(np.pi * x)), kernel, noise_variance=0.1)
    seen = []
    options = {"learning_rate": 0.5} if optimizer == "adam" else {}
    monitor = lambda _: seen.append(kernel.frequencies.numpy().item())  # noqa: E731
    train(model, optimizer=optimizer, max_iter=3, compile=False, monitor=monitor, **options)
    assert max(seen) == pytest.approx(0.5, abs=1e-3)
    assert max(seen) <= 0.5 + 1e-12


@both_failures
def test_a_failed_step_is_backed_off(optimizer, raises):
    model = Bowl(wall=2.02, raises=raises)
    options = {"learning_rate": 1.5} if optimizer == "adam" else {}
    result = train(model, optimizer=optimizer, **options)
    assert result.converged
    assert np.isfinite(result.history).all()
    assert result.loss == float(model.training_loss()) < 1e-3


@both
def test_a_wall_before_the_optimum_is_not_called_convergence(optimizer):
    model = Bowl(wall=1.0)
    with pytest.warns(mogp.ConvergenceWarning, match="made the loss fail"):
        result = mogp.train(model, optimizer=optimizer)
    assert not result.converged
    assert 0.9 < model.point[0] < 1.0


@both
def test_a_start_that_fails_leaves_the_model_alone(optimizer):
    model = Bowl(wall=-1.0)
    with pytest.warns(mogp.ConvergenceWarning, match="not finite at the start"):
        assert mogp.train(model, optimizer=optimizer, compile=False).loss == np.inf
    assert not values(model).any()
    with pytest.raises(tf.errors.InvalidArgumentError, match="beyond the wall"):
        mogp.train(Bowl(wall=-1.0, raises=True), optimizer=optimizer, compile=False)


def test_adam_ends_at_the_best_point_and_not_the_last():
    model = Bowl()
    with pytest.warns(mogp.ConvergenceWarning, match="max_iter=4"):
        result = mogp.train(model, optimizer="adam", learning_rate=1.9, max_iter=4, compile=False)
    assert len(result.history) == 5
    assert float(model.training_loss()) == result.history.min() < result.history[-1]


@both
def test_ctrl_c_leaves_the_best_point(optimizer):
    options = {"optimizer": optimizer, "compile": False}
    options |= {"learning_rate": 1.9} if optimizer == "adam" else {}
    model = Bowl()
    with pytest.raises(KeyboardInterrupt):
        mogp.train(model, monitor=stop_at(3), **options)
    assert float(model.training_loss()) == train(Bowl(), max_iter=3, **options).history.min()


@both
def test_a_monitor_ends_all_runs_by_stop_iteration_and_a_checkpoint_goes_on(optimizer, tmp_path):
    options = {"optimizer": optimizer, "max_iter": 4, "checkpoint": tmp_path / "run"}
    model, steps = Bowl(), []

    def monitor(step):
        steps.append(step)
        stop_at(2, StopIteration)(step)

    with warnings.catch_warnings():
        warnings.simplefilter("error", mogp.ConvergenceWarning)
        result = mogp.train(model, restarts=2, monitor=monitor, compile=False, **options)
    assert (result.converged, result.message) == (False, "the monitor stopped it")
    assert float(model.training_loss()) == result.loss < result.history[0]
    train(model, monitor=steps.append, compile=False, **options)
    assert steps == [0, 1, 2, 3, 4]


@both_failures
def test_restarts_share_a_trace_survive_failure_and_keep_the_best(optimizer, raises, monkeypatch):
    starts = iter([[9.0, 0.0], [1.9, 1.9], [-5.0, -5.0]])
    monkeypatch.setattr(
        restarts, "start_from_data", lambda m, _, **__: m.point.assign(next(starts))
    )
    model = Bowl(wall=3.0, raises=raises)
    result = train(model, optimizer=optimizer, restarts=3, max_iter=2)
    assert model.calls == 1
    assert result.history[0] == pytest.approx(0.0101)
    assert float(model.training_loss()) == result.loss


def test_restarts_follow_the_seed_and_spare_frozen_parameters():
    def fit(seed):
        model = small_gpr()
        gpflow.set_trainable(model.kernel.kappa, False)
        train(model, restarts=1, max_iter=1, seed=seed, compile=False)
        np.testing.assert_allclose(model.kernel.kappa, 0.5)
        return values(model)

    first = fit(1)
    np.testing.assert_array_equal(first, fit(1))
    assert not np.array_equal(first, fit(2))


def test_a_restart_finds_a_coarse_curve_that_looks_like_noise(rng):
    x = np.linspace(-10, 10, 15)
    y = np.where((x > 4) & (x < 8), np.nan, 2 * np.cos(x + 0.3) + rng.normal(0, 0.3, 15))
    kernel = mogp.kernels.Independent(1, [gpflow.kernels.Constant() + gpflow.kernels.RBF()])
    model = mogp.models.MOGPR(mogp.stack(x, y), kernel)
    mogp.initialize(model, seed=0)
    train(model, restarts=1, seed=0)
    between = np.linspace(-8, 2, 20)
    mean = model.predict_f(mogp.at_output(between, 0))[0][:, 0]
    np.testing.assert_allclose(mean, 2 * np.cos(between + 0.3), atol=1.0)


def test_a_model_that_initialize_does_not_know_is_restarted_nearby():
    model, starts = Bowl(), []
    note = lambda step: step or starts.append(tuple(values(model)))  # noqa: E731
    train(model, restarts=2, max_iter=1, seed=0, compile=False, monitor=note)
    assert len(set(starts)) == 3


@both
def test_nothing_is_traced_without_compile(optimizer):
    model = Bowl()
    train(model, optimizer=optimizer, max_iter=3, compile=False)
    assert model.calls >= 4


def test_a_model_with_variables_of_open_shape_trains():
    model = gpflow.models.VGP(plain_rows(8), gpflow.kernels.RBF(), gpflow.likelihoods.StudentT())
    result = train(model, optimizer="natgrad", max_iter=12)
    assert float(model.training_loss()) == pytest.approx(result.loss)
    assert result.loss < result.history[0] - 1


def test_the_bar_shows_the_loss_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    result = train(Bowl(), max_iter=2, compile=False)
    assert f"loss={result.loss:.6g}" in capsys.readouterr().err
    train(Bowl(), max_iter=2, compile=False, progress=False)
    assert capsys.readouterr().err == ""


def test_a_notebook_gets_a_bar(capsys, monkeypatch):
    assert not wants_progress(None)
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert wants_progress(None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "sgd"}, "must be one of"),
        ({"optimizer": "block"}, "no ICM"),
        ({"optimizer": "natgrad"}, "q_mu"),
        ({"max_iter": 0}, "at least 1"),
        ({"batch_size": 5}, "holds its own data"),
        ({"data": plain_rows()}, "holds its own data"),
        ({"learning_rate": 0.1}, "has no learning_rate"),
        ({"optimizer": "adam", "learning_rate": 0}, "must be positive"),
        ({"tolerance": np.nan}, "finite"),
        ({"validation_data": plain_rows()}, "Pass logdir"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mogp.train(stock_gpr(), **options)


def test_what_cannot_be_trained_is_refused():
    with pytest.raises(TypeError, match="MOGPR"):
        mogp.train(gpflow.kernels.RBF())
    model = Bowl()
    gpflow.set_trainable(model, False)
    with pytest.raises(ValueError, match="no trainable"):
        mogp.train(model)
