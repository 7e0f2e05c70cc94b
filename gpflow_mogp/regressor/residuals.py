"""Holds each reading of a table against all the others."""

import numpy as np
import pandas as pd

from .._types import Array
from ..tables.cells import Cells
from ..tables.frames import Table, by_output_and_part
from ..tables.transforms import OutputScale
from .fitted import Fitted
from .repeats import compare
from .weighing import Weighing


def held_against(fitted: Fitted, cells: Cells, moments: Array) -> tuple[Array, Array]:
    """Return what was expected of cells, and their z-scores, given moments at their `places`."""
    scaling, output, resting = (
        fitted.scaling,
        cells.output,
        fitted.rules.resting(cells.x, cells.output),
    )
    mean = scaling.joined(output, moments[0])
    deviation = scaling.joined_deviation(output, moments[0], np.sqrt(moments[1]))
    expected = np.where(np.isnan(resting), scaling.user_values(output, mean), resting)
    return expected, scaling.per_output(OutputScale.apart, output, cells.y, mean) * (
        cells.y != expected
    ) / deviation


def _left_out(fitted: Fitted, cells: Cells) -> Array:
    """Return `[N, 2]` for observed cells of varying outputs, which the fit has been given."""
    scaling, found = fitted.scaling, np.empty((len(cells), 2))
    weighing, used = (
        Weighing(fitted, scaling.problem(fitted.cells)),
        compare(cells, fitted.cells, scaling).same,
    )
    if used.any():
        problem = scaling.problem(own := cells.take(used))
        moments = weighing.left_out(problem.values)
        moments[0] += problem.offset
        found[used] = np.transpose(held_against(fitted, own, moments))
    if not used.all():  # these are wild, and inform nothing
        own = cells.take(~used)
        found[~used] = np.transpose(held_against(fitted, own, weighing.at(fitted, own)))
    return found


def residual_table(reading: tuple[Fitted, Cells, Cells], table: Table) -> pd.DataFrame:
    """Return the expected value and the z-score of each cell, given what `Fitted.reading` does.

    :param table: whose index the rows get, if it is of pandas.
    """
    fitted, cells, new = reading
    varies, names = fitted.scaling.varies, fitted.schema.output_names
    fitted = fitted.as_members().taking_in(new.take(varies[new.output]))
    outputs = [p for p in dict.fromkeys(cells.output.tolist()) if not fitted.given_outputs[p]]
    found, seen = np.full((len(cells), 2), np.nan), ~np.isnan(cells.y) & varies[cells.output]
    if seen.any():
        found[seen] = _left_out(fitted, cells.take(seen))
    parts = np.stack([found[cells.output == p] for p in outputs], 1) if outputs else found[:0]
    index = getattr(table, "index", None)
    if not isinstance(index, pd.Index) or len(index) != len(parts):
        index = pd.RangeIndex(len(parts))
    return by_output_and_part(parts, index, [names[p] for p in outputs], ["expected", "z"])
