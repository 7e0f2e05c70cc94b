"""The evidence for a spike, a step and a drift at every cell.

For a fault of the shape s it is `sᵀ K⁻¹ y`: what the other readings leave unexplained of it (de
Jong and Penzer 1998). For these shapes that is the weights, their sum from a row on, and the mean
of that over the drift's rows. A few stretches teach a model little about slow changes, so a drift
is also measured by a plain regression on the other outputs.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from ..engines.fourier.spectra import smoothed_spectrum
from ..numerics.conjugate_gradients import conjugate_gradients
from ..numerics.family import Family
from ..numerics.grid import distinct_inputs
from ..numerics.memory import check_fits
from ..numerics.triangular import diagonal

KINDS = ("spike", "step", "drift")
# The rows in which each shape reaches its size. Quicker drifts score as steps.
LENGTHS = np.array([0, 1, 64, 90, 128, 181, 256, 362])
KIND_OF = np.minimum(np.arange(len(LENGTHS)), 2)
_CIRCLE = 8192  # rows; the longest drift is a small part of it
_BEFORE, _AFTER = 200, 50  # rows beside a drift, whose levels are compared
_TRUST_IN_LEVEL = 10  # rows before it that count as much as the level in the fit
_RIDGE, _FILL_TOLERANCE, _FILL_STEPS = 1e-3, 1e-6, 50


@dataclass(frozen=True)
class Sheet:
    """Values in a table, with the rows of each unit together and in order of time."""

    x: Array  # [T, D], the time and any unit
    row: Array  # [N]
    output: Array  # [N]
    width: int

    @classmethod
    def of(cls, x: Array, output: Array, width: int) -> "Sheet":
        """Return the table of values at these inputs."""
        sites, row = distinct_inputs(x[:, ::-1])
        size = 8 * len(LENGTHS) * len(sites) * width
        check_fits(size, f"Checking {len(sites):,} rows", "Check fewer at a time.")
        return cls(sites[:, ::-1], row, output, width)

    @cached_property
    def ends(self) -> Array:
        """`[T]`, the row after the last of each row's unit."""
        unit = self.x[:, 1] if self.x.shape[1] > 1 else np.zeros(len(self.x))
        return np.searchsorted(unit, unit, "right")

    @cached_property
    def starts(self) -> Array:
        """`[T]`, the first row of each row's unit."""
        return np.searchsorted(self.ends, self.ends)

    def over(self, table: Array, first: int, stop: int) -> Array:
        """Return the sums `[T, P]` over the rows of a unit that lie so far after each row."""
        rows, total = np.arange(len(table)), _from_here(table)
        ends = np.clip(rows + np.array([[first], [stop]]), self.starts, self.ends)
        return np.asarray(total[ends[0]] - total[ends[1]])

    def sums(self, values: Array) -> Array:
        """Return `[T, P]`, with repeats added up."""
        cell = self.row * self.width + self.output
        return np.bincount(cell, values, len(self.x) * self.width).reshape(-1, self.width)

    @cached_property
    def seen(self) -> Array:
        """`[T, P]`, which cells have a value."""
        return self.sums(np.ones(len(self.row))) > 0

    def held(self, values: Array) -> tuple[Array, Array]:
        """Return values `[T, P]` that are held over their gaps, and the size of each change."""
        rows, counts = np.arange(len(self.x))[:, None], self.sums(np.ones(len(values)))
        last = np.maximum.accumulate(np.where(self.seen, rows, -1), axis=0)
        source = np.where(last < 0, self.seen.argmax(axis=0), last)
        table = np.take_along_axis(self.sums(values) / np.maximum(counts, 1), source, 0)
        before = np.vstack([np.full(self.width, -1), last[:-1]])
        follows = self.seen & (before >= 0) & (self.ends[before] == self.ends[:, None])
        return table, np.where(follows, np.diff(table, axis=0, prepend=table[:1]), np.nan)

    def evidence(self, weights: Array) -> Array:
        """Return `sᵀ K⁻¹ y` as `[shapes, T, P]`, for each shape starting at each cell."""
        step = self.over(table := self.sums(weights), 0, len(self.x))
        drifts = [self.over(step, 0, rows) / rows for rows in LENGTHS[2:]]
        return np.asarray(np.array([table, step, *drifts]) * self.seen)


def _from_here(table: Array) -> Array:
    return np.vstack([np.cumsum(table[::-1], axis=0)[::-1], np.zeros(table.shape[1])])


def precisions_under(family: Family, noise: Array) -> Array:
    """Return `sᵀ K⁻¹ s` as `[shapes, P]` in an endless table, for a family in steps."""
    spectrum = smoothed_spectrum(family, noise, _CIRCLE)
    inverse = np.repeat(diagonal(np.linalg.inv(spectrum.matrices)), np.diff(spectrum.edges), axis=0)
    half, rows = np.pi * np.arange(1, len(inverse)) / _CIRCLE, LENGTHS[1:, None]
    powers = np.vstack([1 + 0 * half, (np.sin(rows * half) / rows / np.sin(half) ** 2 / 2) ** 2])
    return np.asarray(2 * powers @ inverse[1:] / _CIRCLE)


@dataclass(frozen=True)
class Regression:
    """Of each output on the others in its row."""

    means: Array  # [P]
    precision: Array  # [P, P]

    @classmethod
    def of(cls, table: Array) -> "Regression":
        """Return that of a table without gaps."""
        centred = table - table.mean(axis=0)
        covariance = centred.T @ centred / len(table)
        variances = np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0)
        return cls(table.mean(axis=0), np.linalg.inv(covariance + _RIDGE * np.diag(variances)))

    def drifts(self, sheet: Sheet, y: Array) -> Array:
        """Return the size `[drifts, T, P]` of each drift, by the residuals after and before it."""
        gaps, precision, own = ~sheet.seen, self.precision, self.precision.diagonal()
        table = (sheet.held(y)[0] - self.means) * sheet.seen
        table += conjugate_gradients(
            lambda fill: fill @ precision * gaps,
            lambda left: left / own,
            -table @ precision * gaps,
            _FILL_TOLERANCE * gaps.sum(),
            _FILL_STEPS,
        ).x
        residuals, seen, found = table @ precision / own * sheet.seen, sheet.seen * 1.0, []
        before = sheet.over(residuals, -_BEFORE, 0) / (
            sheet.over(seen, -_BEFORE, 0) + _TRUST_IN_LEVEL
        )
        for rows in LENGTHS[2:]:
            later = rows // 2, rows + _AFTER
            unit = np.minimum((np.arange(*later) + 1) / rows, 1).sum()
            found.append((sheet.over(residuals, *later) - before * sheet.over(seen, *later)) / unit)
        return np.asarray(np.array(found) * sheet.seen)
