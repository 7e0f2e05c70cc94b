"""Curves: predictions along one input, and the loss along a run."""

from collections.abc import Hashable, Iterable

import numpy as np

from .._checks import as_floats, check_level
from .._types import Array
from .aliases import Axes, Data, Drawable, Figure, Names, Outputs, Panels
from .canvas import (
    MAX_PANELS,
    grid_shape,
    name_curves,
    note_omitted,
    panels,
)
from .regressor_subject import UnitSubject, as_subject
from .sections import section
from .subject import Subject
from .units import plot_units

_GRID_POINTS = 500
_MAX_MARKERS = 5000


def plot_predictions(
    model: Drawable,
    x: object = None,
    *,
    at: object = None,
    outputs: Outputs = None,
    units: Hashable | Iterable[Hashable] = None,
    output_names: Names = None,
    data: Data = None,
    held_out: Data = None,
    level: float = 0.95,
    axes: Panels = None,
) -> Figure:
    """Draw each output's prediction, its band and its data, gaps and breaks; return the figure.

    :param model: a GPflow model, or a fitted regressor or imputer.
    :param x: the inputs to predict at, which also set the window; by default a grid over the data.
    :param at: a dict with the values of any other inputs, by name or for a model by position. For
        a fit of stations, a place's coordinates are enough; by default that with the most values.
    :param outputs: names or positions; by default the first 16.
    :param units: for a fit with groups, those to draw against the band of a unit about which
        nothing is known; by default three that lie apart, among those that end early if any do.
    :param data: `(X, Y)` to draw, in the model's layout; by default its own.
    :param held_out: further `(X, Y)`, drawn as crosses. An imputer takes one table for each.
    :param level: the share of new observations that the band should hold.
    :param axes: one per output.
    """
    check_level(level)
    subject = as_subject(model, data, output_names)
    if isinstance(subject, UnitSubject):
        if at is not None:
            raise ValueError("With groups, time is the only input. Choose among units with units=.")
        return plot_units(subject, x, outputs, units, held_out, level, axes)
    if units is not None:
        raise ValueError("units needs a fit with groups=. For the columns of a table, use outputs.")
    subject = section(subject, at, 1)
    chosen = subject.predictable(outputs, MAX_PANELS)
    unseen = None if held_out is None else subject.split_users(held_out)
    grid = _grid(subject, unseen) if x is None else np.sort(subject.read_inputs(x), axis=0)
    bands, along = subject.bands(grid, chosen, level), subject.on_axis(grid[:, 0], 0)
    # Data outside the window would stretch the other axis, and thin the markers inside it.
    low, high = (-np.inf, np.inf) if x is None or len(grid) < 2 else grid[[0, -1], 0]
    columns = grid_shape(len(chosen))[1]
    figure, cells = panels(axes, len(chosen), (9.0 if columns == 1 else 4.8, 2.0))
    for ax, output, (centre, lower, upper) in zip(cells, chosen, bands, strict=True):
        ax.plot(along, centre, color="C0", linewidth=1.2, label="prediction", zorder=3)
        band = f"{100 * level:g}% band"
        ax.fill_between(along, lower, upper, color="C0", alpha=0.25, linewidth=0, label=band)
        if subject.x is not None:
            own = (subject.index == output) & (low <= subject.x[:, 0]) & (subject.x[:, 0] <= high)
            _draw_points(ax, subject, subject.x[own], subject.y[own], ".", "black", "data")
            start, end = np.clip(_grid(subject, None)[[0, -1], 0], low, high)
            for gap in find_gaps(subject.x[own, 0], start, end) if len(subject.x) else []:
                ax.axvspan(*subject.on_axis(gap, 0), color="0.92", zorder=0, label="gap")
        breaks = subject.breaks(output)
        for time in subject.on_axis(breaks[(low <= breaks) & (breaks <= high)], 0):
            ax.axvline(time, color="C1", linestyle="--", linewidth=1.0, label="break")
        if unseen is not None:
            own = (unseen[2] == output) & (low <= unseen[0][:, 0]) & (unseen[0][:, 0] <= high)
            _draw_points(ax, subject, unseen[0][own], unseen[1][own], "x", "C3", "held out")
        if x is not None and len(grid) > 1:
            ax.set_xlim(along[0], along[-1])
    name_curves(cells, subject, chosen, along)
    if axes is None:
        keys = {
            text: handle
            for ax in cells
            for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=6, frameon=False)
        if outputs is None:
            note_omitted(figure, subject, len(chosen))
    return figure


def _grid(subject: Subject, unseen: tuple[Array, ...] | None) -> Array:
    if subject.inputs is None:
        raise ValueError("The model holds no data that would give a range. Pass x or data.")
    known = subject.inputs if unseen is None else np.concatenate([subject.inputs, unseen[0]])
    return np.linspace(float(known.min()), float(known.max()), _GRID_POINTS)[:, None]


def _draw_points(
    ax: Axes, subject: Subject, x: Array, y: Array, marker: str, color: str, name: str
) -> None:
    if len(y):
        shown = np.random.default_rng(0).permutation(len(y))[:_MAX_MARKERS]
        along = subject.on_axis(x[np.sort(shown), 0], 0)
        size = float(np.clip(45 / len(y) ** 0.5, 1.5, 3.5))
        ax.plot(along, y[np.sort(shown)], marker, color=color, markersize=size, label=name)


def find_gaps(x: Array, start: float, end: float) -> Array:
    """Return the stretches `[G, 2]` that are far wider than the usual spacing of `x`."""
    edges = np.unique(np.concatenate([[start], x, [end]]))
    widths = np.diff(edges)
    usual = np.median(widths) if len(x) > 2 and len(widths) else 0.0
    # Among n points thrown at random, the widest spacing is about log₂(n) times the median.
    wide = (widths > (2 + np.log2(len(edges))) * usual) & (widths > 0.01 * (end - start))
    return np.column_stack([edges[:-1][wide], edges[1:][wide]])


def plot_history(result: object, *, ax: Axes | None = None) -> Figure:
    """Draw the loss by iteration, with a running mean if it is noisy; return the figure.

    :param result: a `TrainResult`, a fitted regressor or imputer, or a sequence of losses.
    """
    result = getattr(result, "regressor_", result)
    result = getattr(result, "train_result_", result)
    losses = as_floats(getattr(result, "history", result), "The history")
    if losses.ndim != 1 or not len(losses):
        raise ValueError(
            f"Expected what mogp.train returns or a list of losses, but got shape {losses.shape}."
        )
    figure, (ax,) = panels(ax, 1, (6.4, 3.2))
    window = len(losses) // 40
    noisy = window > 1 and np.mean(np.diff(losses) > 0) > 0.2
    marker = "." if len(losses) < 30 else ""
    (line,) = ax.plot(losses, marker=marker, alpha=0.35 if noisy else 1.0)
    if noisy:
        smooth = np.convolve(losses, np.ones(window) / window, mode="valid")
        ax.plot(np.arange(len(smooth)) + (window - 1) / 2, smooth, color=line.get_color())
    ax.set(xlabel="iteration", ylabel="loss")
    ax.locator_params(axis="x", integer=True)
    return figure
