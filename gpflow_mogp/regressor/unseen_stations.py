"""Scores a fit at places without any value, by hiding whole stations from it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._types import Array
from ..calibration.holdout import NUM_FOLDS
from ..tables.cells import Cells
from ..tables.stations import Stations
from .conditioning import conditioned
from .predicting import Predicting

_LEAST_STATIONS = 3
# A large table is scored in some spells of time, whose cells share the neighbours' factors.
_MOST_SCORED, _SPELLS = 6000, 12
_COLUMNS = ["hidden", "error", "interpolation_error", "coverage"]


def _scored(time: Array) -> Array:
    """Return a mask of all cells at the times of a few evenly spread spells."""
    times, rank = np.unique(time, return_inverse=True)
    kept = max(len(times) * min(_MOST_SCORED / len(time), 1), 1)
    spells = min(_SPELLS, kept)
    return np.asarray((rank * spells / len(times)) % 1 < kept / len(times))


def _baseline(stations: Stations, cells: Cells, is_direction: Array, *masks: Array) -> Array:
    known, asked = map(np.flatnonzero, masks)
    found = stations.inverse_distance(cells, known, asked)
    if is_direction.any():
        parts = (replace(cells, y=part(np.radians(cells.y))) for part in (np.sin, np.cos))
        sine, cosine = (stations.inverse_distance(part, known, asked) for part in parts)
        found = np.where(is_direction[asked], np.degrees(np.arctan2(sine, cosine)), found)
    return found


def station_scores(fitted: Predicting) -> pd.DataFrame | None:
    """Return a row per output, or None if the fit has no stations. Its parameters saw them all."""
    cells, scaling = fitted.cells, fitted.scaling
    stations = None if fitted.schema.levels else fitted.schema.stations(cells.x)
    if stations is None or len(stations.places) < _LEAST_STATIONS:
        return None
    # The places are sorted, so dealing them in turn keeps neighbours in different folds.
    fold, is_direction = stations.number % NUM_FOLDS, scaling.directions[cells.output]
    scored = _scored(cells.x[:, stations.time]) & scaling.varies[cells.output]
    found = np.full((4, len(cells)), np.nan)
    for number in np.unique(fold[scored]):
        hidden = (fold == number) & np.isin(cells.output, cells.output[fold != number])
        if (asked := hidden & scored).any():
            kept = cells.take(~hidden)
            model = conditioned(fitted.model, scaling.problem(kept))
            rest, own = replace(fitted, cells=kept, model=model), cells.take(asked)
            found[:3, asked] = rest.quantiles(own.x, own.output, [0.5, 0.025, 0.975]).T
            found[3, asked] = _baseline(stations, cells, is_direction, ~hidden, asked)
    errors = found - cells.y
    errors -= 360 * np.round(errors[[0, 0, 0, 3]] / 360) * is_direction
    terms = [np.ones(len(cells)), errors[0] ** 2, errors[3] ** 2, errors[1] * errors[2] <= 0]
    used, width = ~np.isnan(errors[0]), len(fitted.schema.output_names)
    count, *sums = (np.bincount(cells.output[used], own[used], width) for own in terms)
    means = np.array(sums) / np.where(count, count, np.nan)
    values = [count.astype(int), *np.sqrt(means[:2]), means[2]]
    return pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)), fitted.schema.output_names)
