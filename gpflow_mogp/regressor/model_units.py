"""The model's rows for some cells, and what its answers at those rows mean in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy.stats import norm

from .._checks import as_floats, check_positive
from .._parameters import Values
from .._types import Array
from .fitted import Fitted
from .scaling import Scaling


@dataclass(frozen=True)
class ModelQuery:
    """N cells, at inputs `x [N, D]` of outputs `output [N]`, and the model's M rows for them."""

    fitted: Fitted
    x: Array
    output: Array

    @property
    def scaling(self) -> Scaling:
        """That of the fit."""
        return self.fitted.scaling

    def _with_drivers(self, found: Array, ask: Callable[[Array, Array], Array]) -> Array:
        """Return values `[N, ...]` with the fit's answers for drivers, which the model lacks."""
        if (own := self.fitted.given_outputs[self.output]).any():
            found.T[..., own] = ask(self.x[own], self.output[own]).T
        return found

    @property
    def rows(self) -> Array:
        """`[M, D+1]`: a row for each cell, and then one more for the cosine of each direction."""
        self.fitted.check_known(self.x[~self.fitted.given_outputs[self.output]])
        return self.scaling.asked_rows(self.x, self.output)

    def user_values(self, values: Values) -> Array:
        """Turn values `[M]` or `[..., M, 1]` at the rows into `[N, ...]` in the user's units."""
        joined = self.scaling.joined(self.output, self._by_row(values, "values"))
        joined[self._unmodelled] = 0.0
        return self._with_drivers(self.scaling.user_values(self.output, joined), self.fitted.median)

    def user_moments(self, mean: Values, variance: Values) -> Array:
        """Turn moments at the rows into the user's median and deviation, `[N, 2]`."""
        found = self.scaling.user_moments(self.output, *self._cell_moments(mean, variance))
        return self._with_drivers(
            np.column_stack(found),
            lambda *at: np.column_stack(self.fitted.median_and_deviation(*at)),
        )

    def _cell_moments(self, mean: Values, variance: Values) -> tuple[Array, Array]:
        """Turn moments at the rows into a mean and deviation `[N]`, still in the model's units."""
        mean = self._by_row(mean, "mean", batched=False)
        variance = self._by_row(variance, "variance", batched=False)
        check_positive(variance, "variance", allow_zero=True)
        centre = self.scaling.joined(self.output, mean)
        deviation = self.scaling.joined_deviation(self.output, mean, np.sqrt(variance))
        centre[self._unmodelled], deviation[self._unmodelled] = 0.0, 1.0
        return centre, deviation

    def interval(self, mean: Values, variance: Values, level: float) -> Array:
        """Turn moments at the rows into the ends `[N, 2]` of central intervals, for the user."""
        centre, deviation = self._cell_moments(mean, variance)
        offsets = np.outer(deviation, norm.interval(level))
        found, tails = (
            self.scaling.user_quantiles(self.output, centre, offsets),
            [0.5 - level / 2, 0.5 + level / 2],
        )
        return self._with_drivers(found, lambda x, output: self.fitted.quantiles(x, output, tails))

    @property
    def _unmodelled(self) -> Array:
        """The cells of empty or constant outputs, for which the model has only its prior."""
        return np.asarray(~self.scaling.varies[self.output])

    def _by_row(self, values: Values, name: str, *, batched: bool = True) -> Array:
        """Return checked values as `[M, ...]`, with GPflow's leading axes last."""
        if tf.is_symbolic_tensor(values):
            raise TypeError(
                f"{name} is a tensor that is being traced, but units are converted in NumPy. "
                "Return it from the tf.function, and convert the result."
            )
        array, count = as_floats(values, name), len(self.rows)
        column = array[:, None] if array.ndim == 1 else array
        if column.shape[-2:] != (count, 1) or (column.ndim > 2 and not batched):
            other = f", or [S, {count}, 1] for draws" if batched else ", as from full_cov=False"
            raise ValueError(
                f"to_model_rows gives {count} rows for this X, so {name} must have shape "
                f"[{count}] or [{count}, 1]{other}, but has shape {list(array.shape)}. Pass the "
                "X that made the rows, and the model's answer for all of them."
            )
        return np.moveaxis(column[..., 0], -1, 0)
