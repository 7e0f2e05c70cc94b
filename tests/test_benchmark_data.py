"""The benchmark loaders against plain copies of the same data, where those are at hand."""

import os
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import datasets, tasks

TIDY = Path(os.environ.get("GPFLOW_MOGP_DATA", "missing/original")).parent / "tidy"
needs_data = pytest.mark.skipif(not TIDY.is_dir(), reason="the benchmark data are not here")


@needs_data
@pytest.mark.parametrize(
    ("load", "name"),
    [
        (datasets.jura, "jura"),
        (datasets.exchange_2007, "fx_2007"),
        (datasets.exchange_2017, "fx_2017_ecb"),
        (datasets.air_temperature, "weather_2013_air_temp"),
        (datasets.eeg, "eeg"),
        (datasets.schools, "ilea_schools"),
        (datasets.genes, "drosophila_2000"),
    ],
)
def test_loader(load, name):
    table = load().select_dtypes("number")
    assert_allclose(
        table.astype(float), pd.read_csv(TIDY / f"{name}.csv")[table.columns], rtol=1e-6
    )


@needs_data
@pytest.mark.parametrize(
    ("name", "train", "test"),
    [("jura-cd", 977, 100), ("exchange", 3051, 153), ("air", 5025, 374), ("eeg", 1492, 300)],
)
def test_split(name, train, test):
    task = tasks.TASKS[name]()
    assert (task.train.count().sum(), task.test.count().sum()) == (train, test)
