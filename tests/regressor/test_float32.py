import gpflow
import numpy as np
import pytest

import gpflow_mogp as mogp


@pytest.mark.parametrize("inference", ["exact", "neighbors", "pairwise"])
def test_a_fit_in_float32_predicts(inference, rng):
    x = np.linspace(0, 10, 25)
    table = np.sin(x)[:, None] + 0.05 * rng.standard_normal((25, 2))
    table[15:20, 0] = np.nan
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        regressor = mogp.MOGPRegressor(inference=inference, random_state=0).fit(x, table)
        assert np.abs(regressor.predict(x)[:, 0] - np.sin(x)).mean() < 0.15


@pytest.mark.slow
def test_worker_processes_have_the_float_type_too(rng):
    x = np.arange(100.0)
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        data = mogp.stack(x, np.sin(x[:, None] / 5 - [0, 1]))
        kernel = mogp.kernels.ICM(2, gpflow.kernels.Matern32(lengthscales=5.0))
        here, there = (
            mogp.models.NeighborMOGPR(data, kernel, num_neighbors=8, n_jobs=count).predict_f(
                data[0]
            )
            for count in (1, 2)
        )
    np.testing.assert_allclose(here, there, atol=1e-5)
