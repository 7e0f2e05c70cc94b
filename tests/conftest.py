import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")

import numpy as np
import pandas as pd
import pytest

import gpflow_mogp as mogp


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def truth():
    days, rng = np.arange(48), np.random.default_rng(0)
    wave = np.sin(days / 4) + 0.5 * np.sin(days / 1.7)
    columns = {"level": 100 + 10 * wave, "flow": 0.03 - 0.01 * wave, "US$ per A$": 5 + wave}
    dates = pd.date_range("2021-03-10", periods=48, tz="Europe/Berlin", name="date")
    frame = pd.DataFrame(columns, dates)
    return frame + 0.05 * frame.std().to_numpy() * rng.standard_normal(frame.shape)


@pytest.fixture(scope="session")
def table(truth):
    gapped = truth.copy()
    gapped.iloc[15:27, 1] = gapped.iloc[40:, 2] = np.nan
    return gapped


@pytest.fixture(scope="session")
def fitted(table):
    return mogp.MOGPRegressor("icm", random_state=0).fit(table.index, table)
