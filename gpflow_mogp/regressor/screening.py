"""Reads the options about a table's values, and checks its cells before any fit."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks import listed
from .._types import Array
from .._warnings import user_level
from ..numerics.grid import by_label
from ..tables.cells import NO_BREAKS, Breaks, Cells
from ..tables.gaps import longest_gaps
from ..tables.schema import Schema
from ..tables.sphere import warn_about_seam
from ..tables.transforms import OutputScale, transforms_per_output
from ..tables.values.options import bounds_per_output, markers_per_output, warn_about_breaches
from ..tables.values.outliers import Caused, find_outliers, warn_about_outliers
from ..tables.values.powers import choose_powers
from ..tables.values.wrapping import warn_about_wrapping
from .scaling import check_domain


class ValueOptions(NamedTuple):
    """The regressor's options, spelled out for each of some columns."""

    markers: list[list[float]] | None
    bounds: Array
    transforms: list[str | None]
    finds_outliers: bool

    @classmethod
    def of(cls, settings: Any, schema: Schema, others: Sequence[Hashable] = ()) -> "ValueOptions":
        """Return those for the outputs, and for any other columns with these names."""
        longest_gaps(settings.max_gap, schema)  # a slip in it should not wait for the fit
        names = [*schema.output_names, *others]
        return cls(
            markers_per_output(settings.na_values, names),
            bounds_per_output(settings.bounds, names),
            transforms_per_output(settings.output_transform, names),
            settings.outliers == "auto",
        )

    def take(self, places: Array) -> "ValueOptions":
        """Return those of some columns."""
        markers = self.markers and [self.markers[p] for p in places]
        transforms = [self.transforms[p] for p in places]
        return self._replace(markers=markers, bounds=self.bounds[places], transforms=transforms)


def screened(
    cells: Cells, schema: Schema, options: ValueOptions, caused: Caused | None = None
) -> tuple[Cells, Cells | None]:
    """Return the observed cells that are to be used, and the outliers if any were sought."""
    names, transforms = schema.output_names, np.array(options.transforms, object)
    seen, outliers = np.flatnonzero(~np.isnan(cells.y)), None
    if not len(seen):
        raise ValueError("Y has 0 samples with an observed value. At least one is needed.")
    if options.finds_outliers:
        wild = seen[
            find_outliers(cells.take(seen), transforms != "degrees", caused, schema.has_units)
        ]
        outliers = cells.take(wild)
        cells = replace(cells, y=np.where(np.isin(np.arange(len(cells)), wild), np.nan, cells.y))
        warn_about_outliers(outliers, names)
    check_domain(cells, options.transforms, schema)
    cells = cells.observed()
    warn_about_breaches(cells, options.bounds, names)
    warn_about_wrapping(
        cells.end_to_end() if schema.has_units else cells, transforms == "auto", names
    )
    warn_about_seam(list(schema.input_names), cells.x)
    return cells, outliers


def warn_about_empty_outputs(cells: Cells, schema: Schema, expected: Array | bool = True) -> None:
    """Warn of those among the `expected [P]` outputs that have no cell."""
    counts = np.bincount(cells.output, minlength=len(schema.output_names))
    empty = [schema.output_names[p] for p in np.flatnonzero((counts == 0) & expected)]
    if empty:
        warnings.warn(
            f"Output {listed(empty, bare=True)} has no observations. Not even its scale is "
            "known, so it is predicted as the placeholder 0 ± 1. Drop it, or give it data.",
            stacklevel=user_level(),
        )


def output_scales(
    cells: Cells,
    transforms: list[str | None],
    bounds: Array,
    breaks: Breaks = NO_BREAKS,
    seasons: Array | None = None,
) -> list[OutputScale]:
    """Return the outputs' scales, if they have these breaks and seasons."""
    open_outputs = np.flatnonzero([name == "auto" for name in transforms])
    powers = choose_powers(cells, open_outputs, breaks, seasons)
    rows = dict(by_label(cells.output))
    return [
        OutputScale.of(
            cells.y[rows.get(p, [])], powers.get(p) if name == "auto" else name, bounds[p]
        )
        for p, name in enumerate(transforms)
    ]
