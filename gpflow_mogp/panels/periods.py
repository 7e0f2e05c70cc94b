"""Finds the periods of long units, in some of their series."""

import numpy as np

from ..numerics.family import Values
from ..numerics.grid import by_label
from ..series.plain import fit_alone
from ..series.survey import CALENDAR, SEARCHED_OUTPUTS, find_periods

_LEAST_VALUES = 36  # of a series; any cycle in a shorter one is left to the mean curve
_FEW_CYCLES = 4  # so many swings of shared weather may look like a period at all stations at once


def find_unit_periods(values: Values, day: float | None) -> list[float]:
    """Return the frequencies, the strongest first; on dates, `day` is the length of one."""
    width = values.output.max() + 1
    label = values.x[:, -1].astype(int) * width + values.output
    counts = np.bincount(label)
    longest = np.argsort(-counts, kind="stable")[:SEARCHED_OUTPUTS]
    some = np.flatnonzero(np.isin(label, longest[counts[longest] >= _LEAST_VALUES]))
    some, series = some[np.argsort(values.x[some, 0], kind="stable")], {}
    for number, (_, rows) in enumerate(by_label(label[some])):
        x, output, y, noise = values.take(some[rows])
        series[number] = Values(x[:, :1] - x[0, 0], 0 * output + number, y, noise)
    calendar = [1 / (day * days) for days in CALENDAR] if day else []
    return find_periods(series, fit_alone(series), calendar) if series else []


def find_station_periods(values: Values, day: float | None) -> list[float]:
    """Do the same for units that share their slow swings, and so are one witness of those."""
    found, span = find_unit_periods(values, day), np.ptp(values.x[:, 0])
    if all(frequency * span >= _FEW_CYCLES for frequency in found):
        return found
    station = values.x[:, -1].astype(int)
    alone = find_unit_periods(values.take(station == np.bincount(station).argmax()), day)
    return [
        frequency
        for frequency in found
        if frequency * span >= _FEW_CYCLES or np.isclose(frequency, alone, 0, 1 / span).any()
    ]
