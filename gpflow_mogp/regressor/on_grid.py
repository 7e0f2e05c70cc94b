"""Fits the default kernel to a table whose one input lies on a grid."""

import warnings

import numpy as np

from .._types import Array
from .._warnings import user_level
from ..kernels import ShapeMixture
from ..mean_functions import OutputConstant
from ..models import FourierMOGPR
from ..numerics.family import Values
from ..numerics.fourier.fit import GridFit, fit_grid
from ..numerics.grid import JITTER, Grid, find_grid, islands, tabulate
from ..tables.cells import Cells
from ..training import TrainResult
from .holdout import hide_stretches
from .on_blocks import MAX_EXACT_VALUES, Options, Outcome
from .scaling import Problem
from .validation import Hidden

_STRAYS = 0.01
_LEAST_ROWS = 128  # below this, dense blocks are both quick and better
_BETWEEN_ISLANDS = 64


def grid_for(cells: Cells, inference: str) -> Grid | None:
    """Return the grid of observed cells, if the Fourier engine is asked for or would pay."""
    wanted = inference == "fourier"
    if cells.x.shape[1] != 1:
        if wanted:
            raise ValueError(
                f"inference='fourier' takes one input, but X has {cells.x.shape[1]} columns. Pass "
                "the time alone, or leave inference out."
            )
        return None
    times = cells.x[:, 0]
    large = len(cells) > MAX_EXACT_VALUES and len(np.unique(times)) >= _LEAST_ROWS
    if not wanted and (inference != "auto" or not large):
        return None
    grid = find_grid(
        times, cells.output, jitter=JITTER, strays=_STRAYS, sparsity=50 if wanted else 8
    )
    if grid is None and wanted:
        raise ValueError(
            "inference='fourier' needs times on a regular grid that is not nearly empty, but those "
            "in X are not. Round or resample them to one, or leave inference out."
        )
    return grid


def check_on_grid(grid: Grid, new: Cells, known: int) -> None:
    """Warn of a few observations that must be moved onto the grid, and refuse many."""
    strays = np.count_nonzero(grid.offset(np.unique(new.x)) > JITTER)
    if strays > _STRAYS * (len(np.unique(new.x)) + known):
        raise ValueError(
            f"{strays} of the new times lie between those of the regular grid that was fitted. "
            "Call fit again with all the data."
        )
    if strays:
        warnings.warn(
            f"{strays} of the times lie off the regular grid of the others, and count as the "
            "nearest time on it.",
            stacklevel=user_level(),
        )


def _tables(problem: Problem, outputs: Array) -> tuple[Array, Array]:
    """Return the values and known variances of the islands that hold a fair share of the cells."""
    row = np.round(problem.X[:, 0] / problem.step).astype(np.int64)
    column = np.searchsorted(outputs, problem.index)
    known = np.zeros(len(row)) if problem.known_variance is None else problem.known_variance
    values, variances, parts = [], [], islands(np.unique(row))
    for rows in parts:
        if np.mean((row >= rows.start) & (row < rows.stop)) >= 0.02:
            rows = range(rows.start, rows.stop + _BETWEEN_ISLANDS)
            table = tabulate(rows, len(outputs), row, column, problem.Y[:, 0], known + 1e-12)
            values.append(table.values)
            variances.append(table.noise)
    return tuple(np.concatenate(part)[:-_BETWEEN_ISLANDS] for part in (values, variances))  # type: ignore[return-value]


def fit_on_grid(problem: Problem, options: Options, rng: np.random.Generator) -> Outcome:
    """Return the mixture for a problem whose inputs lie on a grid."""
    outputs = np.unique(problem.index)
    table, known = _tables(problem, outputs)
    seen = ~np.isnan(table)
    hidden = hide_stretches(seen, rng)
    fit = fit_grid(table, known, hidden, rng, options.max_iter, options.report)
    result = TrainResult(float(fit.losses[-1]), fit.losses, True, "all rounds are done")
    row, column = np.nonzero(seen)
    values = Values(problem.step * row[:, None], outputs[column], table[seen], np.zeros(len(row)))
    moments = np.array([fit.hidden_mean[hidden], fit.hidden_variance[hidden]])
    return Outcome(
        _model(problem, outputs, fit), result, Hidden.of(values, [hidden[seen]], moments)
    )


def _model(problem: Problem, outputs: Array, fit: GridFit) -> FourierMOGPR:
    width = problem.num_outputs
    noise, means = np.ones(width), np.zeros(width)
    noise[outputs], means[outputs] = fit.noise, fit.means
    groups = [(outputs[own], family.in_units_of(1 / problem.step)) for own, family in fit.groups]
    return FourierMOGPR(
        problem.data,
        ShapeMixture.of(groups, width),
        mean_function=OutputConstant(width, means),
        noise_variance=noise,
        known_variance=problem.known_variance,
        step=problem.step,
    )
