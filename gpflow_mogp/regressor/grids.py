"""Whether a table's one input lies on a grid, as the Fourier engine needs."""

import warnings

import numpy as np

from .._warnings import user_level
from ..engines.choice import LEAST_GRID_ROWS
from ..numerics.grid import JITTER, Grid, find_grid
from ..tables.cells import Cells

_STRAYS = 0.01


def grid_for(cells: Cells, inference: str) -> Grid | None:
    """Return the grid of observed cells, if the Fourier engine is asked for or might pay."""
    wanted = inference == "fourier"
    if cells.x.shape[1] != 1:
        if wanted:
            raise ValueError(
                f"inference='fourier' takes one input, but X has {cells.x.shape[1]} columns. Pass "
                "the time alone, or leave inference out."
            )
        return None
    times = cells.x[:, 0]
    if not wanted and len(np.unique(times)) < LEAST_GRID_ROWS:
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
