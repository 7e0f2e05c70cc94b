"""Regression on one input that lies on a regular grid."""

import warnings

import gpflow
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from .._checks import as_count, as_shaped, check_positive
from .._tracing import skips_autograph
from .._types import Array, ConvergenceWarning
from .._warnings import user_level
from ..engines.fourier.posterior import FourierPosterior
from ..kernels.shape_mixture import is_default_kernel
from ..kernels.stock import is_shift_invariant
from ..numerics.family import Values
from ..numerics.grid import Grid, find_grid, islands
from ..numerics.memory import check_fits
from ..solvers.engine_conditional import Conditioned
from ..solvers.stationary import independent_groups, is_seen_to_change, row_variance
from ..solvers.whittle import WhittleSolver
from .engine import EngineRegression
from .memo import Memo
from .neighbors import AFFORDABLE_BLOCKS, NeighborMOGPR

_OFF_GRID = 1e-3  # in steps
_MOST_ROWS_PER_SEEN = 100
MAX_ITER = 2000
_OTHERWISE = "Use MOGPR or SparseMOGPR, which take any inputs and kernel."
_UNKNOWN_KERNEL = (
    "This kernel is not known to be stationary, so FourierMOGPR does as NeighborMOGPR does, which "
    "is slower. If it is stationary, derive it from gpflow.kernels.IsotropicStationary and give "
    "K_r, or from mogp.kernels.StackedKernel and have fast_forms return "
    "[Pointwise(stationary=True)]."
)


class FourierMOGPR(EngineRegression):
    """Regression on a regular grid with any gaps, in time that is nearly linear in its length.

    Means are exact. Variances and joint draws come from a window of nearby values, so they can be
    a few percent too wide. The loss is a debiased Whittle likelihood: a plain, differentiable
    function of the parameters that any GPflow loop can minimise. Its minimum estimates the same
    parameters as the exact likelihood's, but its value cannot be compared with another model's.

    Rows may come in any order and repeat. Stretches that are further apart than 5000 steps, and
    than the number of rows that have a value, are taken to be independent.

    :param data: `(X [N, 2], Y [N, 1])`, as from `mogp.stack`.
    :param kernel: a stationary kernel on stacked rows. One that does not say whether it is so gets
        a warning, and the loss and predictions of `NeighborMOGPR`.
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
        max_iter: int = MAX_ITER,
    ) -> None:
        if step is not None:
            check_positive(as_shaped(step, "step", ()), "step")
        self.step, self.max_iter = step, as_count(max_iter, "max_iter")
        self.num_neighbors = num_neighbors and as_count(num_neighbors, "num_neighbors")
        self._solvers, self._grids, self._stand_ins = Memo(), Memo(), Memo()
        super().__init__(data, kernel, mean_function, noise_variance, known_variance, noise_factors)
        self._check_kernel()

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle of an earlier release lacks these.
        self.__dict__.update({"_grids": Memo(), "_stand_ins": Memo(), **state})

    def _accept(self, X: Array) -> None:
        self._grid_of(X)

    def _grid_of(self, X: Array) -> Grid:
        if X.shape[1] != 2:
            raise ValueError(
                f"FourierMOGPR takes one input, but X has {X.shape[1] - 1}. {_OTHERWISE}"
            )

        def find() -> Grid:
            return self._find_grid(X[:, 0].astype(float), X[:, 1], float(np.finfo(X.dtype).eps))

        return self._grids.get(find, (), [X.copy(), np.array(self.step or 0)])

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

    def _check_kernel(self) -> None:
        X = self._layout()
        if not is_shift_invariant(self.kernel, X.shape[1]) and is_seen_to_change(
            self.kernel, X[:, 0].astype(float), self._grid_of(X).step
        ):
            raise ValueError(
                "FourierMOGPR needs a stationary kernel, but this one changes along the input. Put "
                f"a trend in mean_function, or in a Matérn with a long lengthscale. {_OTHERWISE}"
            )

    def _stand_in(self) -> NeighborMOGPR | None:
        """Return a model on the same parts for a kernel that is not known to be stationary."""
        if is_shift_invariant(self.kernel, self.count_inputs() + 1):
            return None

        def make() -> NeighborMOGPR:
            warnings.warn(_UNKNOWN_KERNEL, stacklevel=user_level())
            model = NeighborMOGPR(
                self.data,
                self.kernel,
                mean_function=self.mean_function,
                known_variance=self.known_variance,
                noise_factors=self.noise_factors,
                num_blocks=AFFORDABLE_BLOCKS,
            )
            model.likelihood = self.likelihood
            return model

        parts = *self.data, self.known_variance, self.noise_factors
        with tf.init_scope():
            return self._stand_ins.get(
                make, (*parts, self.kernel, self.mean_function, self.likelihood)
            )

    def _rows(self, X: Array) -> Array:
        return np.asarray(np.round(self._grid_of(X).position(X[:, 0].astype(float))), np.int64)

    def _check_size(self, X: Array, floats_per_entry: int) -> None:
        rows = sum(map(len, islands(np.unique(self._rows(X)))))
        check_fits(
            floats_per_entry * rows * self.num_outputs**2,
            f"This kernel on {self.num_outputs} outputs and {rows:,} rows",
            "Use MOGPRegressor's default kernel, which needs far less, or fewer outputs at a time.",
        )

    def _whittle_solvers(self) -> list[tuple[Array, WhittleSolver]]:
        X, Y = self._checked_data()
        self._check_size(X, 40)
        row, step, solvers = self._rows(X), self._grid_of(X).step, []
        for rows in islands(np.unique(row)):
            own = np.flatnonzero((row >= rows.start) & (row < rows.stop))
            cells = row[own] - rows.start, X[own, 1].astype(int), Y.ravel()[own]
            solvers.append((own, WhittleSolver(*cells, self.num_outputs, step)))
        return solvers

    @skips_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the debiased Whittle log likelihood."""
        if (stand_in := self._stand_in()) is not None:
            self._hold_data()
            return stand_in.log_marginal_likelihood()
        self._hold_layout()
        with tf.init_scope():
            values = [np.asarray(tf.convert_to_tensor(part)) for part in self.data]
            solvers = self._solvers.get(
                self._whittle_solvers, (), [*values, np.array(self.step or 0)]
            )
        output = tf.cast(self.data[0][:, 1], tf.int32)
        residual = self.residual()
        noise = self.row_noise() + tf.gather(row_variance(self.kernel), output)
        return tf.add_n(
            [
                solver.log_density(self.kernel, tf.gather(residual, own), tf.gather(noise, own))
                for own, solver in solvers
            ]
        )

    def _condition(self, kernel: gpflow.kernels.Kernel, values: Values) -> Conditioned:
        if (stand_in := self._stand_in()) is not None:
            return stand_in.conditioned()
        X = self._layout()
        if not is_default_kernel(kernel):
            self._check_size(X, 12)
        grid, own = self._grid_of(X), np.asarray(row_variance(kernel), np.float64)
        values = values._replace(noise=values.noise + own[values.output])
        groups = independent_groups(kernel, grid.step)
        posterior = FourierPosterior(
            groups, grid, values, self.num_neighbors, self.max_iter, warn_unsolved
        )
        return Conditioned(kernel, posterior, own)


def warn_unsolved(iterations: int) -> None:
    """Warn that the solve for the mean has stopped short."""
    warnings.warn(
        f"The solve for the mean did not converge in {iterations} iterations, so predictions may "
        "be off. Raise the model's max_iter or its noise_variance, or add "
        "mogp.rough_background to a smooth kernel; in the regressor, leave background=True.",
        ConvergenceWarning,
        stacklevel=5,
    )
