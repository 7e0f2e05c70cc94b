"""Regression on one input that lies on a regular grid."""

import warnings

import gpflow
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from .._checks import as_count, as_shaped, check_positive
from .._tracing import skips_autograph
from .._types import Array, ConvergenceWarning
from ..numerics.family import Values
from ..numerics.fourier.posterior import FourierPosterior
from ..numerics.grid import Grid, find_grid, islands
from ..numerics.memory import check_fits
from ..solvers.stationary import independent_groups, is_stationary, row_variance
from ..solvers.whittle import WhittleSolver
from .engine import EngineRegression, Posterior
from .memo import Memo

_OFF_GRID = 1e-3  # in steps
_MOST_ROWS_PER_SEEN = 100
_OTHERWISE = "Use MOGPR or SparseMOGPR, which take any inputs and kernel."


class FourierMOGPR(EngineRegression):
    """Regression on a regular grid with any gaps, in time that is nearly linear in its length.

    Means are exact. Variances and joint draws come from a window of nearby values, so they can be
    a few percent too wide. The loss is a debiased Whittle likelihood: a plain, differentiable
    function of the parameters that any GPflow loop can minimise. Its minimum estimates the same
    parameters as the exact likelihood's, but its value cannot be compared with another model's.

    Rows may come in any order and repeat. Stretches that are further apart than 5000 steps, and
    than the number of rows that have a value, are taken to be independent.

    :param data: `(X [N, 2], Y [N, 1])`, as from `mogp.stack`.
    :param kernel: any stationary kernel on stacked rows.
    :param step: the spacing of the grid; by default it is found from X.
    :param num_neighbors: the values in a window, at most 4000; by default from 730, by width.
    :param max_iter: of the solve for the mean, which warns if it has not converged by then.

    The other arguments are those of `MOGPR`.

    >>> import gpflow_mogp as mogp
    >>> x = np.arange(500.0)
    >>> data = mogp.stack(x, np.column_stack([np.sin(x / 9), np.cos(x / 9)]))
    >>> kernel = mogp.kernels.ICM(2, gpflow.kernels.Matern32(lengthscales=20.0))
    >>> model = FourierMOGPR(data, kernel, noise_variance=1e-4)
    >>> bool(abs(model.predict_f(mogp.at_output([99.5], 0))[0] - np.sin(99.5 / 9)) < 0.01)
    True
    """

    def __init__(
        self,
        data: tuple[ArrayLike, ArrayLike],
        kernel: gpflow.kernels.Kernel,
        *,
        mean_function: gpflow.functions.MeanFunction | None = None,
        noise_variance: ArrayLike = 1.0,
        known_variance: ArrayLike | None = None,
        noise_factors: ArrayLike | None = None,
        step: float | None = None,
        num_neighbors: int | None = None,
        max_iter: int = 2000,
    ) -> None:
        if step is not None:
            check_positive(as_shaped(step, "step", ()), "step")
        self.step, self.max_iter = step, as_count(max_iter, "max_iter")
        self.num_neighbors = num_neighbors and as_count(num_neighbors, "num_neighbors")
        self._solvers = Memo()
        super().__init__(data, kernel, mean_function, noise_variance, known_variance, noise_factors)

    def _accept(self, X: Array) -> None:
        if X.shape[1] != 2:
            raise ValueError(
                f"FourierMOGPR takes one input, but X has {X.shape[1] - 1}. {_OTHERWISE}"
            )
        times = X[:, 0].astype(np.float64)
        grid = self._find_grid(times, X[:, 1], float(np.finfo(X.dtype).eps))
        self._check_kernel(times, grid)
        self._grid = grid

    def _find_grid(self, times: Array, output: Array, precision: float) -> Grid:
        if self.step is None:
            grid = find_grid(times, output, jitter=0.05, strays=0, sparsity=_MOST_ROWS_PER_SEEN)
        else:
            grid = Grid(float(times.min()), float(self.step), 0.0)
        if grid is not None:
            offset = grid.offset(times).max()
            rounding = 4 * precision * np.abs(times).max() / grid.step
            if offset <= max(_OFF_GRID, min(rounding, 0.05)):
                return Grid(grid.origin, grid.step, max(2 * offset, min(rounding, 0.05), 1e-6))
        raise ValueError(
            "FourierMOGPR needs inputs on a regular grid that is not nearly empty, but those in X "
            "are not. Round them to one, as MOGPRegressor does for jitter and calendars. "
            + _OTHERWISE
        )

    def _check_kernel(self, times: Array, grid: Grid) -> None:
        if not is_stationary(self.kernel, times, grid.step):
            raise ValueError(
                "FourierMOGPR needs a stationary kernel, but this one changes along the input. Put "
                f"a trend in mean_function, or in a Matérn with a long lengthscale. {_OTHERWISE}"
            )

    def _settings(self) -> list[Array]:
        return [np.array([self.num_neighbors or 0, self.max_iter])]

    def _rows(self) -> Array:
        times = np.asarray(self.data[0], np.float64)[:, 0]
        return np.asarray(np.round(self._grid.position(times)), np.int64)

    def _check_size(self, widest: int, floats_per_entry: int) -> None:
        rows = sum(map(len, islands(np.unique(self._rows()))))
        check_fits(
            floats_per_entry * rows * widest**2,
            f"This kernel on {widest} outputs and {rows:,} rows",
            "Use MOGPRegressor's default kernel, which needs far less, or fewer outputs at a time.",
        )

    def _whittle_solvers(self) -> list[tuple[Array, WhittleSolver]]:
        self._check_size(self.num_outputs, 40)
        row, (X, Y), solvers = self._rows(), map(np.asarray, self.data), []
        for rows in islands(np.unique(row)):
            own = np.flatnonzero((row >= rows.start) & (row < rows.stop))
            cells = row[own] - rows.start, X[own, 1].astype(int), Y.ravel()[own]
            solvers.append((own, WhittleSolver(*cells, self.num_outputs, self._grid.step)))
        return solvers

    @skips_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the debiased Whittle log likelihood."""
        with tf.init_scope():
            solvers = self._solvers.get(self._whittle_solvers, self.data)
        output = tf.cast(self.data[0][:, 1], tf.int32)
        residual = self.residual()
        noise = self.row_noise() + tf.gather(row_variance(self.kernel), output)
        return tf.add_n(
            [
                solver.log_density(self.kernel, tf.gather(residual, own), tf.gather(noise, own))
                for own, solver in solvers
            ]
        )

    def _condition(self, values: Values, own: Array) -> Posterior:
        self._check_kernel(values.x[:, 0], self._grid)
        groups = independent_groups(self.kernel, self._grid.step)
        if not hasattr(self.kernel, "families"):
            self._check_size(self.num_outputs, 12)
        return FourierPosterior(
            groups, self._grid, values, self.num_neighbors, self.max_iter, _warn
        )


def _warn(iterations: int) -> None:
    warnings.warn(
        f"The solve for the mean did not converge in {iterations} iterations, so predictions may "
        "be off. Raise the model's max_iter, or its noise_variance.",
        ConvergenceWarning,
        stacklevel=5,
    )
