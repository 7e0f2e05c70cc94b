"""Named kernels on dense series."""

import pickle

import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import gpflow_mogp as mogp
from gpflow_mogp import MOGPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::gpflow_mogp.ConvergenceWarning")
ROWS, DELAY, PERIOD = 1500, 5, 40
DRIFTS = [(0.7, 0.15, 1), (0.97, 0.1, -1), (0.997, 0.05, 1)]  # memory, step, sign in output 1
TIME = np.arange(float(ROWS))
OPTIONS = {"inference": "fourier", "max_iter": 80, "random_state": 0}


def delayed_wave_on_rough_ground(seed):
    """Return the truth and the table. A wave comes late in output 1; three drifts come at once."""
    rng, lags = np.random.default_rng(seed), np.arange(-45, 46)
    packet = np.exp(-((lags / 15) ** 2)) * np.cos(2 * np.pi * lags / PERIOD)
    wave = np.convolve(rng.standard_normal(ROWS + DELAY + 90), packet, "valid")
    truth = np.c_[wave[DELAY:], wave[:-DELAY]] / wave.std()
    for memory, size, sign in DRIFTS:
        drift = lfilter([size], [1, -memory], rng.standard_normal((3, ROWS)))
        truth += np.outer(drift[0], [1, sign]) + drift[1:].T / 3
    table = pd.DataFrame(truth.copy())
    table.iloc[300:380, 0] = table.iloc[900:960, 1] = table.iloc[1200:1300, 1] = np.nan
    return truth, table


def best_fill(table):
    """The posterior mean under the process that made the table."""
    delays = [[[0.0]], [[DELAY]]]
    kernel = mogp.kernels.MOSM(
        2, 1, 1, weights=1.0, frequencies=1 / PERIOD, lengthscales=15.0, delays=delays
    )
    for memory, size, sign in DRIFTS:
        shape = gpflow.kernels.Matern12(size**2 / (1 - memory**2), -1 / np.log(memory))
        kernel += mogp.kernels.ICM(2, shape, rank=1, W=[[1.0], [sign]], kappa=1 / 9)
    model = mogp.models.MOGPR(mogp.stack(TIME, table), kernel, noise_variance=1e-6)
    filled, gaps = table.to_numpy(copy=True), np.nonzero(table.isna().to_numpy())
    filled[gaps] = np.ravel(model.predict_f(np.column_stack(gaps).astype(float))[0])
    return filled


@pytest.fixture(scope="module", params=range(3))
def case(request):
    truth, table = delayed_wave_on_rough_ground(request.param)
    return truth, table, MOGPRegressor("mosm", **OPTIONS).fit(TIME, table)


@pytest.mark.slow
def test_the_background_fills_gaps_and_a_known_delay_survives(case, tmp_path):
    truth, table, regressor = case
    summary, filled = regressor.summary(), regressor.impute(TIME, table)
    assert "kernel mosm with a rough background" in str(summary)
    assert np.linalg.norm(filled - truth) < 1.3 * np.linalg.norm(best_fill(table) - truth)
    lower, upper = regressor.predict_interval(TIME)
    assert np.mean(((lower < truth) & (truth < upper))[table.isna()]) > 0.8
    parts = summary.components.loc[1]
    wave = parts[parts["period"] < 10 * PERIOD].sort_values("std").iloc[-1]
    assert_allclose([wave["delay"], wave["period"]], [DELAY, PERIOD], rtol=0.2)

    # Programs that read the named kernel's parameters work on, also on a stored fit.
    mogp.save(regressor, tmp_path / "fit")
    for stored in (mogp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(regressor))):
        assert_allclose(stored.model_.kernel.delays, regressor.model_.kernel.kernels[0].delays)
        assert_allclose(stored.impute(TIME, table), filled)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_kernel_that_suits_the_data_stays_as_it_is(seed):
    rng, x = np.random.default_rng(seed), np.arange(150.0)
    table = np.sin(x[:, None] / 4 - [0, 1]) + 0.02 * rng.standard_normal((150, 2))
    table[60:80, 0] = np.nan
    fits = [
        MOGPRegressor("csm", num_components=1, background=wanted, random_state=0).fit(x, table)
        for wanted in (True, False)
    ]
    assert type(fits[0].model_.kernel) is mogp.kernels.CSM
    assert_allclose(*(fit.predict(x) for fit in fits))


@pytest.mark.parametrize("inference", ["exact", "neighbors"])
@pytest.mark.slow
def test_a_kernel_object_gets_it_on_irregular_times_unless_told_otherwise(inference, rng):
    x = np.sort(rng.uniform(0, 200, 200))
    walk = np.cumsum(np.sqrt(np.diff(x, prepend=0)) * rng.standard_normal(200))
    short = gpflow.kernels.SquaredExponential(lengthscales=0.003)
    gpflow.set_trainable(short.lengthscales, False)
    options = {"inference": inference, "max_iter": 15, "random_state": 0}
    backed, plain = (
        MOGPRegressor(mogp.kernels.ICM(1, short), background=wanted, **options).fit(x, walk)
        for wanted in (True, False)
    )
    assert [backed.summary().background, plain.summary().background] == [True, False]
    assert backed.validation_["error"][0] < 0.6 * plain.validation_["error"][0]


def test_the_option_is_checked():
    with pytest.raises(TypeError, match="background must be True or False"):
        MOGPRegressor("mosm", background="no").fit(TIME[:9], TIME[:9])
