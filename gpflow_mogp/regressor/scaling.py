"""Carries cells between the user's units and the standardised units of the model."""

from collections.abc import Callable
from dataclasses import dataclass

import gpflow
import numpy as np

from .._types import Array
from ..numerics.family import Values
from ..numerics.grid import Grid
from ..tables.cells import Cells
from ..tables.columns import refuse_cells
from ..tables.schema import Schema
from ..tables.transforms import OutputScale

# Standardised values are rounded to this grid, so that a change of units changes no bit of them.
_GRID = 2.0**-36
_SHORT_OUTPUT = 20


@dataclass(frozen=True)
class Problem:
    """Stacked, standardised training data."""

    X: Array
    Y: Array
    known_variance: Array | None
    num_outputs: int
    step: float = np.nan
    """Of the grid that the inputs lie on, if they do."""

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


def check_domain(cells: Cells, transforms: list[str | None], schema: Schema) -> None:
    """Refuse values that their transform is not defined for; `cells` must include the gaps."""
    for p in np.flatnonzero([transform == "log" for transform in transforms]):
        y = cells.y[cells.output == p]
        rule = "A log needs positive values: use output_transform='yeo-johnson' for this output."
        refuse_cells(y <= 0, y, f"Column {schema.output_names[p]!r} of Y", rule)


@dataclass(frozen=True)
class Scaling:
    """The standardisation of every input and output."""

    input_centre: Array
    input_scale: Array
    outputs: list[OutputScale]
    grid: Grid | None = None
    """For the Fourier engine: times that are near it are moved onto it."""

    @classmethod
    def of(cls, cells: Cells, transforms: list[str | None], grid: Grid | None = None) -> "Scaling":
        """Return the scaling of observed cells."""
        outputs = [OutputScale.of(cells.y[cells.output == p], k) for p, k in enumerate(transforms)]
        centre = cells.x.mean(axis=0)
        constant = np.where(centre != 0, np.abs(centre), 1.0)
        scale = np.where(np.ptp(cells.x, axis=0) > 0, cells.x.std(axis=0), constant)
        return cls(centre, scale, outputs, grid)

    @property
    def varies(self) -> Array:
        """Which outputs are modelled; the others are empty or constant."""
        return np.array([output.varies for output in self.outputs])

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

    def problem(self, cells: Cells) -> Problem:
        """Return what the model sees of observed cells."""
        # Nothing can be learned from a constant, whose likelihood has no maximum.
        cells = cells.take(self.varies[cells.output]) if self.varies.any() else cells
        y = self.per_output(OutputScale.forward, cells.output, cells.y)
        known = None
        if cells.y_std.any():
            slope = self.per_output(OutputScale.slope, cells.output, cells.y)
            known = _snap(cells.y_std * slope) ** 2
        Y = _snap(y)[:, None].astype(gpflow.default_float())
        X = self.rows(cells.x, cells.output, observed=True)
        return Problem(X, Y, known, len(self.outputs), self.step)

    def per_output(self, method: Callable[..., Array], output: Array, *values: Array) -> Array:
        """Apply a method of `OutputScale` to arrays `[N, ...]`, each row by its own output's."""
        result = np.empty(values[0].shape)
        order = np.argsort(output, kind="stable")
        numbers, starts = np.unique(output[order], return_index=True)
        for p, rows in zip(numbers, np.split(order, starts[1:]), strict=False):
            result[rows] = method(self.outputs[p], *(array[rows] for array in values))
        return result


def _snap(values: Array) -> Array:
    return np.asarray(np.round(values / _GRID) * _GRID)
