import copy
import pickle

import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import gpflow_mogp as mogp
from gpflow_mogp import MOGPRegressor
from gpflow_mogp.mixture import recipes
from gpflow_mogp.models import FourierMOGPR
from gpflow_mogp.regressor.fitting import _suits_grid
from gpflow_mogp.regressor.scaling import Problem
from training_support import read_logs

ROWS = 1600
HOURS = pd.date_range("2024-02-20", periods=ROWS + 48, freq="h", tz="Europe/Paris", name="time")


def simulate(seed):
    rng, hours = np.random.default_rng(seed), np.arange(len(HOURS))[:, None]
    shared = lfilter([0.25], [1, -0.97], rng.standard_normal(len(HOURS) + 2))
    signal = np.column_stack([shared[2:], -shared[2:], shared[:-2]])
    signal += np.sin(2 * np.pi * hours / 24 + [0, 1, 2]) + hours / 1000
    signal += 0.1 * rng.standard_normal(signal.shape)
    return pd.DataFrame(signal * [1, 100, 0.01] + 5, HOURS, ["a", "b", "c"])


@pytest.fixture(scope="module")
def truth():
    return simulate(1)


@pytest.fixture(scope="module")
def table(truth):
    gapped = truth[:ROWS].copy()
    gapped.iloc[300:380, 0] = gapped.iloc[900:960, 1] = gapped.iloc[1200:1300, 2] = np.nan
    return gapped


@pytest.fixture(scope="module")
def fitted(table):
    return MOGPRegressor(inference="fourier", random_state=0).fit(table.index, table)


def gap_error(regressor, table, truth):
    misses = (regressor.impute(table.index, table) - truth[:ROWS]) / [1, 100, 0.01]
    return np.sqrt(np.nanmean(misses.where(table.isna()) ** 2))


def test_a_long_table_is_filled_by_default(table, truth):
    fitted = MOGPRegressor(random_state=0).fit(table.index, table)
    assert fitted.model_.solver_name == "statespace"
    assert gap_error(fitted, table, truth) < 0.25
    lower, upper = fitted.predict_interval(table.index)
    inside = ((lower < truth[:ROWS]) & (truth[:ROWS] < upper)).to_numpy()
    assert 0.88 < inside[table.isna().to_numpy()].mean() < 0.995
    assert_allclose(fitted.summary().periods[0], 1.0, rtol=0.01)
    assert (fitted.validation_["error"] < fitted.validation_["interpolation_error"]).all()


def test_order_and_a_stray_time_change_little_and_the_seed_decides(fitted, table, truth):
    shuffled = table.sample(frac=1, random_state=0)
    again = MOGPRegressor(inference="fourier", random_state=0).fit(shuffled.index, shuffled)
    assert_allclose(again.predict(HOURS[::9], True), fitted.predict(HOURS[::9], True), rtol=1e-5)
    stray = pd.concat([table, table[:1].shift(-54 * 365, "D")])
    assert gap_error(MOGPRegressor(random_state=0).fit(stray.index, stray), table, truth) < 0.25


def test_a_forecast_continues_the_index_and_the_season(fitted):
    ahead = fitted.forecast("2 days")
    assert ahead.index.equals(HOURS[ROWS:])
    pd.testing.assert_frame_equal(ahead, fitted.forecast(48))
    assert list(ahead["b"]) == ["prediction", "lower", "upper"]
    width = ahead["a", "upper"] - ahead["a", "lower"]
    assert width.iloc[-1] > 2 * width.iloc[0]


@pytest.mark.slow
def test_forecast_intervals_are_as_wide_as_the_process_demands():
    # One path's errors go together, so its coverage says little; the true deviation is known.
    wanted = np.sqrt(0.25**2 * np.cumsum(0.97 ** (2 * np.arange(48))) + 0.1**2)
    ratios = []
    for past in (simulate(seed)[:ROWS][["a", "b"]] for seed in range(8)):
        regressor = MOGPRegressor(inference="fourier", random_state=0).fit(past.index, past)
        ratios.append(regressor.predict(HOURS[ROWS:], True)[1][:, 0] / wanted)
    assert_allclose(np.mean(ratios, axis=0)[3:], 1, atol=0.1)


def test_a_second_prediction_does_not_solve_again(fitted, table, monkeypatch):
    first = fitted.predict_interval(table.index)
    monkeypatch.setattr(FourierMOGPR, "_condition", None)
    assert_array_equal(fitted.predict_interval(table.index), first)
    fitted.impute(table.index, table)


def test_samples_match_the_intervals_between_grid_points_too(fitted):
    times = HOURS[[340, 341, 1610]] + pd.Timedelta(minutes=20)
    (mean, std), draws = fitted.predict(times, True), fitted.sample_y(times, 4000)
    assert np.abs((draws.mean(axis=-1) - mean) / std).max() < 0.08
    assert_allclose(draws.std(axis=-1), std, rtol=0.08)
    assert np.corrcoef(draws[2])[0, 1] < -0.5


def test_update_informs_and_refuses_another_grid(fitted, truth):
    updated = copy.deepcopy(fitted).update(HOURS[ROWS:], truth[ROWS:][["a"]])
    assert (
        updated.predict(HOURS[-1:], True)[1][0, 1] < fitted.predict(HOURS[-1:], True)[1][0, 1] / 2
    )
    with pytest.raises(ValueError, match="Call fit again"):
        updated.update(HOURS[:99] + pd.Timedelta(minutes=30), truth[:99])


def test_error_bars_discount_their_cells(table, truth):
    spoiled, bars = table.copy(), pd.DataFrame(0.0, table.index, table.columns)
    spoiled.iloc[500:510, 0] += 3
    bars.iloc[500:510, 0] = 30.0
    regressor = MOGPRegressor(random_state=0).fit(table.index, spoiled, y_std=bars)
    assert_allclose(regressor.predict(HOURS[500:510])[:, 0], truth["a"][500:510], atol=0.6)


def test_it_is_saved_pickled_and_plotted(fitted, tmp_path):
    mogp.save(fitted, tmp_path / "saved")
    for twin in (mogp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(fitted))):
        assert_allclose(twin.predict(HOURS[::7], True), fitted.predict(HOURS[::7], True))
    for plot in ("predictions", "correlations", "cross_covariance", "cross_spectra", "history"):
        assert getattr(mogp.plotting, f"plot_{plot}")(fitted).axes


@pytest.mark.slow
def test_progress_logs_and_groups_of_a_wide_table(table, truth, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(recipes, "_GROUP", (3, 3))
    wide = table[:400].assign(empty=np.nan, constant=1.0)
    for name in "xyz":
        wide[name] = np.sin(np.arange(400) / 2.3) + 0.1 * np.cos(ord(name) * np.arange(400))
    options = {"inference": "fourier", "verbose": True, "logdir": tmp_path, "random_state": 0}
    with pytest.warns(UserWarning, match="'empty' has no observations"):
        regressor = MOGPRegressor(**options).fit(wide.index, wide)
    groups = regressor.model_.kernel.groups
    assert groups[0] == groups[1] == groups[2] != groups[5] == groups[7]
    assert_allclose(regressor.predict(HOURS[300:380])[:, 0], truth["a"][300:380], atol=0.9)
    assert "100%" in capsys.readouterr().err
    assert "loss" in read_logs(tmp_path)


@pytest.mark.slow
def test_a_papers_kernel_reaches_a_long_table(table, truth):
    regressor = MOGPRegressor("mosm", inference="fourier", max_iter=60, random_state=0)
    assert gap_error(regressor.fit(table.index, table), table, truth) < 0.3


@pytest.mark.slow
def test_a_smooth_kernel_on_a_rough_series_does_not_swing_across_gaps(rng):
    walks, t = np.cumsum(rng.standard_normal((ROWS + 30, 5)), axis=0), np.arange(float(ROWS))
    shared = np.convolve(walks[:, 0], np.hanning(31) / 15, "valid") + walks[30:, 1] / 10
    truth = np.outer(shared, [1, -1, 1]) + walks[30:, 2:] / 20
    table = pd.DataFrame(truth.copy())
    table.iloc[300:380, 0] = table.iloc[900:960, 1] = table.iloc[1200:1300, 2] = np.nan
    regressor = MOGPRegressor("convolution", inference="fourier", max_iter=40, random_state=0)
    ours, lines = regressor.fit(t, table).impute(t, table), table.interpolate()
    assert np.linalg.norm(ours - truth) < 0.5 * np.linalg.norm(lines - truth)


@pytest.mark.parametrize("inference", ["fourier", "neighbors"])
def test_a_kernel_that_loses_to_straight_lines_says_so(inference, rng):
    memoryless = gpflow.kernels.Matern12(lengthscales=1e-5)
    gpflow.set_trainable(memoryless.lengthscales, False)
    options = {"inference": inference, "max_iter": 2, "random_state": 0}
    with pytest.warns(UserWarning, match="times the error of straight lines"):
        MOGPRegressor(mogp.kernels.Independent(1, [memoryless]), **options).fit(
            np.arange(3.0 * ROWS), np.cumsum(rng.standard_normal(3 * ROWS))
        )


@pytest.mark.parametrize(("rows", "on_grid"), [(1300, False), (2500, True)])
def test_a_named_kernel_stays_exact_while_that_is_affordable(rows, on_grid, rng):
    X, Y = mogp.stack(np.arange(float(rows)), rng.standard_normal((rows, 4)))
    assert _suits_grid(MOGPRegressor("mosm"), Problem(X, Y, None, 4, 1.0)) == on_grid


def test_times_off_a_grid_are_refused(rng):
    with pytest.raises(ValueError, match="resample"):
        MOGPRegressor(inference="fourier").fit(rng.random(300), rng.random(300))
