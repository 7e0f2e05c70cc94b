import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import gpflow_mogp as mogp
from gpflow_mogp.engines.blocks.posterior import Kriging
from gpflow_mogp.engines.statespace.posterior import Smoother
from gpflow_mogp.mixture.model import CONSTANT
from gpflow_mogp.numerics.family import Family, Shape, Values
from gpflow_mogp.series.steps import Steps
from gpflow_mogp.series.survey import survey
from mixture_support import as_values
from series_support import fit, hours, rmse, stepped

pytestmark = pytest.mark.filterwarnings("error::gpflow_mogp.DataWarning")
ROWS = np.arange(400)


def rows_of_steps(y):
    values = as_values(np.arange(len(y)), y[:, None])
    steps = survey(values, np.zeros(1, bool), None).baseline.steps
    return np.searchsorted(values.x[:, 0], steps.end).tolist()


@pytest.mark.parametrize("engine", [Kriging, Smoother])
def test_the_score_of_a_step_is_that_of_generalised_least_squares(engine, rng):
    time, y = np.sort(rng.uniform(0, 9, 40)), rng.standard_normal(40)
    shapes = [Shape("matern12", 0.7), Shape("matern12", CONSTANT)]
    family = Family.on_one_input(shapes, np.array([[[2.0]], [[1.0]]]))
    posterior = engine(family, Values(time[:, None], np.zeros(40, int), y, np.full(40, 0.3)))
    precision = np.linalg.inv(2 * np.exp(-abs(time[:, None] - time) / 0.7) + 1 + 0.3 * np.eye(40))
    steps = np.tril(np.ones((40, 40)))
    scores = y @ precision @ steps / np.sqrt(np.diag(steps.T @ precision @ steps))
    assert_allclose(posterior.step_scores(), scores, atol=1e-6)
    whitened = posterior.whitened(steps)
    assert_allclose(whitened.T @ whitened, steps.T @ precision @ steps, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("memory", [0.0, 0.9, 1.0])
def test_steps_are_found_where_they_are_and_nowhere_else(memory, seed):
    y = lfilter([1], [1, -memory], np.random.default_rng(seed).standard_normal(400))
    assert rows_of_steps(y) == []
    assert rows_of_steps(y + 40 * (ROWS >= 130) - 300 * (ROWS >= 290)) == [130, 290]


@pytest.mark.parametrize(
    "shape",
    [
        30 * (ROWS == 200),
        30 * (ROWS >= 200) * np.exp(-np.abs(ROWS - 200) / 8),
        30 * (ROWS % 24 < 10),
        30 * np.tanh((ROWS - 200) / 15),
    ],
    ids=["spike", "surge", "opening hours", "ramp"],
)
def test_other_movements_are_no_steps(shape, rng):
    assert rows_of_steps(shape + rng.standard_normal(400)) == []


def test_quantiles_and_variances_in_a_gap_are_those_of_the_draws(rng):
    steps = Steps(np.array([0]), np.array([0.0]), np.array([1.0]), np.array([10.0]))
    cells = np.array([-1, 0.3, 0.8, 0.5, 2]), np.array([0, 0, 0, 1, 0])
    moves = steps.deviations(*cells, 100_000, rng)
    assert_allclose(moves.var(axis=1), steps.variances(*cells), rtol=0.02)
    found = steps.quantiles(*cells, np.ones(5), [0.05, 0.95])
    drawn = np.quantile(moves + rng.standard_normal(moves.shape), [0.05, 0.95], axis=1)
    assert_allclose(found, drawn.T, atol=0.04)
    assert np.all(moves[2, moves[1] > 0] > 0)  # what has happened stays so


@pytest.mark.parametrize("inference", ["exact", "fourier", "neighbors"])
def test_every_engine_allows_for_steps_and_widens_the_gap_that_has_one(inference, rng):
    truth = stepped(rng, 300, a=(120, 60), b=(210, -40))
    table = truth.copy()
    table.iloc[125:135, 0] = table.iloc[200:220, 1] = table.iloc[50:70, 1] = np.nan
    regressor = fit(table, inference=inference)
    breaks = regressor.breaks_
    assert breaks["output"].tolist() == ["a", "b"]
    assert breaks.iloc[:, 0].tolist() == truth.index[[120, 220]].tolist()
    assert breaks["last_before"].tolist() == truth.index[[119, 199]].tolist()
    assert_allclose(breaks["size"], [60, -40], atol=2)
    mean, (lower, upper) = regressor.predict(truth.index), regressor.predict_interval(truth.index)
    assert rmse(mean[125:135, 0], truth["a"][125:135]) < 0.5
    assert np.mean(((lower <= truth) & (truth <= upper))["b"][200:220]) >= 0.9
    assert (upper - lower)[210, 1] > 35 > 5 > (upper - lower)[60, 1]
    draws = regressor.sample_y(truth.index[195:225], 30)[:, 1]
    assert np.all(np.sum(np.diff(draws, axis=0) < -25, axis=0) == 1)
    by_model = regressor.model_.predict_y(regressor.to_model_rows(truth.index))[0]
    assert_allclose(regressor.from_model_units(truth.index, by_model), mean, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_new_level_in_the_last_rows_is_forecast(seed):
    truth = stepped(np.random.default_rng(seed), 205, a=(194, 60))
    regressor = fit(truth[:200])
    assert regressor.outliers_.empty
    assert rmse(regressor.forecast(5)["a", "prediction"], truth["a"][200:]) < 2


def test_a_feed_takes_a_new_level_for_a_step_at_its_third_reading(rng):
    truth = stepped(rng, 206, a=(200, 60))
    regressor, seen = fit(truth[:200]), []
    for row in range(200, 205):
        with pytest.warns(mogp.DataWarning) if row < 202 else contextlib.nullcontext():
            regressor.update(truth.index[row : row + 1], truth[row : row + 1])
        seen.append((len(regressor.outliers_), len(regressor.breaks_)))
    assert seen == [(1, 0), (2, 0), (0, 1), (0, 1), (0, 1)]
    assert abs(regressor.forecast(1)["a", "prediction"].iloc[0] - truth["a"].iloc[205]) < 1


def test_late_rows_pin_down_a_step_in_a_gap(rng):
    truth = stepped(rng, 200, a=(100, 60))
    regressor = fit(truth.drop(truth.index[90:110]))
    regressor.update(truth.index[90:110], truth[90:110])
    assert regressor.breaks_.iloc[:, 0].tolist() == [truth.index[100]]
    assert rmse(regressor.predict(truth.index[90:110]), truth[90:110]) < 0.5


def test_a_reset_does_not_spoil_gaps_far_from_it(rng):
    meter = 50_000 + np.cumsum(rng.gamma(2, 1, 300))
    meter[180:] -= meter[180]
    table = pd.DataFrame({"meter": meter}, hours(300))
    table.iloc[40:50] = table.iloc[250:260] = np.nan
    imputer = mogp.MOGPImputer(random_state=0).fit(table)
    assert imputer.breaks_.iloc[:, 0].tolist() == [table.index[180]]
    assert rmse(imputer.transform(table)["meter"], meter) < 2 * rmse(
        table["meter"].interpolate(), meter
    )
    assert "meter never falls" in repr(imputer.regressor_.summary())


def test_another_table_does_not_inherit_the_steps(rng):
    imputer = mogp.MOGPImputer(random_state=0).fit(stepped(rng, 200, a=(100, 60)).to_numpy())
    truth = stepped(rng, 200).to_numpy()
    other = truth.copy()
    other[95:105, 0] = np.nan
    assert rmse(imputer.transform(other)[95:105, 0], truth[95:105, 0]) < 1


def test_an_event_in_several_outputs_moves_one_that_had_ended(rng):
    truth = stepped(rng, 200, a=(150, 30), b=(150, -60), c=(150, 90))
    regressor = fit(truth.assign(c=truth["c"][:140]))
    assert regressor.breaks_["output"].tolist() == ["a", "b", "c"]
    assert rmse(regressor.predict(truth.index[150:])[:, 2], truth["c"][150:]) < 20


def test_a_series_that_mostly_stands_still_may_do_so_at_a_new_level(rng):
    price = 10 + np.cumsum(rng.normal(0, 0.1, 390).round(2) * (rng.random(390) < 0.1))
    price[370:] = price[370] + 6
    meter = 5000 + np.cumsum(rng.gamma(2, 1, 390) * (np.arange(390) % 24 >= 18))
    meter[378:] = 0
    regressor = fit(pd.DataFrame({"price": price, "meter": meter}, hours(390)))
    assert regressor.breaks_["output"].tolist() == ["price", "meter"]
    assert_allclose(regressor.predict(hours(391)[-1:])[0], [price[-1], 0], atol=3)


@pytest.mark.parametrize("code", [0, -200, 9999])
def test_a_code_at_its_end_is_no_level_and_the_forecast_starts_after_it(code, rng):
    price = 10 + np.cumsum(rng.normal(0, 0.1, 390).round(2) * (rng.random(390) < 0.1))
    price[380:] = code
    with pytest.warns(mogp.DataWarning, match="10 implausible"):
        ahead = fit(pd.DataFrame({"price": price}, hours(390))).forecast(1)
    assert ahead.index[0] == hours(391)[-1]
    assert abs(ahead["price", "prediction"].item() - price[379]) < 0.5
