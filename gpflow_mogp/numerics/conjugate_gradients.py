"""Preconditioned conjugate gradients on arrays of any shape."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array

Operator = Callable[[Array], Array]


class Solution(NamedTuple):
    """The last iterate, and how far it got."""

    x: Array
    iterations: int
    converged: bool


def conjugate_gradients(
    multiply: Operator, precondition: Operator, right: Array, tolerance: float, max_iter: int
) -> Solution:
    """Solve from zero, until the residual's squared norm under the preconditioner is small.

    SciPy's stops on the plain norm, which says little when a spectrum spans many decades.
    """
    x, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    size = _dot(residual, direction)
    for iteration in range(max_iter):
        if not size > tolerance:
            return Solution(x, iteration, bool(np.isfinite(size)))
        product = multiply(direction)
        curvature = _dot(direction, product)
        if not curvature > 0:
            return Solution(x, iteration, False)
        x += size / curvature * direction
        residual -= size / curvature * product
        step = precondition(residual)
        size, previous = _dot(residual, step), size
        direction = step + size / previous * direction
    return Solution(x, max_iter, bool(size <= tolerance))


def _dot(a: Array, b: Array) -> float:
    return float(np.dot(a.ravel(), b.ravel()))
