import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from gpflow_mogp.penalties import SCAD, Bridge, Lasso, Ridge

ALL = [Ridge(0.7), Lasso(0.7), Bridge(0.7), Bridge(0.7, gamma=1.5), SCAD(0.7), SCAD(0.3, 2.5)]


@pytest.mark.parametrize(
    ("penalty", "value", "expected"),
    [
        (Ridge(2), -3.0, 18.0),
        (Lasso(2), -3.0, 6.0),
        (Bridge(2), -9.0, 6.0),
        (Bridge(2, gamma=3), 2.0, 16.0),
        (SCAD(2), -1.5, 3.0),
        (SCAD(2), 5.0, (2 * 3.7 * 2 * 5 - 25 - 4) / 5.4),
        (SCAD(2), -8.0, 4 * 4.7 / 2),
        (Lasso(0.5), 3, 1.5),
    ],
)
def test_values(penalty, value, expected):
    assert_allclose(penalty(value), expected, rtol=1e-14)


@pytest.mark.parametrize("penalty", ALL, ids=repr)
def test_slopes_equal_the_gradient_and_zero_is_safe(penalty):
    values = tf.Variable(np.array([0.0, 0.2, 0.5, 1.1, 2.0, 9.0]))
    with tf.GradientTape() as tape:
        costs = penalty(values)
    gradient, sizes = tape.gradient(costs, values).numpy(), values.numpy()[1:]
    assert costs[0] == 0
    assert gradient[0] == 0
    assert_allclose(penalty.cost(sizes), costs[1:])
    assert_allclose(penalty.slope(sizes), gradient[1:], atol=1e-14)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Lasso(-1), ValueError, "zero or positive"),
        (lambda: Ridge(np.nan), ValueError, "finite"),
        (lambda: Lasso("cv"), TypeError, "must be a number"),
        (lambda: Bridge(1, gamma=0), ValueError, "positive"),
        (lambda: SCAD(1, gamma=1), ValueError, "exceed 1"),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()
