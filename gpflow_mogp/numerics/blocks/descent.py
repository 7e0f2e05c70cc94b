"""Improves several mixtures at once, in a few dozen steps whatever their number of parameters.

Matrices take the multiplicative step of variance components, and means that of least squares.
Lengthscales and frequencies follow the signs of their gradients (Riedmiller and Braun 1993).
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._types import Array
from ..variance_components import adjoint, common_correlation, improve
from ..workers import run_jobs
from .likelihood import BlockLikelihood, Mixtures, Statistics

LEAST_NOISE = 1e-7
# Deviations of the priors on a log lengthscale: about its start, and about the other inputs'.
_FROM_START, _BETWEEN_INPUTS = 2.0, 1.5
_LONGEST = 300.0
_PULL_TO_COMMON = 6.0


class _SignSteps:
    """Steps that grow while a gradient keeps its sign, and shrink when it turns."""

    def __init__(self, size: Array) -> None:
        self._size, self._longest, self._sign = size, 2.5 * size, np.zeros_like(size)

    def __call__(self, gradient: Array) -> Array:
        agreement = np.sign(gradient) * self._sign
        factor = np.select([agreement > 0, agreement < 0], [1.25, 0.5], 1.0)
        self._size = np.minimum(self._size * factor, self._longest)
        self._sign = np.where(agreement < 0, 0.0, np.sign(gradient))
        return np.asarray(-self._sign * self._size)


class Descent:
    """Steps on `mixtures`, in place.

    :param tuning: the first step `[Q, 1]` of each frequency; zero keeps it.
    :param shortest: the least lengthscales, which broadcast to `[G, Q, D]`.
    :param own_noise: whether to learn a noise beside the white shape, as repeated inputs need.
    :param tied: so many members in a row have their lengthscales and frequencies in common.
    :param prior: the imagined draws that shrink each matrix, as in `improve`.
    :param alike: whether to shrink, and harder, toward one correlation for all shapes instead.
    """

    def __init__(
        self,
        mixtures: Mixtures,
        tuning: Array,
        shortest: Array,
        own_noise: bool,
        tied: int,
        prior: float,
        alike: bool,
    ) -> None:
        self._tied, self._prior, self._alike = tied, prior, alike
        self.mixtures, self._shortest, self._own_noise = mixtures, shortest, own_noise
        self._start = np.log(mixtures.lengthscales)
        self._white = np.array([kind == "white" for kind in mixtures.kinds])
        ones = np.ones_like(self._start)
        self._scale_steps = _SignSteps(0.25 * ones * ~self._white[:, None])
        self._frequency_steps = _SignSteps(tuning * ones)
        self._shear_steps = _SignSteps(0.1 * ones[..., None] * ones[..., None, :])
        self.losses: list[Array] = []

    def run(
        self,
        parts: Sequence[BlockLikelihood],
        steps: int,
        settled: float,
        n_jobs: int | None,
        report: Callable[[], None],
    ) -> None:
        """Take up to so many steps on the sum of these likelihoods, while each gains enough."""
        work, begun = partial(_statistics, self.mixtures), len(self.losses)
        for step in range(steps):
            each = zip(*run_jobs(work, parts, n_jobs), strict=True)
            found = Statistics(*(np.sum(field, axis=0) for field in each))
            self.losses.append(found.loss)
            recent = np.array(self.losses[begun:][-4:])
            if len(recent) == 4 and np.ptp(recent, axis=0).mean() < 3 * settled:
                return
            self._step(found, bold=step % 3 < 2 and step < steps - 2)
            report()

    def _step(self, found: Statistics, *, bold: bool) -> None:
        mixtures = self.mixtures
        width = mixtures.noise.shape[1]
        precision = found.mean_precision + np.eye(width)
        pull = found.mean_pull - mixtures.means
        mixtures.means += np.linalg.solve(precision, pull[..., None])[..., 0]
        if self._own_noise:
            ratio = _ratio(*found.noise * mixtures.noise) ** (0.9 if bold else 0.5)
            mixtures.noise = np.maximum(mixtures.noise * ratio, LEAST_NOISE)
        by_size = np.einsum("sgqij,gqji->sgq", found.matrices, mixtures.matrices).real
        growth = self._step_shapes(found, by_size)
        mixtures.matrices = self._better_matrices(found, by_size, bold) * growth[..., None, None]

    def _step_shapes(self, found: Statistics, by_size: Array) -> Array:
        """Move lengthscales and frequencies, and return the factor `[G, Q]` that variances need.

        Data fix a shape's power at short range far better than its variance or its lengthscale,
        so each lengthscale moves along that ridge.
        """
        mixtures = self.mixtures
        ridge = np.clip(-found.log_lengthscales[0] / (by_size[0, ..., None] + 1e-9), 0, 5)
        gradient = np.subtract(*found.log_lengthscales) + ridge * np.subtract(*by_size)[..., None]
        gradient, logs = self._pooled(gradient), np.log(mixtures.lengthscales)
        moved = logs - self._start
        common = moved.mean(axis=-1, keepdims=True)
        gradient = gradient / 2 + common / _FROM_START**2 / moved.shape[-1]
        gradient += (moved - common) / _BETWEEN_INPUTS**2
        limits = np.minimum(np.log(self._shortest), self._start), np.log(_LONGEST)
        step = np.clip(logs + self._scale_steps(gradient), *limits) - logs
        mixtures.lengthscales = np.exp(logs + step)
        mixtures.frequencies += self._frequency_steps(self._pooled(np.subtract(*found.frequencies)))
        if mixtures.shears is not None:
            by_shear = self._pooled(np.subtract(*found.shears)) / 2
            mixtures.shears += self._shear_steps(by_shear + mixtures.shears)
        return np.asarray(np.exp(np.sum(ridge * step, axis=-1)))

    def _pooled(self, gradient: Array) -> Array:
        return np.asarray(self._tied * mean_of_runs(gradient, self._tied))

    def _better_matrices(self, found: Statistics, by_size: Array, bold: bool) -> Array:
        matrices, (expected, seen) = self.mixtures.matrices, found.matrices
        width = matrices.shape[-1]
        draws = np.maximum(by_size[0], 0) / width
        size = _ratio(*by_size)[..., None, None] ** (0.9 if bold else 0.5)
        if width == 1:
            return np.asarray(np.maximum(matrices.real * size, 1e-12))
        # Given neighbours, what is seen need not be positive; its negative part changes sides.
        root = np.linalg.cholesky(matrices)
        values, vectors = np.linalg.eigh(adjoint(root) @ seen @ root)
        vectors = np.linalg.solve(adjoint(root), vectors)
        negative = (vectors * np.maximum(-values, 0)[..., None, :]) @ adjoint(vectors)
        prior, common = self._prior, None
        if self._alike:
            common = common_correlation(matrices, draws * ~self._white, prior)
            common = np.where(self._white[:, None, None], np.eye(width), common)
            prior *= _PULL_TO_COMMON
        better = improve(matrices, expected + negative, seen + negative, prior, common, bold=bold)
        # The prior follows the matrix's size, and so slows that down; this makes up for it.
        better *= size ** (prior / (prior + draws[..., None, None]))
        better += 1e-11 * np.eye(width)
        waving = self.mixtures.frequencies.any(axis=-1)[..., None, None]
        return np.where(waving, better, better.real)


def mean_of_runs(values: Array, length: int) -> Array:
    """Replace each run of so many rows by its mean."""
    return np.repeat(values.reshape(-1, length, *values.shape[1:]).mean(axis=1), length, axis=0)


def _statistics(mixtures: Mixtures, part: BlockLikelihood) -> Statistics:
    return part.statistics(mixtures)


def _ratio(expected: Array, seen: Array) -> Array:
    return np.asarray(np.clip((seen + 1e-9) / (np.maximum(expected, 0) + 1e-9), 0.15, 6.0))
