"""Fits a response to each output of a table, and like responses to outputs that are alike.

Twins fill each other's gaps far better than any driver could, but only if their responses take the
same from both. So they share their drivers and their basis, keep their transforms, and have no
noise that grows, which would be each one's own.
"""

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._progress import progress_bar, wants_progress
from ..._types import Array
from ...numerics.grid import by_label
from ...numerics.workers import run_jobs
from ...responses.causes import Causes
from ...responses.fitting import acting_channels, fit_response, refined, sure_values
from ...responses.response import Response, Series
from ...responses.twins import LEAST_PAIRS, completed, correlation
from ...tables.cells import Cells
from ...tables.transforms import OutputScale
from ..scaling import Scaling
from ..screening import ValueOptions
from ..settings import Settings
from .scaling import DrivenScaling, Responses

_ALIKE = 0.7  # the correlation of twins' values, and that of their changes
_LEAST_LEFT = 1e-4  # of an output's deviation, when its response is taken out


class _Output(NamedTuple):
    """The cells of one, in order of time, and its scale."""

    cells: Cells
    scale: OutputScale

    @property
    def slope(self) -> Array:
        return np.asarray(self.scale.scale * self.scale.slope(self.cells.y))

    @property
    def series(self) -> Series:
        y = self.scale.scale * self.scale.forward(self.cells.y)
        return Series(self.cells.x[:, 0], y, (self.slope * self.cells.y_std) ** 2)


def with_responses(
    settings: Settings,
    scaling: Scaling,
    cells: Cells,
    causes: Causes,
    frequencies: Array,
    options: ValueOptions,
) -> DrivenScaling:
    """Return a scaling that takes away one draw of each response."""
    outputs = {}
    for p, own in by_label(cells.output):
        if scaling.varies[p] and not scaling.directions[p]:
            ordered = cells.take(own[np.argsort(cells.x[own, 0], kind="stable")])
            sure = ordered.take(sure_values(causes, ordered.x[:, 0]))
            outputs[p] = _Output(sure, scaling.outputs[p])
    groups, jobs = _twins(outputs), []
    for group in groups:
        p, plain = group[0], None
        # Neighbours chose the power. It may only have squeezed what the drivers explain.
        if len(group) == 1 and options.transforms[p] == "auto" and outputs[p].scale.transform:
            plain = OutputScale.of(cells.y[cells.output == p], None, options.bounds[p])
        jobs.append(([outputs[p] for p in group], plain))
    results = run_jobs(partial(_respond, causes, frequencies), jobs, settings.n_jobs)
    scales, responses, shown = list(scaling.outputs), {}, wants_progress(settings.verbose)
    with progress_bar("Responses", len(outputs)) if shown else contextlib.nullcontext() as bar:
        for group, found in zip(groups, results, strict=True):
            for p, (scale, response) in zip(group, found, strict=False):
                scales[p], responses[p] = scale, response
            if bar is not None:
                bar.update(len(group))
    twins = [group for group in groups if group[0] in responses]
    every = Responses(causes, dict(sorted(responses.items())), twins)
    return DrivenScaling(scaling.input_centre, scaling.input_scale, scales, responses=every)


def _twins(outputs: dict[int, _Output]) -> list[list[int]]:
    """Return the outputs in groups that move as one, each led by that with the most values."""
    if len(outputs) < 2:
        return [[p] for p in outputs]
    series = {
        p: pd.Series(own.series.y).groupby(own.series.time).mean() for p, own in outputs.items()
    }
    table = pd.DataFrame(series).sort_index()
    values, changes = (own.corr(min_periods=LEAST_PAIRS).abs() for own in (table, table.diff()))
    alike, groups = (values > _ALIKE) & (changes > _ALIKE), []
    left = sorted(outputs, key=lambda p: -len(outputs[p].cells))
    while left:
        groups.append([left[0], *(q for q in left[1:] if alike.loc[left[0], q])])
        left = [q for q in left if q not in groups[-1]]
    return groups


def _respond(
    causes: Causes, frequencies: Array, job: tuple[list[_Output], OutputScale | None]
) -> list[tuple[OutputScale, Response]]:
    """Return a draw of each twin's response, with the scale of what it leaves; or else nothing.

    :param job: the twins, and perhaps another scale that a lone one may be likelier under.
    """
    (first, *others), plain = job
    acting = [acting_channels(causes, own.series, frequencies) for own in job[0]]
    # Twins answer alike, so what only a few of many seem to answer to is chance.
    channels, votes = np.unique(np.concatenate(acting), return_counts=True)
    if not len(channels := channels[2 * votes >= len(acting)]):
        return []
    if others:
        first_series, *series = completed([own.series for own in job[0]])
        leading = fit_response(causes, first_series, frequencies, channels, may_grow=False)[0]
        found = [_with_scale(causes, first, leading.drawn())]
        for own, whole in zip(others, series, strict=True):
            start = leading.scaled_to(float(whole.y.std()) or own.scale.scale)
            sign = np.copysign(1.0, correlation(whole, first_series))
            found.append(
                _with_scale(causes, own, refined(start, causes, whole, False)[0].drawn(sign))
            )
        return found
    tried = [first] if plain is None else [first, first._replace(scale=plain)]
    fits, losses = zip(
        *(fit_response(causes, own.series, frequencies, channels) for own in tried), strict=True
    )
    best = int(np.argmin(np.subtract(losses, [np.log(own.slope).sum() for own in tried])))
    return [_with_scale(causes, tried[best], fits[best].drawn())]


def _with_scale(
    causes: Causes, output: _Output, response: Response
) -> tuple[OutputScale, Response]:
    (time, y, _), scale = output.series, output.scale
    left = max(np.std(y - response.at(causes, time)), _LEAST_LEFT * scale.scale)
    return replace(scale, scale=float(left)), response
