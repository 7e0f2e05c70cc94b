"""Chosen units against the band of their population."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from .._checks import listed
from .._types import Array
from .aliases import Data, Figure, Outputs, Panels
from .canvas import (
    MAX_PANELS,
    PLAIN,
    grid_shape,
    label,
    name_curves,
    note_omitted,
    panels,
)
from .regressor_subject import UnitSubject

_GRID_POINTS, _NUM_UNITS = 200, 3
_MOST_NAMED = 10  # units in the legend, which is as many as there are colours


def _chosen(subject: UnitSubject, units: Hashable | Iterable[Hashable], output: int) -> list[int]:
    numbers = subject.schema.numbers
    if units is None:
        rows = pd.DataFrame(
            {"time": subject.x[:, 0], "y": np.where(subject.index == output, subject.y, np.nan)}
        )
        each = rows.groupby(subject.unit.astype(int)).agg({"time": "max", "y": "mean"})
        early = each[each["time"] < each["time"].median()]
        each = (early if len(early) >= _NUM_UNITS else each).sort_values("y")
        places = (np.linspace(0.1, 0.9, _NUM_UNITS) * len(each)).astype(int)
        return list(dict.fromkeys(each.index[places]))
    single = (
        isinstance(units, str)
        or not isinstance(units, Iterable)
        or (isinstance(units, tuple) and units in numbers)
    )
    labels = [units] if single else list(units)  # type: ignore[arg-type]
    if unknown := [own for own in labels if own not in numbers]:
        raise ValueError(
            f"There are no units {listed(unknown)}, only {listed(numbers, 8)}. To draw new "
            "ones, pass their rows as data=."
        )
    return [numbers[own] for own in labels]


def plot_units(
    subject: UnitSubject,
    x: object,
    outputs: Outputs,
    units: Hashable | Iterable[Hashable],
    held_out: Data,
    level: float,
    axes: Panels,
) -> Figure:
    """Do as `plot_predictions` says for a fit with groups."""
    shown = subject.predictable(outputs, MAX_PANELS)
    sets = [(np.column_stack([subject.x, subject.unit]), subject.y, subject.index)]
    sets += [] if held_out is None else [subject.split_users(held_out)]
    times = np.concatenate([own[0][:, 0] for own in sets])
    grid: Array = np.linspace(times.min(), times.max(), _GRID_POINTS)
    grid = grid if x is None else np.sort(subject.read_inputs(x)[:, 0])
    along, columns = subject.on_axis(grid, 0), grid_shape(len(shown))[1]
    figure, cells = panels(axes, len(shown), (9.0, 3.4) if columns == 1 else (4.8, 2.6))
    for number, unit in enumerate([None, *_chosen(subject, units, shown[0])]):
        colour, name = "0.5", f"population, with {100 * level:g}% bands"
        if unit is not None:
            colour, name = f"C{number - 1}", label(subject.schema.units[unit])
        bands = subject.unit_bands(grid, unit, shown, level)
        for ax, output, (centre, lower, upper) in zip(cells, shown, bands, strict=True):
            ax.plot(along, centre, "--" if unit is None else "-", color=colour, lw=1.2, label=name)
            ax.fill_between(along, lower, upper, color=colour, alpha=0.18, linewidth=0)
            for (at, y, index), marker in zip(sets, ".x", strict=False):
                own = (index == output) & (at[:, 1] == unit)
                own &= (grid[0] <= at[:, 0]) & (at[:, 0] <= grid[-1])
                ax.plot(subject.on_axis(at[own, 0], 0), y[own], marker, color=colour, markersize=4)
    name_curves(cells, subject, shown, along)
    if axes is None:
        handles, names = cells[0].get_legend_handles_labels()
        keys = dict(zip(names[: 1 + _MOST_NAMED], handles, strict=False))
        legend = figure.legend(
            keys.values(), keys, loc="outside lower center", ncols=6, frameon=False
        )
        for text in legend.get_texts():
            text.set(**PLAIN)
        if outputs is None:
            note_omitted(figure, subject, len(shown))
    return figure
