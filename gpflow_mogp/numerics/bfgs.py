"""BFGS on many small problems at once. Each takes its own steps and stops by itself.

SciPy's optimiser takes one problem at a time, and so pays NumPy's overhead for each. What that
would cost is measured by `python -m benchmarks.pairwise.forms`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array

# Maps points [B, size] and the members [B] they belong to, to losses and gradients.
Objective = Callable[[Array, Array], tuple[Array, Array]]

_TOLERANCE = 1e-4
_LONGEST_STEP = 1.0
_SHORTEST_STEP = 1e-7
_WALL_STIFFNESS = 10.0


class Minima(NamedTuple):
    """Where each problem ended; a loss is infinite if it was not finite at the start."""

    points: Array  # [B, size]
    losses: Array  # [B]
    converged: Array  # [B]
    inverse_hessians: Array  # [B, size, size]

    def take(self, members: Array) -> "Minima":
        """Return some of the problems."""
        return Minima(*(array[members] for array in self))


def minimize_batch(
    objective: Objective,
    starts: Array,
    limits: Array,
    max_iter: int,
    inverse_hessians: Array | None = None,
) -> Minima:
    """Minimise each problem from its start, by damped BFGS with backtracking.

    :param limits: `[B, 2, size]`; below the first and above the second rises a quadratic wall.
    :param inverse_hessians: those of nearby problems, for a warm start.
    """

    def walled(points: Array, members: Array) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            plain, gradients = objective(points, members)
        plain = np.where(np.isfinite(plain) & np.isfinite(gradients).all(axis=1), plain, np.inf)
        excess = points - np.clip(points, limits[members, 0], limits[members, 1])
        wall = _WALL_STIFFNESS * _dot(excess, excess)
        return plain, plain + wall, gradients + 2 * _WALL_STIFFNESS * excess

    count, size = starts.shape
    points = np.clip(starts, limits[:, 0], limits[:, 1])
    inverses = np.tile(0.1 * np.eye(size), (count, 1, 1))
    if inverse_hessians is not None:
        inverses = inverse_hessians.copy()
    plain, losses, gradients = walled(points, np.arange(count))
    step_size, (iterations, small_gains) = np.ones(count), np.zeros((2, count), int)
    active, converged = np.flatnonzero(np.isfinite(losses)), np.zeros(count, bool)
    while len(active):
        newton = -np.einsum("bij,bj->bi", inverses[active], gradients[active])
        lengths = step_size[active] / np.maximum(np.abs(newton).max(axis=1) / _LONGEST_STEP, 1.0)
        steps = lengths[:, None] * newton
        promised = -_dot(steps, gradients[active])
        new_plain, new_losses, new_gradients = walled(points[active] + steps, active)
        gains = losses[active] - new_losses
        good = (gains >= 1e-4 * promised) & (promised > 0)
        moved = active[good]
        expected = -lengths[good, None] * gradients[moved]
        changes = new_gradients[good] - gradients[moved]
        inverses[moved] = _updated(inverses[moved], steps[good], changes, expected)
        points[moved] += steps[good]
        plain[moved], losses[moved] = new_plain[good], new_losses[good]
        gradients[moved] = new_gradients[good]
        iterations[moved] += 1
        small_gains[moved] = np.where(gains[good] < _TOLERANCE, small_gains[moved] + 1, 0)
        step_size[active] = np.where(good, 1.0, 0.25 * step_size[active])
        # One small gain can be a stall on the way; a step that cannot shrink has met rounding.
        converged[active] = (small_gains[active] >= 3) | (step_size[active] < _SHORTEST_STEP)
        active = active[~converged[active] & (iterations[active] < max_iter)]
    return Minima(points, plain, converged, inverses)


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("bi,bi->b", a, b))


def _updated(inverses: Array, steps: Array, changes: Array, expected: Array) -> Array:
    """Apply the BFGS update, with Powell's damping to keep it positive definite.

    :param expected: the change of gradient that the current Hessian predicted.
    """
    seen, predicted = _dot(steps, changes), _dot(steps, expected)
    trust = 0.8 * predicted / np.maximum(predicted - seen, 0.8 * predicted)
    changes = expected + trust[:, None] * (changes - expected)
    scaled = steps / _dot(steps, changes)[:, None]
    image = np.einsum("bij,bj->bi", inverses, changes)
    half = 0.5 * (steps + _dot(changes, image)[:, None] * scaled) - image
    update = half[:, :, None] * scaled[:, None, :]
    return np.asarray(inverses + update + update.transpose(0, 2, 1))
