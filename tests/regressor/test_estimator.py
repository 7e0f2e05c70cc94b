import copy
import gc
import pickle

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gpflow_mogp as mogp
from gpflow_mogp import MOGPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::gpflow_mogp.ConvergenceWarning")
DAYS = np.arange(48.0)


def gap_error(regressor, x, table, truth):
    return np.nanmax(
        mogp.metrics.rmse(truth.where(table.isna()), regressor.predict(x)) / truth.std()
    )


def test_gaps_are_filled_from_the_other_outputs(fitted, table, truth):
    filled = fitted.impute(table.index, table)
    pd.testing.assert_frame_equal(filled.where(table.notna()), table, check_exact=True)
    assert ((filled - truth).abs().max() < 0.25 * truth.std()).all()
    (mean, std), (lower, upper) = (
        fitted.predict(table.index, True),
        fitted.predict_interval(table.index),
    )
    assert_allclose([lower, upper], [mean - 1.959964 * std, mean + 1.959964 * std])
    assert np.mean((lower < truth) & (truth < upper)) > 0.85


@pytest.mark.parametrize(
    "kernel", ["lmc", "slfm", "sm-lmc", "convolution", "csm", "mosm", "matern"]
)
def test_named_kernels(kernel, table, truth):
    regressor = MOGPRegressor(kernel, random_state=0, max_iter=60).fit(DAYS, table)
    assert gap_error(regressor, DAYS, table, truth) < 0.4
    assert regressor.summary().correlations.loc["level", "flow"] < -0.8


@pytest.mark.parametrize("inference", ["dtc", "fitc", "pitc", "vfe", "svgp", "pairwise"])
def test_inference(inference, table, truth):
    settings = (
        {"kernel": "slfm", "num_inducing": 20, "max_iter": 60} if inference != "pairwise" else {}
    )
    regressor = MOGPRegressor(inference=inference, random_state=0, **settings).fit(DAYS, table)
    assert gap_error(regressor, DAYS, table, truth) < 0.4
    assert regressor.summary().inference == inference
    later = np.array([55.0])
    before = regressor.predict(later, return_std=True)[1]
    after = regressor.update(later, truth.iloc[:1]).predict(later, return_std=True)[1]
    assert np.all(after < before)


def test_svgp_ends_at_the_collapsed_posterior(table):
    regressor = MOGPRegressor("slfm", inference="svgp", num_inducing=9, max_iter=3).fit(DAYS, table)
    model, standard = regressor.model_, (table - table.mean()) / table.std(ddof=0)
    observed = np.broadcast_to(DAYS[:, None], table.shape)[table.notna()]
    data = mogp.stack((DAYS - observed.mean()) / observed.std(), standard)
    collapsed = mogp.models.SparseMOGPR(
        data,
        model.kernel,
        model.inducing_variable,
        approximation="vfe",
        mean_function=model.mean_function,
        noise_variance=model.likelihood.variance,
    )
    assert_allclose(model.predict_f(data[0]), collapsed.predict_f(data[0]), atol=1e-6)


def test_a_kernel_object_is_copied(table, truth):
    kernel = mogp.kernels.ICM(3, gpflow.kernels.Matern52(), rank=1)
    before = kernel.W.numpy()
    assert (
        gap_error(MOGPRegressor(kernel, random_state=0).fit(DAYS, table), DAYS, table, truth) < 0.2
    )
    assert_array_equal(kernel.W, before)


def test_separate_fits_report_the_models_own_loss(table):
    regressor = MOGPRegressor("independent", random_state=0).fit(DAYS, table, y_std=0.01 * table)
    assert_allclose(regressor.train_result_.loss, regressor.model_.training_loss(), atol=1e-4)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_do_not_matter(factor, fitted, table):
    x, units = (
        (table.index - table.index[0]).total_seconds() * factor,
        np.array([factor, 1, 1 / factor]),
    )
    scaled = MOGPRegressor("icm", random_state=0).fit(x, table * units)
    assert_allclose(scaled.predict(x, True) / units, fitted.predict(table.index, True), rtol=1e-6)


def test_update_equals_a_fresh_model_with_the_same_parameters(fitted, table, truth):
    updated = copy.deepcopy(fitted).update(truth.index[18:21], truth.iloc[18:21][["flow"]])
    grown = table.copy()
    grown.iloc[18:21, 1] = truth.iloc[18:21, 1]
    x = np.unique(fitted.model_.data[0][:, 0])
    centre, scale, model = table.mean().to_numpy(), table.std(ddof=0).to_numpy(), fitted.model_
    fresh = mogp.models.MOGPR(
        mogp.stack(x, (grown - centre) / scale),
        model.kernel,
        noise_variance=model.noise_variance,
        mean_function=model.mean_function,
    )
    mean, variance = np.array(fresh.predict_y(mogp.at_output(x, 1)))[..., 0]
    got = np.array(updated.predict(table.index, return_std=True))[..., 1]
    std = scale[1] * np.sqrt(variance) * fitted.validation_["spread"]["flow"]
    assert_allclose(got, [centre[1] + scale[1] * mean, std], rtol=1e-7)


def test_impute_uses_new_cells_without_keeping_them(fitted, table):
    later = table.index[-1:] + pd.Timedelta(days=30)
    before = fitted.predict(later)
    filled = fitted.impute(later, pd.DataFrame({"flow": [np.nan], "level": [112.0]}))
    assert_allclose(filled["flow"], 0.018, atol=0.002)
    assert_array_equal(fitted.predict(later), before)
    gaps = table.isna().to_numpy()
    assert_allclose(
        fitted.impute(table.index, table).to_numpy()[gaps], fitted.predict(table.index)[gaps]
    )


@pytest.mark.parametrize("transform", [None, "log", "yeo-johnson"])
def test_transforms_are_undone_everywhere(transform, rng):
    y = np.exp(np.sin(DAYS / 4) + 0.3 * rng.standard_normal(48))
    regressor = MOGPRegressor("independent", output_transform=transform, random_state=0).fit(
        DAYS, y
    )
    x = [3.5, 20.0, 60.0]
    (median, std), draws = regressor.predict(x, return_std=True), regressor.sample_y(x, 100_000)
    lower, upper = regressor.predict_interval(x, level=0.8)
    assert_allclose(np.quantile(draws, [0.1, 0.5, 0.9], axis=1), [lower, median, upper], atol=0.05)
    assert_allclose(draws.std(axis=1), std, rtol=0.03)
    assert_allclose(median[:2], np.exp(np.sin(np.array(x[:2]) / 4)), rtol=0.4, atol=0.1)


def test_samples_are_joint_across_outputs(fitted, table):
    draws = fitted.sample_y(table.index[-1:] + pd.Timedelta(days=30), 2000)
    assert draws.shape == (1, 3, 2000)
    assert np.corrcoef(draws[0])[0, 1] < -0.9


@pytest.mark.parametrize("transform", [None, "log", "yeo-johnson"])
def test_a_known_error_bar_discounts_its_cell(transform):
    y, bars = 5 + np.sin(DAYS / 4), np.full(48, 0.01)
    y[20], bars[20] = 8.0, 20.0
    regressor = MOGPRegressor("independent", output_transform=transform, random_state=0)
    assert_allclose(regressor.fit(DAYS, y, y_std=bars).predict([20]), 5 + np.sin(5), atol=0.05)


@pytest.mark.parametrize("settings", [{"kernel": "icm"}, {"inference": "pairwise"}])
def test_empty_rows_and_empty_and_constant_columns(settings, table, truth):
    odd = table.assign(empty=np.nan, constant=7.0)
    odd.iloc[5] = np.nan
    with pytest.warns(UserWarning, match="'empty' has no observations"):
        regressor = MOGPRegressor(random_state=0, **settings).fit(DAYS, odd)
    mean, std = regressor.predict([20], return_std=True)
    assert_allclose(mean[0], [*truth.iloc[20], 0, 7], rtol=0.1)
    assert_allclose(std[0, 3:], [1, 0], atol=1e-7)
    with pytest.raises(ValueError, match=r"'constant' was empty or constant.*fit again"):
        regressor.update([50], pd.DataFrame({"constant": [8.0]}))


def test_outputs_on_different_inputs_from_a_long_table(fitted, table):
    long = table.reset_index().melt("date").dropna()
    X, Y = mogp.from_long(long, "date", "variable", "value")
    regressor = MOGPRegressor("icm", random_state=0).fit(X, Y)
    assert_allclose(regressor.predict(table.index), fitted.predict(table.index))
    assert_allclose(
        regressor.predict({"flow": table.index[:2]})["flow"], fitted.predict(table.index[:2])[:, 1]
    )


def test_a_failed_fit_changes_nothing(fitted, table):
    regressor, given = pickle.loads(pickle.dumps(fitted)), -table
    with pytest.raises(ValueError, match=r"Column 'level' of Y holds -\d+.* in row 0.*log"):
        regressor.set_params(output_transform="log").fit(table.index, given)
    assert_array_equal(regressor.predict(table.index), fitted.predict(table.index))
    pd.testing.assert_frame_equal(given, -table)


def test_score_skips_gaps(fitted, table):
    predicted = pd.DataFrame(fitted.predict(table.index), table.index, table.columns)
    wanted = [
        r2_score(table[name].dropna(), predicted[name][table[name].notna()]) for name in table
    ]
    assert_allclose(fitted.score(table.index, table.iloc[:, ::-1]), np.mean(wanted))


def test_summary_is_in_the_users_units(rng):
    hours = np.sort(rng.uniform(0, 240, 120))
    wave = lambda t: np.sin(2 * np.pi * t / 24) * (1 + 0.5 * np.sin(t / 17))  # noqa: E731
    table = pd.DataFrame({"in": 10 * wave(hours), "out": wave(hours - 3)})
    table += [1.0, 0.1] * rng.standard_normal((120, 2))
    dates = pd.Timestamp("2020") + pd.to_timedelta(hours, "h")
    summary = MOGPRegressor("mosm", num_components=1, random_state=0).fit(dates, table).summary()
    assert_allclose(summary.outputs["noise_std"], [1.0, 0.1], rtol=0.25)
    assert_allclose(summary.components["period"], 1.0, rtol=0.05)
    out = summary.components.loc["out"].iloc[0]
    assert_allclose(
        (out["delay"] - out["phase"] / (2 * np.pi) * out["period"]) % 1, 3 / 24, atol=0.02
    )
    assert "moves most with" in str(summary)


@pytest.mark.slow
def test_scikit_learns_tools(table):
    x, folds = DAYS[:, None], KFold(2, shuffle=True, random_state=0)
    pipeline = make_pipeline(StandardScaler(), MOGPRegressor("independent", random_state=0))
    assert cross_val_score(pipeline, x, table, cv=folds).min() > 0
    grid = {"kernel": ["independent", "icm"]}
    assert (
        GridSearchCV(MOGPRegressor(random_state=0), grid, cv=folds).fit(x, table).best_score_ > 0.5
    )


@pytest.mark.slow
def test_check_estimator():
    expected = {
        "check_fit1d": "a flat X is one input column, such as a time axis",
        "check_supervised_y_no_nan": "NaN in Y marks a gap",
    }
    regressor = MOGPRegressor("independent", max_iter=20, random_state=0)
    results = check_estimator(
        regressor, expected_failed_checks=expected, on_fail=None, on_skip=None
    )
    failed = [f"{r['check_name']}: {r['exception']}" for r in results if r["status"] == "failed"]
    assert not failed, "\n".join(failed)


def test_fits_leave_no_graph_behind(table):
    def graphs_after_a_fit():
        MOGPRegressor("icm-rough", max_iter=2).fit(DAYS, table)
        gc.collect()
        return sum(issubclass(type(thing), tf.Graph) for thing in gc.get_objects())

    assert graphs_after_a_fit() == graphs_after_a_fit()
