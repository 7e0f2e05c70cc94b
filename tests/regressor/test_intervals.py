"""The default's intervals, where a fit knows less than it seems to."""

import numpy as np
import pytest

from gpflow_mogp import MOGPRegressor
from mixture_support import sensors


def fit(x, table, seed=0, **options):
    return MOGPRegressor(random_state=seed, **options).fit(x, table)


def held(regressor, x, truth):
    lower, upper = regressor.predict_interval(x)
    return (lower < truth) & (truth < upper)


@pytest.mark.parametrize(("rows", "count"), [(60, 2), (60, 4), (1200, 2), (1200, 5)])
@pytest.mark.slow
def test_a_column_with_a_few_values_is_covered(rows, count):
    found = []
    for seed in range(3):
        rng, t = np.random.default_rng(seed), np.arange(rows)
        truth = sensors(rng, rows)
        table = truth.copy()
        table[rng.permutation(rows)[count:], 2] = np.nan
        regressor = fit(t, table)
        assert regressor.validation_["hidden"].min() > 0
        found.append(held(regressor, t, truth)[:, 2].mean())
    assert np.mean(found) > 0.85


@pytest.mark.parametrize("rows", [150, 1500])
def test_long_forecasts_of_random_walks_are_nearly_as_wide_as_they_should_be(rows):
    ratios, ahead = [], np.array([rows // 10, rows // 2])
    for seed in range(4):
        walks = np.cumsum(np.random.default_rng(seed).standard_normal((rows, 3)), axis=0)
        deviation = fit(np.arange(rows), walks).predict(rows - 1 + ahead, True)[1]
        ratios.append(deviation.mean(axis=1) / np.sqrt(ahead))
    assert np.all((np.mean(ratios, axis=0) > 0.72) & (np.mean(ratios, axis=0) < 1.25))


def test_the_seed_moves_widths_a_little_and_a_small_tables_fill_not_at_all(rng):
    t, table = np.arange(200), sensors(rng, 200)
    table[20:30, 0] = table[120:125, 0] = np.nan
    means, widths = zip(*(fit(t, table, seed).predict(t, True) for seed in range(4)), strict=True)
    assert np.ptp(means, axis=0).max() == 0
    widths = np.mean(widths, axis=1)
    assert np.all(widths.max(axis=0) < 1.2 * widths.min(axis=0))


@pytest.mark.parametrize("seed", range(3))
def test_a_surge_in_the_other_outputs_is_followed_within_a_wider_band(seed):
    rng, t = np.random.default_rng(seed), np.arange(150)
    level = np.sin(t / 9) + 12 * np.exp(-(((t - 40) / 2) ** 2))
    truth = np.outer(level, [3, -1, 4]) + rng.normal(0, 0.3, (150, 3))
    table = truth.copy()
    table[30:50, 0] = np.nan
    regressor = fit(t, table)
    mean, deviation = regressor.predict(t, True)
    assert abs(mean[40, 0] / truth[40, 0] - 1) < 0.3
    assert held(regressor, t, truth)[40, 0]
    assert deviation[40, 0] > 2 * deviation[100, 0]


def test_a_fit_that_was_cut_short_says_so(rng):
    with pytest.warns(UserWarning, match="did not converge"):
        regressor = fit(np.arange(80), sensors(rng, 80), max_iter=1)
    assert not regressor.train_result_.converged
    assert regressor.n_iter_ == 1


@pytest.mark.parametrize("width", [3, 12])
@pytest.mark.parametrize("rows", [2, 3])
def test_a_table_of_very_few_rows_is_fitted_and_held(rows, width, rng):
    table = rng.standard_normal((rows, width))
    assert held(fit(np.arange(rows), table), np.arange(rows), table).all()
