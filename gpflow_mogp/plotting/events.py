"""A table's readings, with the faults that `check` finds in them."""

from typing import Any, cast

import numpy as np
import pandas as pd

from .._types import Array
from .aliases import Axes, Data, Drawable, Figure, Outputs, Panels
from .canvas import MAX_PANELS, PLAIN, grid_shape, label, name_curves, panels
from .regressor_subject import RegressorSubject, as_subject

_COLOURS = {"spike": "C3", "step": "C1", "drift": "C4", "stuck": "C2"}
_PANELS = 6  # by default
_MOST_SIZED = 8  # events in a panel that are labelled with their size
_GAP = 3.0  # usual spacings, beyond which the line is broken


def plot_events(
    model: Drawable,
    data: Data,
    events: pd.DataFrame | None = None,
    *,
    outputs: Outputs = None,
    axes: Panels = None,
) -> Figure:
    """Draw the readings of the sensors that are blamed, with each fault marked; return the figure.

    :param model: a fitted imputer or regressor.
    :param data: the imputer's table, or the regressor's `(X, Y)`.
    :param events: rows of what `check` returns; by default it is called on the data.
    :param outputs: names or positions; by default the six with the strongest events, or the first
        six if there is none. With groups, each unit that has an event gets panels of its own.
    :param axes: one per panel.
    """
    if not isinstance(subject := as_subject(model, None, None), RegressorSubject):
        raise TypeError(f"plot_events needs a fitted imputer or regressor, not {type(model)}.")
    estimator = cast(Any, model)
    if events is None:
        is_imputer = hasattr(estimator, "regressor_")
        events = estimator.check(data) if is_imputer else estimator.check(*subject.pair(data))
    x, y, index = subject.split_users(data)
    schema, marks = subject.schema, _marks(subject, events)
    unit = x[:, 1] if schema.has_units else np.zeros(len(x))
    marks = marks[marks["start"].le(x[:, 0].max()) & marks["end"].ge(x[:, 0].min())]
    blamed = list(dict.fromkeys(zip(marks["output"], marks["unit"], strict=True)))
    chosen = subject.choose(outputs, _PANELS)
    shown = sorted(blamed[:_PANELS])
    if outputs is not None or not blamed:
        units = list(dict.fromkeys(own for p, own in blamed if p in chosen)) or [unit[0]]
        shown = [(p, own) for own in units for p in chosen][: max(MAX_PANELS, len(chosen))]
    figure, cells = panels(axes, len(shown), (9.0 if grid_shape(len(shown))[1] == 1 else 4.8, 1.8))
    name_curves(cells, subject, [p for p, _ in shown], subject.on_axis(x[:1, 0], 0))
    for ax, (p, own) in zip(cells, shown, strict=True):
        read = np.flatnonzero((index == p) & (unit == own))
        read = read[np.argsort(x[read, 0], kind="stable")]
        _draw(
            ax, subject, x[read, 0], y[read], marks[marks["output"].eq(p) & marks["unit"].eq(own)]
        )
        if schema.has_units:
            title = f"{label(subject.names[p])}, {label(schema.units[int(own)])}"
            ax.set_title(title, fontsize="medium", loc="left", **PLAIN)
    if axes is None:
        pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in cells)
        keys = {text: handle for pair in pairs for handle, text in pair}
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=5, frameon=False)
        if outputs is None and len(blamed) > len(shown):
            text = f"{len(shown)} of {len(blamed)} with events; choose others with outputs="
            figure.suptitle(text, fontsize="medium")
    return figure


def _marks(subject: RegressorSubject, events: pd.DataFrame) -> pd.DataFrame:
    """Return the events with numbers for outputs, units and times, the strongest first."""
    schema, needed = subject.schema, ["output", "kind", "start", "end", "size", "score"]
    if not isinstance(events, pd.DataFrame) or not set(needed) <= set(events.columns):
        raise ValueError(f"events must be rows of what check returns, with the columns {needed}.")
    events = events.sort_values("score", ascending=False)
    units = [schema.numbers[own] for own in events.iloc[:, 0]] if schema.has_units else 0
    times = {end: [schema.read_time(own, end) for own in events[end]] for end in ("start", "end")}
    return events.assign(
        output=list(map(schema.output_number, events["output"])), unit=units, **times
    )


def _draw(ax: Axes, subject: RegressorSubject, time: Array, y: Array, marks: pd.DataFrame) -> None:
    apart = np.diff(time)
    cuts = 1 + np.flatnonzero(apart > _GAP * np.median(apart if len(apart) else 0))
    along, line = subject.on_axis(np.insert(time, cuts, time[cuts]), 0), np.insert(y, cuts, np.nan)
    ax.plot(along, line, color="0.3", linewidth=0.7, label="readings")
    ax.margins(y=0.18)  # room for the sizes
    for rank, mark in enumerate(marks.to_dict("records")):
        colour, ends = _COLOURS[mark["kind"]], subject.on_axis(np.r_[mark["start"], mark["end"]], 0)
        ax.axvspan(*ends, color=colour, alpha=0.25, linewidth=1.5, label=mark["kind"])
        if rank < _MOST_SIZED:
            place, text = ax.get_xaxis_transform(), f" {mark['size']:+.3g}"
            ax.text(ends[0], 0.97, text, transform=place, color=colour, va="top", fontsize="small")
