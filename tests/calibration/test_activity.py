import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpflow_mogp.calibration.activity import Activity, Lately
from gpflow_mogp.numerics.clock import Clock
from gpflow_mogp.numerics.family import Values


@pytest.mark.parametrize("cycle", [None, Clock(0.0, 24.0)])
def test_running_sums_give_the_activity_of_all_values(cycle, rng):
    row, output = np.nonzero(rng.random((400, 3)) < 0.8)
    y = rng.standard_normal(len(row)) * (1.2 + np.sin(row / 4)) * (1 + row / 100)
    values = Values(row[:, None] * 1.0, output, y, 0 * y)
    usual = Activity(values.take(row < 200), 3, cycle).usual
    lately = Lately.none(usual)
    for first, stop in [(0, 150), (150, 151), (151, 398), (398, 400)]:
        lately = lately.after(values.take((first <= row) & (row < stop)))
    asked = np.arange(399.0, 459)[:, None], np.arange(60) % 3
    wanted = Activity(values, 3, cycle, usual).features(*asked)
    assert wanted[:, : 3 if cycle is None else 5].any(axis=0).all()
    assert_allclose(lately.features(*asked), wanted, atol=1e-5)
