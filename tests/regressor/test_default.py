import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d

import gpflow_mogp as mogp
from gpflow_mogp import MOGPRegressor
from gpflow_mogp.engines.blocks import posterior
from gpflow_mogp.regressor.catalogue import build_kernel, coregionalization_rank
from gpflow_mogp.regressor.inference import choose_inference
from gpflow_mogp.regressor.scaling import Problem
from training_support import local_cluster, read_logs


def problem(x, table):
    return Problem(*mogp.stack(x, table), None, table.shape[1])


def fit(x, table, **options):
    return MOGPRegressor(random_state=0, **options).fit(x, table)


def rmse(a, b):
    return np.sqrt(np.mean((np.asarray(a) - np.asarray(b)) ** 2))


@pytest.fixture(scope="module")
def default(table):
    return fit(table.index, table)


def test_related_outputs_fill_each_other_and_say_how_well(default, table, truth):
    assert ((default.impute(table.index, table) - truth).abs().max() < 0.3 * truth.std()).all()
    assert (default.summary().outputs["joint_weight"] > 0.6).all()
    assert default.candidates_["crps"].idxmin() == default.kernel_name_ == "mixture"
    found = default.validation_
    assert (found["error"] < found["interpolation_error"] / 2).all()
    assert found["error"].between(0.03 * truth.std(), 0.3 * truth.std()).all()
    assert default.summary().unit == "days"


def test_the_model_has_the_loss_and_predictions_of_the_engine(table):
    regressor = fit(table.index, table, kernel="mixture")
    model = regressor.model_
    assert_allclose(regressor.train_result_.loss, model.training_loss(), atol=1e-5)
    rows = mogp.at_output(np.unique(model.data[0][:, 0]), 1)
    mean, variance = np.array(model.predict_y(rows))[..., 0]
    centre, scale = table["flow"].mean(), table["flow"].std(ddof=0)
    wanted = (
        centre + scale * mean,
        scale * np.sqrt(variance) * regressor.validation_["spread"]["flow"],
    )
    assert_allclose(np.array(regressor.predict(table.index, True))[..., 1], wanted, rtol=1e-5)


def test_nothing_is_traced_and_a_second_prediction_factorises_nothing(table, monkeypatch):
    monkeypatch.setattr(tf.Graph, "__init__", None)
    regressor = fit(table.index, table)
    regressor.predict(table.index)
    monkeypatch.setattr(posterior, "cholesky", None)
    assert np.less(*regressor.predict_interval(table.index[3:])).all()


def test_samples_match_the_intervals(default, table):
    days = table.index[[20, 21, 47]]
    (mean, std), draws = default.predict(days, True), default.sample_y(days, 8000)
    assert np.abs((draws.mean(axis=-1) - mean) / std).max() < 0.05
    assert_allclose(draws.std(axis=-1), std, rtol=0.04)


def test_units_and_saving_change_nothing(default, table, tmp_path):
    units = np.array([1e6, 1, 1e-6])
    wanted = default.predict(table.index, True)
    assert_allclose(
        fit(table.index, table * units).predict(table.index, True) / units, wanted, 1e-6
    )
    mogp.save(default, tmp_path / "saved")
    for twin in (mogp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(default))):
        assert_allclose(twin.predict(table.index, True), wanted, rtol=1e-7)


@pytest.mark.slow
def test_unrelated_outputs_do_about_as_well_as_alone_and_show_no_link():
    x, ratios = np.arange(110), []
    hidden = (x[:, None] + 5 * np.arange(4)) % 20 < 4
    for rng in map(np.random.default_rng, range(4)):
        white = rng.standard_normal((4, 110))
        columns = [10 * gaussian_filter1d(white[0], 8), np.cumsum(white[1]), white[2], white[3]]
        truth = np.column_stack(columns) + 0.01 * rng.standard_normal((110, 4))
        table = np.where(hidden, np.nan, truth)
        joint, alone = (fit(x, table, kernel=kernel) for kernel in ("auto", "independent"))
        misses = [np.sum((r.predict(x) - truth) ** 2 * hidden, axis=0) for r in (joint, alone)]
        ratios.append(misses[0] / misses[1])
        assert np.abs(joint.correlations().to_numpy()[2:] - np.eye(4)[2:]).max() < 0.3
    assert np.all(np.exp(np.log(ratios).mean(axis=0)) < 1.2)


def test_partial_correlations_see_through_a_chain(rng):
    chain = np.cumsum(rng.standard_normal((150, 3)), axis=1)
    regressor = fit(np.arange(150), chain)
    assert regressor.correlations().loc[0, 2] > 0.4
    assert_allclose(regressor.correlations(partial=True).loc[0], [1, 0.577, 0], atol=0.17)


@pytest.mark.parametrize("growing", [False, True])
def test_a_season_and_a_trend_are_forecast(growing, rng):
    m, months = np.arange(96)[:, None], pd.date_range("2015", periods=96, freq="MS")
    wave = np.sin(2 * np.pi * (m + np.arange(2)) / 12) + 0.3 * np.sin(4 * np.pi * m / 12)
    y = 0.2 * m + 3 * wave + rng.normal(0, 0.2, wave.shape)
    y = 100 * np.exp(y / 15) if growing else y
    regressor = fit(months[:72], y[:72])
    last_year = np.tile(y[60:72], (2, 1)) + np.repeat([[1], [2]], 12, 0) * (
        y[60:72] - y[48:60]
    ).mean(0)
    assert rmse(regressor.predict(months[72:]), y[72:]) < (0.6 if growing else 1.3) * rmse(
        last_year, y[72:]
    )
    assert_allclose(regressor.summary().periods[:2], [365.25, 182.6], rtol=0.01)


def test_a_period_shorter_than_the_sampling_is_found_across_outputs(rng):
    times = {band: np.sort(rng.uniform(0, 300, 30)) for band in "gri"}
    curves = {
        band: np.sin(2 * np.pi * t / 0.57) + rng.normal(0, 0.2, 30) for band, t in times.items()
    }
    assert_allclose(fit(times, curves).summary().periods[0], 0.57, rtol=1e-3)


def test_near_repeats_are_noise_and_not_a_fast_wave(rng):
    x = np.r_[np.linspace(0, 12, 25), np.linspace(0, 12, 25) + 1e-9]
    regressor = fit(x, np.outer(np.sin(x), [1, 2]) + rng.normal(0, 0.1, (50, 2)))
    new = np.linspace(0.5, 11, 50)
    mean, std = regressor.predict(new, True)
    assert rmse(mean[:, 0], np.sin(new)) < 0.1 < 1.5 * std.min()


def test_intervals_are_widened_where_the_model_is_too_sure(rng):
    x = np.arange(300)
    table = np.sin(x[:, None] / 20) + 0.1 * rng.standard_normal((300, 2))
    kernel = mogp.kernels.ICM(2, mogp.kernels.SpectralMixture(1, 1))
    regressor = fit(x, table + rng.standard_t(3, (300, 2)) / 20, kernel=kernel, max_iter=1)
    assert regressor.validation_["coverage"].min() > 0.9
    assert regressor.validation_["spread"].min() >= 1


def test_intervals_follow_calm_and_stormy_spells(rng):
    x = np.arange(700)
    stormy = x // 70 % 2 == 1
    truth = np.sin(x[:, None] / 30) + np.where(stormy, 0.5, 0.08)[:, None] * rng.normal(
        size=(700, 2)
    )
    hidden = rng.random(truth.shape) < 0.3
    lower, upper = fit(x, np.where(hidden, np.nan, truth)).predict_interval(x)
    inside = (lower < truth) & (truth < upper)
    assert inside[hidden & stormy[:, None]].mean() > 0.88
    assert np.median((upper - lower)[stormy]) > 3 * np.median((upper - lower)[~stormy])


def test_logs_and_progress_do_not_change_separate_fits(table, tmp_path, capsys):
    plain = fit(table.index, table, kernel="independent")
    logged = fit(table.index, table, kernel="independent", logdir=tmp_path, verbose=True)
    assert_array_equal(logged.predict(table.index), plain.predict(table.index))
    assert "loss" in read_logs(tmp_path)
    assert "100%" in capsys.readouterr().err


def test_a_wide_table_is_fitted_in_groups_that_its_model_reproduces(rng):
    x = np.linspace(0, 1, 8)
    signal = np.column_stack([np.sin(5 * x), np.cos(9 * x)]) @ rng.standard_normal((2, 24))
    table = signal + 0.2 * rng.standard_normal(signal.shape)
    regressor = fit(x, table, kernel="mixture")
    assert len(set(regressor.model_.kernel.groups)) == 3
    assert_allclose(regressor.train_result_.loss, regressor.model_.training_loss(), atol=1e-5)
    assert coregionalization_rank(problem(x, table)) == 1
    noise = fit(x, table[:, :14], kernel="icm").summary().outputs["noise_std"]
    assert np.all(noise > 0.1 * table[:, :14].std(axis=0))


@pytest.mark.parametrize(
    ("kernel", "n", "P", "points", "wanted"),
    [
        ("lmc", 1000, 3, False, "exact"),
        ("icm", 1000, 25, False, "exact"),
        ("lmc", 20, 1000, False, "pitc"),
        ("lmc", 5000, 3, False, "neighbors"),
        ("lmc", 5000, 3, True, "vfe"),
        ("lmc", 50_000, 3, True, "svgp"),
    ],
)
def test_a_named_kernels_inference_follows_the_cost(kernel, n, P, points, wanted, rng):
    cells = problem(np.arange(float(n)), rng.standard_normal((n, P)))
    assert choose_inference(build_kernel(kernel, cells, None), cells, points) == wanted


def field(x):
    """Ridges that run diagonally."""
    across, along = x[:, 0] - x[:, 1], x.sum(axis=1)
    return np.sin(40 * across + np.sin(2 * along)) + np.sin(23 * across)


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    X = {"dense": rng.random((4000, 2)), "rare": rng.random((300, 2))}
    Y = {
        name: k * field(x) + rng.normal(0, 0.1, len(x))
        for k, (name, x) in zip((1, -2), X.items(), strict=True)
    }
    return X, Y, fit(X, Y)


@pytest.mark.slow
def test_a_large_map_is_kriged_from_neighbours_of_every_output(survey, rng):
    regressor, x = survey[2], rng.random((400, 2))
    assert regressor.inference_ == "neighbors"
    assert rmse(regressor.predict({"rare": x})["rare"], -2 * field(x)) < 0.1
    lower, upper = regressor.predict_interval(x)
    new = np.outer(field(x), [1, -2]) + rng.normal(0, 0.1, (400, 2))
    assert 0.91 < np.mean((lower < new) & (new < upper)) < 0.99
    assert_allclose(
        regressor.sample_y(x[:9], 3000).std(axis=-1), regressor.predict(x[:9], True)[1], 0.1
    )
    mixing = regressor.model_.kernel.families()[0][1].metric()
    assert np.linalg.norm([1, -1] @ mixing) > 3 * np.linalg.norm([1, 1] @ mixing)


@pytest.mark.slow
def test_a_map_that_is_sampled_keeps_its_grain_whatever_the_seed(rng):
    x, new = rng.random((6000, 2)), rng.random((300, 2))
    y = np.sin(40 * (x[:, 0] - x[:, 1])) + x.sum(axis=1) + rng.normal(0, 0.3, len(x))
    truth = np.sin(40 * (new[:, 0] - new[:, 1])) + new.sum(axis=1)
    first, second = (MOGPRegressor(random_state=s).fit(x, y).predict(new) for s in (1, 2))
    assert rmse(first, second) < 0.5 * rmse(first, truth) < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_a_small_map_finds_its_grain_whatever_the_seed(seed):
    rng = np.random.default_rng(seed)
    x, new = rng.random((2, 150, 2))
    y = np.sin(15 * (x[:, 0] - x[:, 1])) + x.sum(axis=1) + rng.normal(0, 0.05, 150)
    first, second = (MOGPRegressor(random_state=s).fit(x, y) for s in (1, 2))
    assert_array_equal(first.predict(new), second.predict(new))
    truth = np.sin(15 * (new[:, 0] - new[:, 1])) + new.sum(axis=1)
    along_axes = fit(x, y, kernel="independent")
    assert rmse(first.predict(new), truth) < 0.5 * rmse(along_axes.predict(new), truth)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_map(survey, tmp_path):
    (X, Y, regressor), x = survey, survey[0]["rare"]
    wanted = fit(X, Y, max_iter=2).predict(x, True)
    with local_cluster():
        assert_allclose(fit(X, Y, max_iter=2, n_jobs=2).predict(x, True), wanted, rtol=1e-8)
    mogp.save(copy.deepcopy(regressor), tmp_path / "saved")
    assert_allclose(
        mogp.load(tmp_path / "saved").predict(x[:5]), regressor.predict(x[:5]), rtol=1e-6
    )


def test_places_across_the_date_line(rng):
    east = rng.uniform(170, 190, 50)
    places = pd.DataFrame({"lat": rng.uniform(-5, 5, 50), "lon": (east + 180) % 360 - 180})
    y = np.sin(east / 3) + places["lat"].to_numpy() / 5
    with pytest.warns(mogp.DataWarning, match="on_sphere"):
        fit(places, y)
    x = mogp.on_sphere(places["lat"], places["lon"])
    assert rmse(fit(x[:40], y[:40]).predict(x[40:]), y[40:]) < 0.1


def test_a_sheared_kernel_is_the_plain_one_on_turned_inputs(rng):
    shears, scales = np.array([[[0, 0], [0.7, 0]]]), np.array([[0.5, 2.0]])
    options = {"weights": rng.standard_normal((2, 1, 2))}
    sheared = mogp.kernels.ShapeMixture(
        2, ["matern32"], 2, lengthscales=scales, shears=shears, **options
    )
    plain = mogp.kernels.ShapeMixture(2, ["matern32"], 2, lengthscales=1.0, **options)
    x, output = rng.standard_normal((300, 2)), np.arange(300) % 2
    stretch = ((np.eye(2) + shears[0]) / scales).T
    wanted = plain(np.column_stack([x @ stretch, output]))
    assert_allclose(sheared(np.column_stack([x, output])), wanted, atol=1e-12)
    assert_allclose(sheared.families()[0][1].between(x, output, x, output), wanted, atol=1e-12)
    spectrum = plain.cross_spectrum(x[:3] @ np.linalg.inv(stretch).T) * scales.prod()
    assert_allclose(sheared.cross_spectrum(x[:3]), spectrum)
