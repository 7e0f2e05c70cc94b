"""Carries cells between the user's units and the standardised units of the model."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import gpflow
import numpy as np

from .._types import Array
from ..numerics.family import Values
from ..numerics.grid import Grid, by_label
from ..tables.cells import Cells
from ..tables.columns import refuse_cells
from ..tables.schema import Schema
from ..tables.transforms import OutputScale

# Standardised values are rounded to this grid, so that a change of units changes no bit of them.
_GRID = 2.0**-36
_SHORT_OUTPUT = 20


def _unchanged(kept: Array) -> Array:
    return np.zeros((2, len(kept)))


@dataclass(frozen=True)
class Problem:
    """Stacked, standardised training data."""

    X: Array
    Y: Array
    known_variance: Array | None
    num_outputs: int
    step: float = np.nan
    """Of the grid that the inputs lie on, if they do."""
    offset: Array | float = 0.0
    """`[N]`, the responses to drivers, which Y is less."""
    without: Callable[[Array], Array] = _unchanged
    """Given a mask of rows, returns `[2, N]`: the offset's change if it had seen only those, and
    the variance that it would then add to each other row."""

    def __len__(self) -> int:
        return len(self.X)

    @property
    def data(self) -> tuple[Array, Array]:
        """The pair `(X, Y)`."""
        return self.X, self.Y

    @property
    def index(self) -> Array:
        """The output of each row."""
        return self.X[:, -1].astype(int)

    @property
    def input_dim(self) -> int:
        """The number of input columns."""
        return int(self.X.shape[1] - 1)

    @property
    def counts(self) -> Array:
        """The number of rows of each output that has any."""
        return np.unique(self.index, return_counts=True)[1]

    @property
    def is_short(self) -> bool:
        """Whether a typical output has too few rows to bear many parameters of its own."""
        return bool(np.median(self.counts) < _SHORT_OUTPUT)

    @property
    def values(self) -> Values:
        """The rows in float64, with their known variances as the noise."""
        known = np.zeros(len(self)) if self.known_variance is None else self.known_variance
        return Values(self.X[:, :-1].astype(float), self.index, self.Y[:, 0].astype(float), known)

    def take(self, rows: Array) -> "Problem":
        """Return the rows that a mask or an array of positions selects."""
        known = None if self.known_variance is None else self.known_variance[rows]
        return Problem(self.X[rows], self.Y[rows], known, self.num_outputs, self.step)


def check_domain(cells: Cells, transforms: Sequence[str | None], schema: Schema) -> None:
    """Refuse values that their transform is not defined for; `cells` must include the gaps."""
    for p in np.flatnonzero([transform in ("log", "sqrt") for transform in transforms]):
        y, is_log = cells.y[cells.output == p], transforms[p] == "log"
        rule = "A log needs positive values" if is_log else "A root needs values of zero or more"
        rule += ": use output_transform='auto' or 'yeo-johnson' for this output."
        refuse_cells(
            y <= 0 if is_log else y < 0, y, f"Column {schema.output_names[p]!r} of Y", rule
        )


@dataclass(frozen=True)
class Scaling:
    """The standardisation of every input and output.

    The model sees a direction as its sine, and has its cosine as one more output after all others.
    """

    input_centre: Array
    input_scale: Array
    outputs: list[OutputScale]
    grid: Grid | None = None
    """For the Fourier engine: times that are near it are moved onto it."""

    @classmethod
    def of(cls, cells: Cells, outputs: list[OutputScale]) -> "Scaling":
        """Return the scaling of observed cells."""
        centre = cells.x.mean(axis=0)
        constant = np.where(centre != 0, np.abs(centre), 1.0)
        scale = np.where(np.ptp(cells.x, axis=0) > 0, cells.x.std(axis=0), constant)
        return cls(centre, scale, outputs)

    @property
    def varies(self) -> Array:
        """Which outputs are modelled; the others are empty or constant."""
        return np.array([output.varies for output in self.outputs])

    @property
    def directions(self) -> Array:
        """Which outputs are angles."""
        return np.array([output.transform == "degrees" for output in self.outputs])

    @property
    def num_model_outputs(self) -> int:
        """The number of outputs, with each direction counted twice."""
        return len(self.outputs) + int(self.directions.sum())

    @property
    def bounds(self) -> Array:
        """`[P, 2]`, as the user gave them."""
        return np.array([output.bounds for output in self.outputs])

    @property
    def limits(self) -> Array:
        """`[P, 2]`, the bounds with those that the data imply."""
        return np.array([output.limits for output in self.outputs])

    def centred_on(self, grid: Grid | None) -> "Scaling":
        """Return the scaling with its centre on a grid, so that moving onto that shifts no time."""
        if grid is None:
            return self
        centre = grid.origin + grid.step * np.round(grid.position(self.input_centre))
        return replace(self, input_centre=centre)

    def user_inputs(self, x: Array) -> Array:
        """Undo the scaling of inputs `[N, D]`."""
        return np.asarray(self.input_centre + self.input_scale * x)

    def model_names(self, schema: Schema) -> list[Hashable]:
        """Return a name for each of the model's outputs."""
        cosines = [f"cos {schema.output_names[p]}" for p in np.flatnonzero(self.directions)]
        return [*schema.output_names, *cosines]

    def admitting(self, new: Cells) -> "Scaling":
        """Return the scaling without the implied bounds that these cells disprove."""
        negative = set(new.output[new.y < 0])
        outputs = [
            replace(output, stops_at_zero=False) if p in negative else output
            for p, output in enumerate(self.outputs)
        ]
        return replace(self, outputs=outputs)

    def _with_cosines(self, output: Array) -> tuple[Array, Array]:
        """Return the cell and the model's output of each row: all cells, and directions again."""
        turning = np.flatnonzero(self.directions[output])
        cosines = len(self.outputs) + np.cumsum(self.directions)[output[turning]] - 1
        return np.r_[: len(output), turning], np.r_[output, cosines]

    def asked_rows(self, x: Array, output: Array) -> Array:
        """Return the stacked rows at which to ask the model about some cells."""
        cell, output = self._with_cosines(output)
        return self.rows(x[cell], output)

    def places(self, x: Array, output: Array) -> tuple[Array, Array]:
        """Return the inputs and the outputs of `asked_rows`."""
        rows = self.asked_rows(x, output)
        return rows[:, :-1].astype(float), rows[:, -1].astype(int)

    def joined(self, output: Array, values: Array) -> Array:
        """Return the cells' values `[N, ...]`, given those at their `places`."""
        return self._join(OutputScale.join_direction, output, values)

    def joined_deviation(self, output: Array, mean: Array, deviation: Array) -> Array:
        """Return the cells' deviations `[N]`, given the moments at their `places`."""
        return self._join(OutputScale.direction_deviation, output, mean, deviation)

    def along_circle(self, cells: Cells) -> Array:
        """Return a factor on the spread of each of the model's outputs, from 1 to √2.

        The errors of a sine and its cosine lie along the circle. The model spreads them in all
        directions, so the more an angle turns, the more of them `joined` loses.
        """
        cell, output = self._with_cosines(cells.output)
        turn = np.radians(cells.y - np.array([own.centre for own in self.outputs])[cells.output])
        squares = np.where(self.directions[cells.output], np.sin(turn) ** 2, 0.0)[cell]
        sums, counts = (np.bincount(output, w, self.num_model_outputs) for w in (squares, None))
        share = sums / np.maximum(counts, 1)
        return np.asarray(1 / np.hypot(share, 1 - share))

    def _join(self, method: Callable[..., Array], output: Array, *arrays: Array) -> Array:
        found, turning = arrays[-1][: len(output)].copy(), np.flatnonzero(self.directions[output])
        parts = [part for array in arrays for part in (array[turning], array[len(output) :])]
        found[turning] = self.per_output(method, output[turning], *parts)
        return found

    def to_user(self, output: Array, values: Array) -> Array:
        """Undo the scaling of values `[N, ...]` of the model's outputs; cosines become NaN."""
        found, own = np.full(values.shape, np.nan), output < len(self.outputs)
        found[own] = self.per_output(OutputScale.inverse, output[own], values[own])
        return found

    def user_values(self, output: Array, values: Array) -> Array:
        """Return the cells' values `[N, ...]` in the user's units, directions on their circle."""
        unscaled = self.per_output(OutputScale.inverse, output, values)
        return self.per_output(OutputScale.wrap, output, unscaled)

    def user_moments(self, output: Array, mean: Array, deviation: Array) -> tuple[Array, Array]:
        """Return the median and deviation `[N]`, in the user's units, of the cells' Gaussians."""
        spread = self.per_output(OutputScale.deviation, output, mean, deviation)
        return self.user_values(output, mean), spread

    def user_quantiles(self, output: Array, mean: Array, offsets: Array) -> Array:
        """Return the quantiles at `offsets [N, Q]`; a direction's lie around its median."""
        turns = self.user_values(output, mean) - self.per_output(OutputScale.inverse, output, mean)
        standard = mean[:, None] + offsets
        return np.asarray(self.per_output(OutputScale.inverse, output, standard) + turns[:, None])

    def rows(self, x: Array, output: Array, *, observed: bool = False) -> Array:
        """Return the model's stacked rows; on a grid, `observed` ones go to its nearest time."""
        if self.grid is None:
            standard = _snap((x - self.input_centre) / self.input_scale)
        else:
            position = np.round(self.grid.position(x)) if observed else self.grid.position(x)
            standard = (position - np.round(self.grid.position(self.input_centre))) * self.step
        return np.column_stack([standard, output]).astype(gpflow.default_float())

    @property
    def step(self) -> float:
        """The step of the grid, in standardised units."""
        return np.nan if self.grid is None else float(self.grid.step / self.input_scale[0])

    def standardised(self, grid: Grid) -> Grid:
        """Return a grid of the user's times as the model would see them if they were not moved."""
        centre, scale = self.input_centre[0], self.input_scale[0]
        return Grid((grid.origin - centre) / scale, grid.step / scale, max(grid.tolerance, 1e-4))

    def problem(self, cells: Cells) -> Problem:
        """Return what the model sees of observed cells."""
        # Nothing can be learned from a constant, whose likelihood has no maximum.
        cells = cells.take(self.varies[cells.output]) if self.varies.any() else cells
        y = self.per_output(OutputScale.forward, cells.output, cells.y)
        bars = cells.y_std * self.per_output(OutputScale.slope, cells.output, cells.y)
        cell, output = self._with_cosines(cells.output)
        y, bars = y[cell], bars[cell]
        for p in np.flatnonzero(self.directions):
            own, scale = cells.output[cell] == p, self.outputs[p]
            y[own] = scale.split_direction(y[output == p]).ravel()
        known = _snap(bars) ** 2 if bars.any() else None
        Y = _snap(y)[:, None].astype(gpflow.default_float())
        X = self.rows(cells.x[cell], output, observed=True)
        return Problem(X, Y, known, self.num_model_outputs, self.step)

    def per_output(self, method: Callable[..., Array], output: Array, *values: Array) -> Array:
        """Apply a method of `OutputScale` to arrays `[N, ...]`, each row by its own output's."""
        result = np.empty(values[0].shape)
        for p, rows in by_label(output):
            result[rows] = method(self.outputs[p], *(array[rows] for array in values))
        return result


def _snap(values: Array) -> Array:
    return np.asarray(np.round(values / _GRID) * _GRID)
