"""What a feed does beside its filter if the fit has drivers. For any other fit it is nothing."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...engines.statespace.filter import Filter
from ...tables.cells import Cells
from ..driven.fitted import DrivenFit
from ..driven.scaling import Doubt
from ..fitted import Fitted
from ..latest import Errors

TimedErrors = dict[int, tuple[Array, Errors]]
"""By output, with the model's time of each value."""


def first_remainders(fitted: Fitted) -> dict[int, Filter]:
    """Return the filter of each response's errors, before any value."""
    if not isinstance(fitted, DrivenFit):
        return {}
    responses = fitted.scaling.responses
    return {
        p: Filter.before(own.remainder.family, own.root.shape[1] + responses.causes.draws.shape[1])
        for p, own in responses.of.items()
    }


def errors_since(fitted: Fitted, time: float) -> TimedErrors:
    """Return what those filters are to be given, from a user's time on."""
    if not isinstance(fitted, DrivenFit):
        return {}
    cells, responses, found = fitted.cells, fitted.scaling.responses, {}
    later = np.flatnonzero(cells.x[:, 0] >= time)
    cells = cells.take(later[np.argsort(cells.x[later, 0], kind="stable")])
    doubt = Doubt(fitted.scaling, cells, responses.causes)
    for p, _, own in responses.each(cells.output):
        found[p] = fitted.model_times(cells.take(own)), doubt.at_values(p)
    return found


def committed(fitted: Fitted) -> tuple[Fitted, float, float]:
    """Return the fit with its new readings for good, the first of them, and of refilled gaps."""
    if not isinstance(fitted, DrivenFit) or fitted.scenario is None:
        return fitted, np.inf, np.inf
    earlier = fitted.scaling.responses.causes
    start = earlier.filters.times[earlier.sound_row(fitted.refilled_from)]
    fitted, changed = fitted.committed()
    causes = fitted.scaling.responses.causes
    filled = causes.filters.times[causes.gaps // causes.filters.values.shape[1]]
    return fitted, changed, filled[filled > start].min(initial=np.inf)


def readings_between(fitted: Fitted, later: Fitted | None) -> Cells | None:
    """Return the readings after a fit's first, up to the first of a later fit if there is one."""
    if not isinstance(fitted, DrivenFit):
        return None
    cells = fitted.readings.cells
    end = later.readings.spans.min() if isinstance(later, DrivenFit) else np.inf
    return cells.take((cells.x[:, 0] > fitted.readings.spans.min()) & (cells.x[:, 0] <= end))


def with_all_readings(recent: Fitted, first: Fitted, parts: list[Cells | None]) -> Fitted:
    """Return a recent fit with the readings of the first one, and with those in between."""
    if not (isinstance(recent, DrivenFit) and isinstance(first, DrivenFit)):
        return recent
    given = Cells.join([own for own in (*parts, readings_between(recent, None)) if own is not None])
    readings = first.readings.with_more(given, np.zeros(0))
    spans = np.column_stack([first.readings.spans[:, 0], recent.readings.spans[:, 1]])
    scaling = replace(recent.scaling, responses=first.scaling.responses)
    scenario = replace(readings, spans=spans, filler=recent.readings.filler)
    return replace(recent, scaling=scaling, readings=first.readings, scenario=scenario).committed()[
        0
    ]
