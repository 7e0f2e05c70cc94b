"""Predictions over two inputs."""

import numpy as np
from scipy.stats import norm

from .._checks import as_count, check_choice
from .aliases import Data, Drawable, Figure, Names, Outputs, Panels
from .canvas import MAX_PANELS, PLAIN, label, note_omitted, panels, tidy_dates
from .regressor_subject import UnitSubject, as_subject
from .sections import section

_ONE_DEVIATION = 2 * norm.cdf(1) - 1
_MAX_MARKERS = 2000


def plot_maps(
    model: Drawable,
    *,
    at: object = None,
    quantity: str = "mean",
    outputs: Outputs = None,
    output_names: Names = None,
    data: Data = None,
    resolution: int = 60,
    axes: Panels = None,
) -> Figure:
    """Draw a map of each output over the box of its two inputs, with the data; return the figure.

    :param at: a dict with the values of any other inputs, by name or for a model by position. For
        a fit of stations, a time is enough; by default the last.
    :param quantity: `"mean"`, with the data in the same colours, or `"std"`, the deviation of a
        new observation. Under a regressor's transform they are the median and half the 68% band.
    :param outputs: names or positions; by default the first 16.
    :param data: `(X, Y)` to draw, in the model's layout; by default its own.
    :param resolution: the cells along each side.
    :param axes: one per output.
    """
    check_choice(quantity, "quantity", ("mean", "std"))
    resolution = as_count(resolution, "resolution", 2)
    subject = as_subject(model, data, output_names)
    if isinstance(subject, UnitSubject):
        raise ValueError("plot_maps needs two inputs, but groups have one. Use plot_predictions.")
    subject = section(subject, at, 2)
    if subject.inputs is None:
        raise ValueError("The model holds no data that would give a range. Pass data.")
    chosen = subject.predictable(outputs, MAX_PANELS)
    sides = np.linspace(subject.inputs.min(axis=0), subject.inputs.max(axis=0), resolution).T
    grid = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    bands = subject.bands(grid, chosen, _ONE_DEVIATION)
    shown = [subject.on_axis(side, column) for column, side in enumerate(sides)]
    columns = len(chosen) if len(chosen) < 4 else min(4, int(np.ceil(len(chosen) ** 0.5)))
    figure, cells = panels(axes, len(chosen), (4.4, 3.0), columns)
    for ax, output, (centre, lower, upper) in zip(cells, chosen, bands, strict=True):
        values = centre if quantity == "mean" else (upper - lower) / 2
        colours = "viridis" if quantity == "mean" else "magma"
        mesh = ax.pcolormesh(*shown, values.reshape(resolution, -1), cmap=colours, rasterized=True)
        if subject.x is not None:
            own = np.flatnonzero(subject.index == output)
            own = np.random.default_rng(0).permutation(own)[:_MAX_MARKERS]
            x, y = (subject.on_axis(subject.x[own, column], column) for column in (0, 1))
            fill = mesh.to_rgba(subject.y[own]) if quantity == "mean" else "black"
            size = min(1.0, 300 / max(len(own), 1))  # so that many sites do not hide the map
            ax.scatter(x, y, facecolors=fill, s=12 * size, edgecolors="white", lw=0.4 * size)
        ax.figure.colorbar(mesh, ax=ax, label=quantity)
        title = f"{label(subject.names[output])}\n{subject.caption}".rstrip()
        ax.set_title(title, fontsize="medium", **PLAIN)
        ax.set_xlabel(label(subject.input_names[0]), **PLAIN)
        ax.set_ylabel(label(subject.input_names[1]), **PLAIN)
        tidy_dates(ax, shown[0])
    if axes is None and outputs is None:
        note_omitted(figure, subject, len(chosen))
    return figure
