"""Drivers within units, and columns that are constant in each."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import gpflow_mogp as mogp
from gpflow_mogp.panels.features import FeatureMap, Record
from panel_support import cut, imputer, late, trial
from series_support import rmse
from support import stock_twin

DRIVERS = ["diet", "dose"]


@pytest.fixture(scope="module")
def fit():
    return imputer(trial(), drivers=DRIVERS, output_transform=None)


def test_each_unit_has_filters_of_its_own(rng):
    unit, time = np.indices((3, 30)).reshape(2, -1) * 1.0
    record = Record(x := np.column_stack([time, 5 * unit]), rng.normal(size=90))
    features = FeatureMap.of([np.arange(1)], [record], np.zeros(1, bool), x, (1.0, 30.0))
    z, kept = ((record.y - record.y.mean()) / record.y.std()).reshape(3, 30), np.exp(-1 / 2)
    wanted = lfilter([1 - kept], [1, -kept], z, zi=kept * z[:, :1])[0]
    assert features.memories[1] == 2
    assert_allclose(list(features.blocks([record], x))[2].values[:, 0], wanted.ravel(), atol=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_drivers_predict_the_ends_of_new_units(seed, fit):
    truth = trial(seed + 1, 20).assign(id=lambda t: t["id"] + 100)
    table = cut(truth, rows := (truth["day"] > 3).to_numpy(), ["level"])
    filled, (lower, upper) = fit.transform(table), fit.interval(table)
    assert rmse(filled["level"][rows], truth["level"][rows]) < 0.35
    assert truth["level"].between(lower["level"], upper["level"])[rows].mean() > 0.88
    pd.testing.assert_frame_equal(filled.drop(columns="level"), table.drop(columns="level"))


def test_what_if_and_the_summary_find_the_true_effects(fit):
    X, regressor = pd.DataFrame({"day": [5, 15], "id": 0}), fit.regressor_
    other = regressor.predict(X, drivers=pd.DataFrame({"id": [0], "diet": ["rich"]}))
    assert_allclose(np.diff((other - regressor.predict(X))[:, 1]), 4, atol=0.3)
    responses = fit.summary().responses.loc["level"]
    assert 1 <= responses.loc["dose", "memory"] <= 2
    assert np.isnan(responses.loc["diet", "memory"])
    assert 0.15 < responses["share"].min() < responses["share"].sum() < 0.9
    rows = regressor.to_model_rows(X)
    for model in (regressor.model_, stock_twin(regressor.model_)):
        assert_allclose(
            regressor.from_model_units(X, model.predict_f(rows)[0]), regressor.predict(X), atol=1e-4
        )


def test_a_forecast_needs_the_drivers_that_change_and_carries_their_doubt(fit):
    regressor = fit.regressor_
    with pytest.raises(ValueError, match=r"\['dose'\] are not known for 0 at 16.*drivers="):
        regressor.forecast(2)
    ahead = pd.DataFrame({"id": np.repeat(range(40), 2), "day": [16, 17] * 40})
    low, high, unknown = (
        regressor.forecast(2, drivers=ahead.assign(dose=d))["level"] for d in (1.0, 3.0, np.nan)
    )
    assert_allclose((high - low)["prediction"], [2.4, 3.84] * 40, atol=0.35)
    widths = [np.mean(own["upper"] - own["lower"]) for own in (low, unknown)]
    assert widths[0] < 1.5 < 4.5 < widths[1] < 10
    drawn = regressor.sample_y(ahead[:1], 2000, drivers=ahead[:1].assign(dose=np.nan))
    assert drawn[0, 1].std() > 1


def test_gaps_in_drivers_are_filled_and_an_unknown_diet_widens_the_band(fit):
    table = cut(trial(5, 2).assign(id=lambda t: t["id"] + 100), np.arange(32) % 16 > 1, ["level"])
    table.loc[3, "dose"], table.loc[16:, "diet"], table.loc[2, "diet"] = np.nan, None, None
    lower, upper = fit.interval(table)
    assert 1 < fit.transform(table)["dose"][3] < 3
    widths = upper["level"] - lower["level"]
    assert widths[3] > 2 * widths[2]
    assert widths[31] > 3 * widths[15]
    with pytest.raises(ValueError, match=r"'diet' was constant in each unit.*changes in 100"):
        fit.transform(table.assign(diet=["plain", "rich"] * 16))


def test_drivers_in_x_update_and_files(tmp_path):
    table, columns = trial(units=12, steps=10), ["id", "day", *DRIVERS]
    regressor = mogp.MOGPRegressor(groups="id", drivers=DRIVERS, max_iter=8, random_state=0)
    rows = late(table, 2)
    regressor.fit(table[~rows][columns], table[~rows]["level"])
    mogp.save(regressor, tmp_path / "saved")
    loaded, before = mogp.load(tmp_path / "saved"), regressor.predict(table[rows][columns])
    assert_allclose(loaded.predict(table[rows][columns]), before)
    assert rmse(before, table[rows]["level"]) < 0.7
    after = copy.deepcopy(loaded).update(table[rows][columns], table[rows]["level"])
    assert rmse(after.predict(table[rows][["id", "day"]]), table[rows]["level"]) < 0.25


def test_a_cube_names_its_drivers_by_position():
    cube = trial(units=12, steps=10)[["dose", "level"]].to_numpy().reshape(12, 10, 2)
    gapped, options = cube.copy(), {"drivers": [0], "max_iter": 8, "random_state": 0}
    gapped[::2, 4:7, 1] = np.nan
    filled = mogp.MOGPImputer(**options).fit_transform(gapped)
    assert rmse(filled[::2, 4:7, 1], cube[::2, 4:7, 1]) < 0.5
    assert_allclose(mogp.MOGPRegressor(**options).fit(None, gapped).impute(None, gapped), filled)
