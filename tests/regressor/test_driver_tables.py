"""The ways in which drivers come, and what is refused."""

import gpflow
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone

import gpflow_mogp as mogp
from driver_support import building, well, without
from series_support import fit, rmse

WELL, BUILDING, CAUSES = well(rows=160), building(rows=160), ["outside", "shut", "mode"]
GAP, DAYS = slice(60, 90), WELL.index


@pytest.fixture(scope="module")
def regressor():
    return fit(WELL[:130], drivers=["rain"])


@pytest.fixture(scope="module")
def imputer():
    return mogp.MOGPImputer(drivers=CAUSES, random_state=0).fit(without(BUILDING, "load", GAP))


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame["rain"],
        lambda frame: frame[["rain"]].reset_index(drop=True),
        lambda frame: frame[["rain"]].reset_index(names="day"),
        lambda frame: frame[["rain"]][::-1],
        lambda frame: frame["rain"].to_numpy(),
        lambda frame: {"rain": frame["rain"].tolist()},
        lambda frame: pl.DataFrame(
            {"day": frame.index.to_numpy(), "rain": frame["rain"].to_numpy()}
        ),
    ],
)
def test_future_drivers_come_in_any_container(regressor, convert):
    expected = regressor.forecast(30, drivers=WELL[["rain"]])
    pd.testing.assert_frame_equal(regressor.forecast(30, drivers=convert(WELL[130:])), expected)


@pytest.mark.parametrize("shape", [lambda X: X, lambda X: X.reset_index(names="day")])
def test_drivers_may_be_columns_of_x(regressor, shape):
    X, y = shape(WELL[["rain"]]), WELL["head"]
    found = clone(regressor).fit(X[:130], y[:130])
    expected = regressor.predict(DAYS[130:], drivers=WELL[130:])[:, 1]
    np.testing.assert_allclose(found.predict(X[130:]), expected, atol=2e-3)
    assert found.score(X[130:], y[130:]) > 0.95
    assert found.n_features_in_ == X.shape[1]
    assert found.feature_names_in_.tolist() == list(X)
    with pytest.raises(ValueError, match="does not hold"):
        found.to_model_rows(X[130:])


def test_readings_in_the_gaps_of_the_fitted_past_are_used_throughout():
    table = well(rows=240)
    X, y, kept = table[["rain"]], table["head"], np.arange(240) // 80 != 1
    found = mogp.MOGPRegressor(drivers="rain", random_state=0).fit(X[kept], y[kept])
    assert found.score(X[~kept], y[~kept]) > 0.9


def test_single_precision_works():
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        found, days = fit(without(WELL, "head", GAP), drivers="rain"), DAYS[GAP]
        mean = found.model_.predict_y(found.to_model_rows(days))[0]
        assert rmse(found.predict(days)[:, 1], WELL["head"][GAP]) < 0.02
        np.testing.assert_allclose(
            found.from_model_units(days, mean), found.predict(days), atol=1e-3
        )


def test_the_score_is_of_the_outputs_under_the_tables_drivers(regressor):
    truth, found = WELL["head"][130:], regressor.predict(DAYS[130:], drivers=WELL[130:])[:, 1]
    expected = 1 - rmse(found, truth) ** 2 / truth.var(ddof=0)
    assert regressor.score(DAYS[130:], WELL[130:]) == pytest.approx(expected)


def test_labels_come_back_as_they_were(imputer):
    table = without(BUILDING, "load", GAP).astype({"shut": "boolean", "mode": "category"})
    table.iloc[20, 1:3] = [pd.NA, np.nan]
    found = imputer.transform(table)
    pd.testing.assert_frame_equal(found[CAUSES], table[CAUSES])
    assert rmse(found["load"][GAP], BUILDING["load"][GAP]) < 2.5
    pd.testing.assert_frame_equal(imputer.regressor_.impute(table.index, table), found)


def test_polars_gives_the_fill_of_pandas(imputer):
    table = without(BUILDING, "load", GAP)
    columns = {name: own.to_list() for name, own in table.reset_index(names="hour").items()}
    found = clone(imputer).fit_transform(pl.DataFrame(columns))
    np.testing.assert_allclose(found["load"], imputer.transform(table)["load"])


def test_units_and_the_order_of_rows_do_not_matter():
    table = without(WELL, "head", GAP)
    imputer = mogp.MOGPImputer(drivers="rain", random_state=0)
    expected = imputer.fit_transform(table)["head"]
    other = (table * [1e-6, 1e3] + [1, 0]).sample(frac=1, random_state=0)
    np.testing.assert_allclose(
        imputer.fit_transform(other)["head"].sort_index() / 1e3, expected, atol=2e-3
    )


def test_a_loggers_code_in_a_driver_is_a_gap_and_a_cloudburst_is_not():
    table = WELL.copy()
    table.iloc[[10, 100], 0] = -9999
    with pytest.warns(mogp.DataWarning, match=r"\['rain'\] hold \[-9999.0\]"):
        found = fit(table, drivers="rain").predict(DAYS)
    np.testing.assert_array_equal(found, fit(table, drivers="rain", na_values=-9999).predict(DAYS))
    table.iloc[[10, 100], 0] = [0, 734.2]
    assert fit(table, drivers="rain").predict(DAYS[100:101])[0, 0] == 734.2


def test_error_bars_count(regressor):
    table, bars = WELL[:130].copy(), WELL[:130] * 0
    table.iloc[50:55, 1] += 0.3
    bars.iloc[50:55, 1] = 1.0
    found = clone(regressor).fit(table.index, table, bars)
    assert rmse(found.predict(DAYS[50:55])[:, 1], WELL["head"][50:55]) < 0.03


def test_a_driver_that_never_changes_is_named():
    with pytest.warns(mogp.DataWarning, match=r"\['pump'\] never change"):
        found = fit(WELL.assign(pump=0.0), drivers=["rain", "pump"])
    assert found.summary().responses["share"].tolist() == pytest.approx([1, 0], abs=0.02)


@pytest.mark.parametrize("rows", [1, 2, 7])
def test_a_few_rows_are_enough_to_run(rows):
    table = (
        without(well(2, rows=rows + 1), "head", slice(rows, None)) + np.c_[: rows + 1, : rows + 1]
    )
    assert np.isfinite(mogp.MOGPImputer(drivers="rain").fit_transform(table)).all(axis=None)


@pytest.mark.parametrize("kind", [mogp.MOGPRegressor, mogp.MOGPImputer])
@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (WELL, {"drivers": ["rian"]}, r"names \['rian'\], but the table has"),
        (WELL, {"drivers": WELL[["rain"]]}, "takes the names of columns"),
        (WELL, {"drivers": ["rain", "head"]}, "none is left to respond"),
        (WELL.assign(rain=np.nan), {"drivers": "rain"}, "'rain' has no values"),
        (WELL.assign(rain=-9.0), {"drivers": "rain", "na_values": -9}, "'rain' has no values"),
        (WELL.assign(rain=np.inf), {"drivers": "rain"}, "must be finite"),
        (WELL.assign(when=DAYS), {"drivers": "when"}, "holds times"),
        (WELL.assign(id=[f"r{n}x" for n in range(160)]), {"drivers": "id"}, "160 levels"),
        (WELL, {"drivers": "rain", "inference": "pairwise"}, "cannot take drivers"),
    ],
)
def test_bad_drivers_are_refused_with_the_cause(kind, table, options, message):
    arguments = (table.index, table) if kind is mogp.MOGPRegressor else (table,)
    with pytest.raises((ValueError, TypeError), match=message):
        kind(**options).fit(*arguments)


def test_drivers_need_time_as_the_only_input():
    table = WELL.assign(east=np.arange(160.0), north=np.arange(160.0) % 7)
    with pytest.raises(ValueError, match="time must be the only input"):
        mogp.MOGPImputer(inputs=["east", "north"], drivers="rain").fit(table)
    with pytest.raises(ValueError, match="'east' is the time"):
        mogp.MOGPImputer(inputs="east", drivers="east").fit(table)


def test_bad_future_drivers_are_refused(regressor, imputer):
    with pytest.raises(ValueError, match=r"the fit's drivers are \['rain'\]"):
        regressor.forecast(5, drivers=WELL[130:].rename(columns={"rain": "Rain"}))
    with pytest.raises(ValueError, match="3 rows and no times"):
        regressor.forecast(5, drivers=[1.0, 2, 3])
    with pytest.raises(ValueError, match="The fit saw only the levels"):
        imputer.transform(BUILDING.assign(mode="turbo"))
    with pytest.raises(ValueError, match=r"\['shut', 'mode'\] are known"):
        imputer.regressor_.forecast(2, drivers={"outside": [3.0, 4]})
    with pytest.raises(ValueError, match="the fit has none"):
        fit(WELL[:30]).forecast(5, drivers=WELL[30:])


def test_the_plot_shows_the_true_answers_within_its_bands(regressor):
    pulse, level = mogp.plotting.plot_responses(regressor).axes
    size, kept = WELL["rain"][:130].std(ddof=0), np.exp(-1 / 15)
    answers = {
        pulse: lambda lag: 0.25 * size * (1 - kept) * kept**lag,
        level: lambda rain: 0.25 * (rain - WELL["rain"][:130].mean()),
    }
    for ax, answer in answers.items():
        along, found = ax.lines[-1].get_data()
        assert rmse(found, answer(along)) < 0.15 * rmse(answer(along), 0)
        band = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert band.min() < found.min()
        assert found.max() < band.max()
    assert pulse.get_xlabel() == "lag (days)"
    plt.close("all")


def test_plots_take_categories_and_leave_drivers_out(imputer):
    axes = mogp.plotting.plot_responses(imputer, drivers="mode").axes
    assert [text.get_text() for text in axes[1].get_xticklabels()] == ["boost", "eco", "plain"]
    heights = axes[1].lines[1].get_ydata()
    np.testing.assert_allclose(heights[:2] - heights[2], [9, -4], atol=1.5)
    assert len(mogp.plotting.plot_responses(imputer).axes) == 6
    assert len(mogp.plotting.plot_predictions(imputer, held_out=building(rows=160)[GAP]).axes) == 1
    assert mogp.plotting.plot_correlations(imputer).axes[0].images[0].get_array().tolist() == [[1]]
    with pytest.raises(ValueError, match="no response"):
        mogp.plotting.plot_responses(imputer, outputs="outside")
    with pytest.raises(ValueError, match="fitted with drivers="):
        mogp.plotting.plot_responses(fit(WELL[:30]))
    plt.close("all")
