"""What a fit of many units predicts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp.panels import batches, sample
from panel_support import cut, herd, imputer, late
from series_support import rmse
from support import stock_twin
from training_support import local_cluster

INPUTS, OUTPUTS = ["day", "id"], ["weight", "feed"]


@pytest.fixture(scope="module")
def gapped():
    return cut(herd(), late(herd()))


@pytest.fixture(scope="module")
def fit(gapped):
    return imputer(gapped)


@pytest.mark.parametrize("irregular", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_ends_are_continued_with_intervals_that_hold(irregular):
    """The true model would miss by 0.6, and the last value by 7."""
    held = []
    for seed in range(3):
        truth = herd(seed, 48, irregular=irregular)
        fit = imputer(table := cut(truth, rows := late(truth)))
        lower, upper = (own[OUTPUTS] for own in fit.interval(table))
        held.append(((lower <= truth[OUTPUTS]) & (truth[OUTPUTS] <= upper))[rows])
        assert rmse(fit.transform(table)["weight"][rows], truth["weight"][rows]) < 1.2
    assert 0.9 < np.mean(held) < 0.995


def test_new_units_are_filled_from_their_own_rows_alone(fit, gapped):
    truth = herd(1, 8).assign(id=lambda t: "new " + t["id"])
    table, before = cut(truth, rows := late(truth, 1)), fit.transform(gapped)
    filled = fit.transform(table)
    assert rmse(filled["weight"][rows], truth["weight"][rows]) < 1
    assert_allclose(fit.transform(table[:10])[OUTPUTS], filled[OUTPUTS][:10], rtol=1e-7)
    assert_allclose(
        fit.transform(pd.concat([table, gapped]))[OUTPUTS][80:], before[OUTPUTS], rtol=1e-7
    )
    # Under the fitted units' names, they contradict those, and so are others all the same.
    namesakes = fit.transform(table.assign(id=herd(1, 8)["id"]))
    assert_allclose(namesakes[OUTPUTS], filled[OUTPUTS], rtol=1e-7)


def test_a_unit_of_one_row_or_none_leans_on_the_others(fit):
    table = pd.DataFrame({"id": ["a", "a", "b"], "day": [5, 6, 6], "weight": [90, np.nan, np.nan]})
    table["feed"], others = np.nan, herd(2, 2000).query("day == 6")["weight"]
    filled, (lower, upper) = fit.transform(table)["weight"], fit.interval(table)
    assert filled[1] == pytest.approx(94, abs=1.5)
    assert filled[2] == pytest.approx(others.mean(), abs=2)
    assert (upper["weight"] - lower["weight"])[2] == pytest.approx(3.92 * others.std(), rel=0.4)


def test_predictions_are_those_of_stock_gpr_on_the_model(fit):
    regressor, X = (
        fit.regressor_,
        pd.DataFrame({"day": [3.0, 4.4, 12, 2], "id": ["u1", "u0", "u4", "?"]}),
    )
    rows = regressor.to_model_rows(X)
    stock = np.array(stock_twin(regressor.model_).predict_y(rows))
    assert_allclose(regressor.model_.predict_y(rows), stock, atol=1e-6)
    assert_allclose(regressor.train_result_.loss, regressor.model_.training_loss(), atol=1e-4)
    assert_allclose(regressor.predict(X), regressor.from_model_units(X, stock[0]), atol=1e-4)
    assert_allclose(
        fit.record_.predictor.moments(rows[:, :-1], rows[:, -1].astype(int))[1],
        stock[1, :, 0],
        rtol=1e-4,
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_shocks_are_shared_where_there_are_any(seed):
    rng = np.random.default_rng(seed)
    truth = herd(seed, 20, 24).assign(
        weight=lambda t: t["weight"] + np.tile(3 * rng.normal(size=24), 20)
    )
    fit = imputer(table := cut(truth, rows := late(truth)))
    assert fit.summary().shocks
    assert rmse(fit.transform(table)["weight"][rows], truth["weight"][rows]) < 1
    # Beyond the last date no unit has seen them.
    ahead = fit.regressor_.forecast(1)["weight"]
    assert (ahead["upper"] - ahead["lower"])["u1"].item() > 7
    assert not imputer(herd(seed, irregular=True)).summary().shocks


def test_forecast_continues_every_unit_from_its_own_end(fit):
    ahead = fit.regressor_.forecast(3)
    assert ahead.index.names == ["id", "day"]
    assert ahead.loc["u0"].index.tolist() == [7, 8, 9]
    assert ahead.loc["u1"].index.tolist() == [10, 11, 12]
    asked = ahead.index.to_frame(index=False)
    assert len(asked) == 90
    assert_allclose(ahead.xs("prediction", axis=1, level=1), fit.regressor_.predict(asked))
    assert_allclose(ahead.xs("upper", axis=1, level=1), fit.regressor_.predict_interval(asked)[1])


def test_forecast_keeps_to_the_calendar_or_to_the_usual_step():
    months = pd.date_range("2024-01-31", periods=12, freq="ME", tz="Europe/Paris")
    table = herd(units=6).assign(day=np.tile(months[:10], 6))[3:-2]
    ahead = imputer(table, max_iter=2).regressor_.forecast("2 months")
    assert ahead.loc["u0"].index.tolist() == months[10:].tolist()
    assert ahead.loc["u5"].index.tolist() == months[8:10].tolist()
    table = herd(units=6, irregular=True)
    days = imputer(table, max_iter=2).regressor_.forecast(2).loc["u0"].index
    assert_allclose(days - table["day"][9], [1, 2], rtol=0.15)


def test_validation_tells_of_the_ends_and_the_summary_splits_the_variance():
    fit = imputer(herd(units=120), output_transform=None)
    scores, summary = fit.validation_.loc["weight"], fit.summary()
    assert 0.7 < scores["end_error"] < 1.4 < 4 < scores["end_interpolation_error"]
    assert 0.9 < scores["end_coverage"] <= 1
    assert 0 < scores["end_hidden"] < scores["hidden"]
    day = np.arange(10)
    parts = np.array([np.var(20 * np.tanh(day / 5) + 2 * day), 9 + 2.25**2, 0.25 * day.var(), 0.16])
    assert_allclose(summary.variance.loc["weight"], parts / parts.sum(), rtol=0.3)
    assert list(summary.variance) == ["shared", "between", "within", "noise"]
    assert summary.outputs.loc["weight", "noise_std"] == pytest.approx(0.4, rel=0.15)
    assert summary.correlations.loc["weight", "feed"] > 0.8
    assert "120 units around a mean curve" in repr(summary)


def test_draws_are_joint_within_a_unit(fit):
    X = pd.DataFrame({"day": [8.0, 9, 9], "id": ["?", "?", "!"]})
    drawn, (mean, deviation) = fit.regressor_.sample_y(X, 3000), fit.regressor_.predict(X, True)
    assert_allclose(drawn.mean(axis=2), mean, rtol=0.02)
    assert_allclose(drawn.std(axis=2), deviation, rtol=0.08)
    related = np.corrcoef(drawn[:, 0])
    assert related[0, 1] > 0.9 > 0.5 > related[1, 2]


def test_update_adds_rows_and_units_and_survives_a_file(fit, gapped, tmp_path):
    more = pd.concat([herd()[late(herd())], herd(3, 2, 14).assign(id=lambda t: t["id"] + "'")])
    once, twice = (pickle.loads(pickle.dumps(fit.regressor_)) for _ in range(2))
    once.update(more[INPUTS], more[OUTPUTS])
    twice.update(more[INPUTS][:30], more[OUTPUTS][:30])
    mogp.save(twice, tmp_path / "saved")
    twice = mogp.load(tmp_path / "saved").update(more[INPUTS][30:], more[OUTPUTS][30:])
    assert_allclose(once.forecast(2), twice.forecast(2), rtol=1e-7)
    assert once.forecast(1).loc["u0'"].index.tolist() == [14]
    assert rmse(once.predict(more[INPUTS])[:, 0], more["weight"]) < 0.5
    assert len(once.model_.data[0]) == 2 * (len(gapped.dropna()) + len(more))


def test_transforms_outliers_bounds_and_sums_apply(rng):
    truth = herd(units=40).assign(weight=lambda t: np.exp(t["weight"] / 8))
    truth["rest"] = 100 - truth["feed"]
    table = cut(truth, rows := late(truth))
    table.loc[[15, 200], "feed"], table.loc[rows, "rest"] = [-999, 4000], np.nan
    with pytest.warns(mogp.DataWarning, match="2 implausible values"):
        fit = imputer(table, bounds={"weight": (0, truth["weight"].max())})
    assert fit.summary().outputs.loc["weight", "transform"] in ("log", "power 0.25")
    assert fit.outliers_[["id", "day"]].to_numpy().tolist() == [["u1", 5], ["u20", 0]]
    assert_allclose(fit.outliers_["expected"], truth["feed"][[15, 200]], atol=0.1)
    assert fit.regressor_.forecast(20)["weight", "upper"].max() == truth["weight"].max()
    assert_allclose(fit.transform(table).eval("feed + rest")[rows], 100)


def test_wild_values_in_two_outputs_of_a_unit_do_not_excuse_each_other():
    table = herd()
    table.loc[53, "weight"], table.loc[54, "feed"] = 51_234.0, 43_210.0
    with pytest.warns(mogp.DataWarning, match="2 implausible values"):
        imputer(table, max_iter=1)


@pytest.mark.slow
def test_directions_go_round(rng):
    table = herd().drop(columns="feed")
    truth = (4 * table["weight"] + 20) % 360
    fit = imputer(
        table := cut(table.assign(weight=truth), rows := late(table), ["weight"]),
        output_transform="degrees",
    )
    assert np.abs((fit.transform(table)["weight"] - truth + 180) % 360 - 180)[rows].mean() < 8


@pytest.mark.slow
def test_long_units_have_their_periods_and_go_through_the_filter(rng):
    hours = pd.date_range("2025", periods=900, freq="h")
    waves = np.sin(2 * np.pi * np.arange(900) / 24 + rng.normal(size=(4, 1)))
    values = (
        3 * waves + 0.05 * rng.normal(size=(4, 900)).cumsum(1) + 0.1 * rng.normal(size=(4, 900))
    )
    starts = pd.to_timedelta(np.repeat(np.arange(4) * 800, 900), "h")
    truth = pd.DataFrame(
        {"id": np.repeat(list("abcd"), 900), "day": np.tile(hours, 4) + starts, "y": values.ravel()}
    )
    table = cut(truth, rows := np.arange(3600) % 900 // 30 == 20, ["y"])
    fit = imputer(table)
    assert fit.summary().periods[0] == pytest.approx(1, rel=0.01)
    assert rmse(fit.transform(table)["y"][rows], truth["y"][rows]) < 0.3


@pytest.mark.slow
def test_a_sample_of_the_units_is_fitted_and_the_others_are_scored(monkeypatch):
    monkeypatch.setattr(sample, "_UNITS", (8, 40))
    truth = herd(units=200)
    truth["rare"] = truth["weight"].where(truth["id"].isin(["u198", "u199"])) * 2
    fit = imputer(table := cut(truth, rows := late(truth)))
    assert rmse(fit.transform(table)["weight"][rows], truth["weight"][rows]) < 1
    assert 0 < fit.validation_.loc["weight", "hidden"] < 200
    assert np.corrcoef(fit.transform(table)["rare"], truth["weight"])[0, 1] > 0.8


@pytest.mark.slow
def test_more_outputs_than_one_matrix_can_relate(rng):
    cube = rng.normal(size=(12, 1, 1)) + np.arange(3)[:, None] + 0.1 * rng.normal(size=(12, 3, 25))
    gapped = np.where(rng.random(cube.shape) < 0.1, np.nan, cube)
    fit = mogp.MOGPImputer(random_state=0).fit(gapped)
    assert len(set(fit.regressor_.model_.kernel.kernel.groups)) == 3
    assert rmse(fit.transform(gapped)[np.isnan(gapped)], cube[np.isnan(gapped)]) < 0.15


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_fill(gapped, monkeypatch):
    monkeypatch.setattr(batches, "_JOB_FLOPS", 5e6)
    wanted = imputer(gapped, max_iter=3).interval(gapped)[0]
    with local_cluster(), get_task_stream() as tasks:
        found = imputer(gapped, max_iter=3, n_jobs=2).interval(gapped)[0]
    assert len(tasks.data) > 4
    pd.testing.assert_frame_equal(found, wanted)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
@pytest.mark.slow
def test_like_columns_are_taken_as_units(seed, tmp_path):
    truth = herd(seed, 40)
    table, wide = (
        own.pivot(index="day", columns="id", values="weight")
        for own in (cut(truth, late(truth)), truth)
    )
    fit = mogp.MOGPImputer(random_state=0).fit(table)
    gaps, regressor = table.isna().to_numpy(), fit.regressor_
    assert regressor.kernel_name_ == "hierarchical"
    assert rmse(fit.transform(table).to_numpy()[gaps], wide.to_numpy()[gaps]) < 1
    assert 0.4 < fit.validation_["end_error"].mean() < 1.2
    assert fit.summary().units == 40
    if not seed:
        rows = regressor.to_model_rows([8.0])
        assert_allclose(
            regressor.from_model_units([8.0], regressor.model_.predict_f(rows)[0]),
            regressor.predict([8.0]),
            atol=1e-4,
        )
        mogp.save(regressor.update([10], wide.iloc[-1:] + 3), tmp_path / "saved")
        assert_allclose(mogp.load(tmp_path / "saved").forecast(1), regressor.forecast(1))


@pytest.mark.slow
def test_columns_that_are_related_one_by_one_keep_the_mixture(rng):
    walks = rng.normal(size=(50, 5)).cumsum(axis=0)
    table = np.hstack([walks, -walks]) + 0.05 * rng.normal(size=(50, 10))
    table[rng.random(table.shape) < 0.1] = np.nan
    tried, alone = (
        mogp.MOGPRegressor(name, random_state=0).fit(np.arange(50), table)
        for name in ("auto", "mixture")
    )
    assert tried.kernel_name_ == "mixture"
    assert_allclose(tried.forecast(2), alone.forecast(2), rtol=0)


@pytest.mark.slow
def test_columns_of_two_kinds_each_get_their_own_curve(rng):
    day, rises = np.arange(20.0)[:, None], np.arange(30) % 2
    truth = np.where(rises, 0.02 * day**2, 3 + np.sin(day / 2)) + rng.normal(size=30)
    truth += np.where(rises, 0.02, 0.3) * rng.normal(size=truth.shape)
    table = np.where((day > 11) & (np.arange(30) < 6), np.nan, truth)
    regressor = mogp.MOGPRegressor(random_state=0).fit(day, table)
    assert len(set(zip(regressor.summary().outputs["kind"], rises, strict=True))) == 2
    assert rmse(regressor.predict(day)[12:, :6], truth[12:, :6]) < 0.35
