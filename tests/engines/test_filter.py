import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpflow_mogp.engines.statespace.filter import Filter
from gpflow_mogp.numerics.family import Family, Shape
from gpflow_mogp.numerics.triangular import adjoint

SHAPES = [Shape("matern12", 2.0), Shape("matern32", 5.0, 0.2), Shape("matern52", 3.0)]


@pytest.fixture
def case(rng):
    """Return a family, values with their noise, later cells, and the dense blocks of all."""
    roots = rng.standard_normal((3, 3, 3, 2)) @ [1, 1j]
    matrices = roots @ adjoint(roots)
    matrices[[0, 2]] = matrices[[0, 2]].real
    family, time = Family.on_one_input(SHAPES, matrices), np.sort(rng.integers(30, size=60)) / 2
    time = np.r_[time, time[-1] + [0, 0.3, 4, 1e4]]
    output, noise = rng.integers(3, size=64), rng.uniform(0.1, 1, 60)
    blocks = family.at_lags(np.subtract.outer(time, time).ravel()).reshape(64, 64, 3, 3)
    K = blocks[np.arange(64)[:, None], np.arange(64), output[:, None], output]
    return family, time, output, noise, K[:60, :60] + np.diag(noise), K[60:, :60], K[60:, 60:]


def test_a_filter_that_is_fed_in_parts_forecasts_as_the_dense_formula(case, rng):
    family, time, output, noise, known, across, ahead = case
    y, found = rng.standard_normal((60, 2)), Filter.before(family, 2)
    for part in np.split(np.arange(60), [1, 2, 30]):
        found = found.after(time[part], output[part], y[part], noise[part])
    means, variance = found.moments(time[60:], output[60:])
    assert_allclose(means, across @ np.linalg.solve(known, y), atol=1e-9)
    assert_allclose(variance, np.diag(ahead - across @ np.linalg.solve(known, across.T)))


def test_a_filter_takes_other_values_from_their_weights(case, rng):
    family, time, output, noise, known, across, _ = case
    first = Filter.before(family).after(time[:60], output[:60], np.ones((60, 1)), noise)
    weights = np.linalg.solve(known, rng.standard_normal(60))
    means = first.with_weights(time[:60], output[:60], weights).moments(time[60:], output[60:])[0]
    assert_allclose(means[:, 0], across @ weights, atol=1e-9)
