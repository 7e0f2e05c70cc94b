"""The exact posterior mean on a grid with gaps, by conjugate gradients."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from ..._types import Array
from ...numerics.conjugate_gradients import conjugate_gradients
from ...numerics.triangular import adjoint
from .gaps import Autoregression, padded_length
from .spectra import Stationary, Toeplitz, smoothed_spectrum

# Between grid points the mean is exact at this many offsets, and a polynomial through them.
_NODES = (1 - np.cos(np.pi * (np.arange(12) + 0.5) / 12)) / 2


def typical_noise(noise: Array) -> Array:
    """Return each output's median of `noise [T, P]`, which is infinite in the gaps."""
    seen = [column[np.isfinite(column)] for column in noise.T]
    return np.array([np.median(column) if len(column) else 1.0 for column in seen])


class PosteriorMean:
    """The mean given `values [T, P]` with variances `noise [T, P]`, infinite where missing."""

    def __init__(self, covariance: Stationary, values: Array, noise: Array, max_iter: int) -> None:
        self._covariance, rows = covariance, len(values)
        seen, usual = np.isfinite(noise), typical_noise(noise)
        noise, values = np.where(seen, noise, 0.0), np.where(seen, values, 0.0)
        missing = np.pad(~seen, [(0, padded_length(rows) - rows), (0, 0)], constant_values=True)
        gaps, toeplitz = Autoregression(covariance, usual, missing), Toeplitz(covariance, rows)
        spectrum = smoothed_spectrum(covariance, usual, len(missing))
        inverse = np.linalg.inv(spectrum.matrices)
        precision = spectrum.holding((inverse + adjoint(inverse)) / 2)
        # A value far noisier than is usual acts on its own noise, and hardly on its neighbours.
        alone = spectrum.length / 2 / np.einsum("b,bii->i", np.diff(spectrum.edges), inverse).real
        damping = np.sqrt(alone / (alone + np.maximum(noise - usual, 0)))

        def precondition(residual: Array) -> Array:
            filled = gaps.fill(damping * residual)
            result = damping * gaps.fill_transposed(precision(filled))[:rows]
            return np.asarray(result + (1 - damping**2) * residual / np.maximum(noise, usual))

        solution = conjugate_gradients(
            lambda weights: (toeplitz(weights) + noise * weights) * seen,
            precondition,
            values,
            # This is a sum of squares in deviations; more values spread the same sum thinner.
            float(np.clip(1e-5 * (seen.sum() / 5000) ** 2, 1e-5, 1e-6 * noise.size + 1e-5)),
            max_iter,
        )
        self.iterations, self.converged = solution.iterations, solution.converged
        self.weights, fitted = solution.x, toeplitz(solution.x)
        # What is left is slow and smooth, so carrying it across the gaps removes most of the error.
        left = (values - fitted - noise * solution.x) * seen
        self._correction = gaps.fill(damping * left)[:rows]
        self._tables = {0.0: fitted}

    def __call__(self, position: Array, output: Array) -> Array:
        """Return the mean at any positions, in steps from the first row."""
        rows = len(self.weights)
        row = np.floor(position).astype(np.int64)
        offset, (page, place) = np.round(position - row, 9), np.divmod(row, rows)
        before, after = (self._correction[np.clip(r, 0, rows - 1), output] for r in (row, row + 1))
        mean = before + offset * (after - before)
        for number in np.unique(page):
            for on_grid in (True, False):
                own = np.flatnonzero((page == number) & ((offset == 0) == on_grid))
                mean[own] += self._between(number * rows, place[own], offset[own], output[own])
        return np.asarray(mean)

    def _between(self, shift: int, row: Array, offset: Array, output: Array) -> Array:
        nodes = np.unique(offset)
        if len(nodes) <= len(_NODES):
            weights = offset[:, None] == nodes
        else:
            nodes, weights = _NODES, BarycentricInterpolator(_NODES, np.eye(len(_NODES)))(offset)
        mean = np.zeros(len(row))
        for node, weight in zip(nodes, weights.T, strict=True):
            mean += weight * self._table(shift + node)[row, output]
        return mean

    def _table(self, shift: float) -> Array:
        if shift not in self._tables:
            if len(self._tables) > 2 * len(_NODES):
                self._tables = {0.0: self._tables[0.0]}
            self._tables[shift] = Toeplitz(self._covariance, len(self.weights), shift)(self.weights)
        return self._tables[shift]
