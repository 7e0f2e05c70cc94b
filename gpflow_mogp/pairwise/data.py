"""The observations of a `PairwiseGPR`, output by output."""

from collections.abc import Sequence

import gpflow
import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_floats, as_shaped, check_positive
from .._types import Array
from ..stacking import check_data
from .regression import Series, spread_subset


class PairwiseData:
    """Checked stacked rows, less the mean function, in which every output has a row.

    :param num_outputs: by default, as many as the index column names.
    """

    def __init__(
        self,
        data: Sequence[ArrayLike],
        known_variance: ArrayLike | None,
        mean_function: gpflow.functions.MeanFunction,
        num_outputs: int | None = None,
        input_dim: int | None = None,
    ) -> None:
        self.X, self.Y = check_data(data, num_outputs, input_dim, warn=False)
        self.known_variance = _check_known_variance(known_variance, len(self.X))
        self._x, index = self.X[:, :-1].astype(np.float64), self.X[:, -1].astype(int)
        present, counts = np.unique(index, return_counts=True)
        if len(present) < (num_outputs or present[-1] + 1):
            missing = np.setdiff1d(np.arange(len(present) + 1), present)[0]
            raise ValueError(
                f"Output {missing} has no observations, and the pairwise model standardises and "
                "fits each output on its own rows. Leave it out, and use add_output once it has."
            )
        self._residual = self.Y[:, 0].astype(np.float64) - mean_at(mean_function, self.X)
        # Folds interleave in this order, so the column with the most distinct values leads it.
        columns = sorted(self._x.T, key=lambda column: len(np.unique(column)))
        order = np.lexsort([self._residual, *columns, index])
        self._rows = np.split(order, np.cumsum(counts)[:-1])
        self.num_outputs, self.input_dim = len(present), self._x.shape[1]

    def centres_and_scales(self) -> tuple[Array, Array]:
        """Return each output's mean and standard deviation; for a constant one, its size or 1."""
        centres = np.array([self._residual[rows].mean() for rows in self._rows])
        scales = np.array([self._residual[rows].std() for rows in self._rows])
        scales = np.where(scales > 1e-14 * np.abs(centres), scales, np.abs(centres))
        return centres, np.where(scales > 0, scales, 1.0)

    def series(self, output: int, centre: float, scale: float, num_inducing: int | None) -> Series:
        """Return one standardised output, in an order that does not depend on that of the rows."""
        rows = self._rows[output]
        x = self._x[rows]
        known = np.zeros(len(rows)) if self.known_variance is None else self.known_variance[rows]
        basis = (
            x if num_inducing is None or len(x) <= num_inducing else spread_subset(x, num_inducing)
        )
        return Series(x, (self._residual[rows] - centre) / scale, known / scale**2, basis)


def mean_at(mean_function: gpflow.functions.MeanFunction, X: Array) -> Array:
    """Return the mean function `[N]` at stacked rows."""
    mean = np.asarray(mean_function(X), np.float64)
    if mean.shape != (len(X), 1) or not np.isfinite(mean).all():
        raise ValueError(
            f"The mean function must give finite values [N, 1], but gives shape {list(mean.shape)} "
            f"with {np.sum(~np.isfinite(mean))} that are not finite."
        )
    return mean[:, 0]


def _check_known_variance(values: ArrayLike | None, num_rows: int) -> Array | None:
    if values is None:
        return None
    array = as_shaped(
        np.squeeze(as_floats(values, "known_variance")), "known_variance", (num_rows,)
    )
    check_positive(array, "known_variance", allow_zero=True)
    return array
