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
