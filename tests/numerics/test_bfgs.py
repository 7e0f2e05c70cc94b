import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from gpflow_mogp.numerics.bfgs import minimize_batch

SHIFTS = np.array([[0.0, 0.0, 0.0], [1.0, -2.0, 0.5], [-1.0, 0.3, 2.0]])
OPEN = np.tile([[-np.inf], [np.inf]], (3, 1, 3))


def valleys(points, members):
    moved = points - SHIFTS[members]
    return rosen(moved.T), np.array([rosen_der(row) for row in moved])


def test_each_problem_finds_its_minimum_whatever_the_others_do():
    minima = minimize_batch(valleys, np.zeros((3, 3)), OPEN, 500)
    assert minima.converged.all()
    assert_allclose(minima.points, 1 + SHIFTS, atol=1e-2)
    alone = minimize_batch(valleys, np.zeros((1, 3)), OPEN[:1], 500)
    assert_array_equal(alone.points[0], minima.points[0])
    assert not minimize_batch(valleys, np.zeros((3, 3)), OPEN, 2).converged.any()


def test_walls_stop_a_descent_and_failures_are_backed_away_from():
    def slope(points, members):
        heights = points[:, 0]
        return np.where(heights < cliffs[members], np.nan, heights), np.ones_like(points)

    cliffs = np.array([-np.inf, -1.0, 5.0])
    minima = minimize_batch(slope, np.zeros((3, 1)), np.tile([[-3.0], [3.0]], (3, 1, 1)), 500)
    assert_allclose(minima.losses, [-3.05, -1.0, np.inf], atol=1e-2)
