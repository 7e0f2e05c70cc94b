"""A trained model together with what it takes to speak the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from scipy.stats import norm

from .._types import Array
from ..models.engine import EngineRegression
from ..models.prediction import covariance_root
from ..tables.cells import Cells
from ..tables.schema import Schema
from ..tables.transforms import OutputScale
from ..training import TrainResult
from .conditioning import conditioned
from .on_grid import check_on_grid
from .scaling import Scaling, check_domain
from .selection import Candidate
from .validation import Validation


@dataclass(frozen=True)
class Fitted:
    """All that `MOGPRegressor.fit` finds. It is replaced whole, so a failure changes nothing."""

    schema: Schema
    scaling: Scaling
    cells: Cells
    """The observations, in the user's units."""
    model: Any
    kernel_name: str
    inference: str
    candidates: list[Candidate]
    train_result: TrainResult
    validation: Validation | None = None

    def read(self, X: Any, Y: Any, y_std: Any = None) -> Cells:
        """Return the checked cells of a table with the fitted columns."""
        cells = self.schema.read_cells(X, Y, y_std)
        check_domain(cells, [output.transform for output in self.scaling.outputs], self.schema)
        return cells

    def _spread(self, output: Array) -> Array:
        """Return the calibrated factor on the model's predictive deviation."""
        return np.ones(len(output)) if self.validation is None else self.validation.spread[output]

    def moments(self, x: Array, output: Array) -> tuple[Array, Array]:
        """Return the mean and deviation `[N]` of new observations, in the model's units."""
        mean, deviation = np.zeros(len(x)), np.ones(len(x))
        modelled = self.scaling.varies[output]
        if modelled.any():
            rows = self.scaling.rows(x[modelled], output[modelled])
            mean[modelled], variance = map(np.ravel, self.model.predict_y(rows))
            deviation[modelled] = np.sqrt(variance) * self._spread(output[modelled])
        return mean, deviation

    def to_user_units(self, output: Array, values: Array) -> Array:
        """Undo the scaling of values `[N, ...]`."""
        return self.scaling.per_output(OutputScale.inverse, output, values)

    def median(self, x: Array, output: Array) -> Array:
        """Return the prediction `[N]` in the user's units."""
        if not isinstance(self.model, EngineRegression):
            return self.to_user_units(output, self.moments(x, output)[0])
        mean, modelled = np.zeros(len(x)), self.scaling.varies[output]
        if modelled.any():
            rows = self.scaling.rows(x[modelled], output[modelled])
            mean[modelled] = self.model.predict_mean(rows)
        return self.to_user_units(output, mean)

    def quantiles(self, x: Array, output: Array, probabilities: Sequence[float]) -> Array:
        """Return quantiles `[N, len(probabilities)]` of new observations, in the user's units."""
        mean, deviation = self.moments(x, output)
        return self.to_user_units(
            output, mean[:, None] + np.outer(deviation, norm.ppf(probabilities))
        )

    def filled(self, cells: Cells) -> Array:
        """Return the values `[N]` of cells with their gaps filled, in the light of all of them."""
        values, gaps = cells.y.copy(), np.isnan(cells.y) & ~np.isnan(cells.x).any(axis=1)
        if gaps.any():
            values[gaps] = self.with_more(self.unseen(cells)).median(
                cells.x[gaps], cells.output[gaps]
            )
        return values

    def sample(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws `[N, count]` of new observations, in the user's units."""
        draws = rng.standard_normal((len(x), count))
        modelled, model = self.scaling.varies[output], self.model
        if modelled.any():
            rows, normal = self.scaling.rows(x[modelled], output[modelled]), draws[modelled]
            if isinstance(model, EngineRegression):
                noise = np.sqrt(model.likelihood.variance_at(rows)) * rng.standard_normal(
                    normal.shape
                )
                mean = model.predict_mean(rows)[:, None]
                deviations = model.draw_deviations(rows, normal, rng) + noise
            else:
                mean, covariance = map(np.asarray, model.predict_y(rows, full_cov=True))
                deviations = covariance_root(tf.constant(covariance[0])).numpy() @ normal
            draws[modelled] = mean + self._spread(output[modelled])[:, None] * deviations
        return self.to_user_units(output, draws)

    def with_more(self, new: Cells) -> "Fitted":
        """Return the fit conditioned on further observed cells, with the same parameters."""
        if not len(new):
            return self
        self._check_unmodelled(new.take(~self.scaling.varies[new.output]))
        if self.scaling.grid is not None:
            check_on_grid(self.scaling.grid, new, len(np.unique(self.cells.x)))
        cells = Cells.join([self.cells, new])
        return replace(
            self, cells=cells, model=conditioned(self.model, self.scaling.problem(cells))
        )

    def _check_unmodelled(self, new: Cells) -> None:
        for p in np.unique(new.output):
            known = self.cells.y[self.cells.output == p]
            if not len(known) or not np.allclose(new.y[new.output == p], known[0], 1e-12, 0):
                raise ValueError(
                    f"Output {self.schema.output_names[p]!r} was empty or constant in fit, so no "
                    "parameters were learned that could use its new values. Call fit again."
                )

    def unseen(self, cells: Cells) -> Cells:
        """Return the observed cells that are not among the training cells already."""
        new, old = cells.observed(), self.cells
        # Rounding lets values that went through a text file count as the same observation.
        keys = [
            pd.util.hash_pandas_object(pd.DataFrame(self._rough_rows(part)), index=False)
            for part in (new, old)
        ]
        return new.take(~keys[0].isin(keys[1]).to_numpy())

    def _rough_rows(self, cells: Cells) -> Array:
        values = self.scaling.per_output(OutputScale.forward, cells.output, cells.y).round(6)
        rows = self.scaling.rows(cells.x, cells.output).round(9)
        return np.asarray(np.column_stack([rows, values]) + 0.0)  # which makes -0.0 hash as 0.0
