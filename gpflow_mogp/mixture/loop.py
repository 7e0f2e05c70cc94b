"""Lowers the loss of any mixture under any engine, in a few dozen steps whatever its size.

With the gradient by a matrix written as `(M - R) / 2`, the plain step solves `B M B = B₀ R B₀`,
which keeps it positive definite and lowers the loss (Zhou, Hu, Zhou and Lange 2019, MM Algorithms
for Variance Components Models). The loop goes further than that, with momentum, and returns to the
plain step wherever the loss rises. Lengthscales follow the signs of their gradients (Riedmiller and
Braun 1993).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..numerics.triangular import adjoint, diagonal
from .model import Engine, Mixture, Statistics
from .prior import Prior

# A step that gains this has moved each parameter by under a tenth of its standard error.
_GAIN_PER_PARAMETER, _GAIN_PER_VALUE = 0.004, 2e-4
_OVERSHOOT, _MOMENTUM = 1.5, 0.6
_STEPS_PER_REFRESH = 5  # an approximation is not worth fitting closely before it is built anew
MAX_STEPS = 300
_LONGEST_STEP = 3.0  # in log variance
_FIRST_SHAPE_STEP = 0.25  # in log lengthscale, and half that in shear
_WIDEST_MOVE = np.log(1000.0)  # of a lengthscale from its start


class Descent(NamedTuple):
    """Where the loop ended."""

    mixture: Mixture
    losses: Array
    """The negative log likelihood and prior, at the start and after each step that was kept."""
    penalty: float
    """The prior's part in the last."""
    converged: bool


class _Point(NamedTuple):
    mixture: Mixture
    roots: Array
    """Factors of the matrices. Steps are taken where those are the identity, and so add up."""


def descend(
    mixture: Mixture,
    prior: Prior,
    engine: Engine,
    max_steps: int | None = None,
    slack: float = 1.0,
    warm: bool = False,
    report: Callable[[], None] = lambda: None,
) -> Descent:
    """Step until two in a row gain less than a tolerance, on an engine that is up to date.

    :param slack: a factor on that tolerance.
    :param warm: whether the mixture is nearly fitted, so that lengthscales should start gently.
    """
    (G, Q, P, _), steps = mixture.matrices.shape, _Steps(prior, warm)
    free, values = G * P * min(Q * (P + 1) / 2, prior.rows), G * P * prior.rows
    tolerance = slack * max(_GAIN_PER_PARAMETER * free, min(_GAIN_PER_VALUE * values, 1.0))
    point = best = _Point(mixture, np.linalg.cholesky(mixture.matrices[:, :-1]))
    losses: list[float] = []
    since, plain, converged = 0, True, False
    for turn in range((max_steps or MAX_STEPS) + 1):
        likelihood = engine.statistics(point.mixture)
        total = likelihood.plus(prior.statistics(point.mixture, likelihood))
        report()
        plain = not (plain or total.loss.sum() < losses[-1] + tolerance)
        if not plain:  # a plain step is always kept, and any other unless it went too far
            best, found = point._replace(mixture=replace(point.mixture, means=total.means)), total
            losses.append(float(total.loss.sum()))
            penalty = losses[-1] - float(likelihood.loss.sum())
        if not np.isfinite(losses[-1]):
            raise np.linalg.LinAlgError("The likelihood is not finite. Check y_std and the inputs.")
        settled = len(losses) - since > 2 and losses[-3] - losses[-1] < 2 * tolerance
        if (settled or turn % _STEPS_PER_REFRESH == _STEPS_PER_REFRESH - 1) and engine.refresh(
            best.mixture
        ):
            point, since, plain = best, len(losses), True
        elif converged := settled:
            break
        else:
            point = steps.take(best, found, plain)
    return Descent(best.mixture, np.array(losses), penalty, converged)


class _Steps:
    """Takes steps, and remembers their directions."""

    def __init__(self, prior: Prior, warm: bool) -> None:
        self._prior, (G, Q, D) = prior, prior.start.lengthscales.shape
        self._last = np.zeros_like(prior.start.matrices[:, :-1])
        # Log lengthscales lie on the diagonals, and shears below.
        self._sizes = _FIRST_SHAPE_STEP * (1 + np.eye(D)) / 2 * np.ones((G, Q, 1, 1))
        self._sizes[:, [0, -1]] = 0.0
        self._longest, self._signs = 2.5 * self._sizes, 0 * self._sizes
        self._sizes /= 4 if warm else 1

    def take(self, point: _Point, found: Statistics, plain: bool) -> _Point:
        """Return the next point."""
        (mixture, roots), start = point, self._prior.start
        halves, real = found.matrices[:, :, :-1].copy(), ~mixture.frequencies[:-1].any(axis=1)
        halves[:, :, real] = halves[:, :, real].real
        halves, identity = adjoint(roots) @ halves @ roots, np.eye(roots.shape[-1])
        step, by_size = _plain_step(*halves), diagonal(halves).sum(axis=-1)
        # The pull to the common correlation follows a matrix's size, and so should not slow that.
        unpulled = np.maximum(by_size - self._prior.draws * len(identity), 1e-9)
        logs = np.diff(np.log([unpulled, np.maximum(by_size, 1e-9)]), axis=1)[:, 0]
        growth = logs[0].clip(-2, 2) - logs[1]
        if not plain:
            downhill = np.einsum("gqij,gqji->gq", halves[1] - halves[0], self._last).real > 0
            step = _OVERSHOOT * step + growth[..., None, None] * identity
            step += _MOMENTUM * downhill[..., None, None] * self._last
        self._last = step = _apply(step, lambda logs: logs.clip(-_LONGEST_STEP, _LONGEST_STEP))
        roots = roots @ _apply(step, lambda logs: np.exp(logs / 2))
        if mixture.learns_shapes:
            self._sizes /= 1 + plain
            mixture, growth = self._move_shapes(
                mixture, found, unpulled[0], by_size[0] - by_size[1]
            )
            roots *= np.exp(growth / 2)[..., None, None]
        roots[:, real] = roots[:, real].real
        matrices = np.concatenate([roots @ adjoint(roots), mixture.matrices[:, -1:]], axis=1)
        matrices[:, :-1] += (1e-9 * diagonal(matrices[:, :-1])[..., None] + 1e-14) * identity
        ratio = np.clip((found.noise[1] + 1e-9) / (np.maximum(found.noise[0], 0) + 1e-9), 0.1, 10)
        noise = start.least_noise + (mixture.noise - start.least_noise) * ratio ** (1 - plain / 2)
        return _Point(replace(mixture, matrices=matrices, noise=noise), roots)

    def _move_shapes(
        self, mixture: Mixture, found: Statistics, draws: Array, by_size: Array
    ) -> tuple[Mixture, Array]:
        """Move lengthscales and shears, and return the growth `[G, Q-1]` that log variances need.

        Data fix a shape's power at short range far better than its variance or its lengthscale,
        so each lengthscale moves along that ridge.
        """
        ridge = np.clip(-found.log_lengthscales[0, :, :-1] / draws[..., None], 0, 5)
        by_scale, identity = np.subtract(*found.log_lengthscales), np.eye(ridge.shape[-1])
        by_scale[:, :-1] += ridge * by_size[..., None]
        gradient = by_scale[..., None] * identity + np.subtract(*found.shears)
        signs = np.sign(gradient.sum(axis=0) if self._prior.tied else gradient)
        agreement = signs * self._signs
        factor = np.select([agreement > 0, agreement < 0], [1.25, 0.5], 1.0)
        self._sizes = np.minimum(self._sizes * factor, self._longest)
        self._signs = np.where(agreement < 0, 0.0, signs)
        step, start = -self._signs * self._sizes, self._prior.start.lengthscales
        moved = np.log(mixture.lengthscales / start)
        change = np.clip(moved + diagonal(step), -_WIDEST_MOVE, _WIDEST_MOVE) - moved
        shears = (
            None
            if mixture.shears is None
            else np.sinh(np.arcsinh(mixture.shears) + np.tril(step, -1))
        )
        mixture = replace(mixture, lengthscales=start * np.exp(moved + change), shears=shears)
        return mixture, np.sum(ridge * change[:, :-1], axis=-1)


def _apply(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Return a function of Hermitian matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * function(values)[..., None, :]) @ adjoint(vectors))


def _plain_step(trace: Array, fit: Array) -> Array:
    """Return the logarithm of the B that solves `B trace B = fit`."""
    # Given neighbours, the fit term need not be positive; its negative part changes sides.
    shift = _apply(fit, lambda values: np.maximum(-values, 0) + 1e-9 * (1 + abs(values).max()))
    root = _apply(trace + shift, lambda values: np.sqrt(np.maximum(values, 1e-9)))
    middle = _apply(root @ (fit + shift) @ root, lambda values: np.sqrt(np.maximum(values, 0)))
    inverse = np.linalg.inv(root)
    return _apply(inverse @ middle @ inverse, lambda values: np.log(np.maximum(values, 1e-9)))
