"""Matrices over pairs of outputs."""

from collections.abc import Hashable

import numpy as np

from .._types import Array
from .aliases import Axes, Drawable, Figure, Names, Outputs
from .canvas import PLAIN, label, panels
from .regressor_subject import as_subject

_MAX_TICKS = 30
_MAX_ANNOTATED = 13


def plot_correlations(
    model: Drawable,
    *,
    partial: bool = False,
    outputs: Outputs = None,
    output_names: Names = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the correlations between the outputs at one input; return the figure.

    For a regressor or an imputer they are those of its `summary()`, which count the noise. For a
    model or a kernel they are those of the noise-free outputs.

    :param partial: whether to hold all other outputs fixed, drawn or not. That leaves nearly zero
        where two are linked only through a third. A model's Gaussian noise counts here too.
    :param outputs: names or positions; by default all.
    """
    subject = as_subject(model, None, output_names)
    chosen = subject.choose(outputs)
    names, title = (
        [subject.names[output] for output in chosen],
        "partial " * partial + "correlation",
    )
    return _draw_matrix(ax, subject.correlations(chosen, partial), names, title, "RdBu_r", (-1, 1))


def plot_sharing(
    model: Drawable, *, outputs: Outputs = None, output_names: Names = None, ax: Axes | None = None
) -> Figure:
    """Draw what each pair of outputs shares, grey where none was fitted; return the figure.

    :param model: a trained `PairwiseGPR`, or a `MOGPRegressor` that holds one.
    :param outputs: names or positions; by default all.
    """
    subject = as_subject(model, None, output_names)
    if not hasattr(subject.model, "sharing_matrix"):
        raise TypeError(
            f"plot_sharing needs a PairwiseGPR, but got {type(subject.model).__name__}. For a "
            "joint model use plot_correlations."
        )
    chosen = subject.choose(outputs)
    sharing = np.abs(subject.model.sharing_matrix())[np.ix_(chosen, chosen)]
    limits = (0.0, float(np.nan_to_num(sharing).max()) or 1.0)
    names = [subject.names[output] for output in chosen]
    return _draw_matrix(ax, sharing, names, "sharing", "Blues", limits)


def _draw_matrix(
    given: Axes | None,
    values: Array,
    names: list[Hashable],
    title: str,
    colours: str,
    limits: tuple[float, float],
) -> Figure:
    size = len(names)
    side = float(np.clip(2.5 + 0.4 * size, 4.0, 8.0))
    figure, (ax,) = panels(given, 1, (side + 1.0, side - 0.5))
    ax.set_facecolor("0.8")
    image = ax.imshow(values, cmap=colours, vmin=limits[0], vmax=limits[1], interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=title)
    ticks = range(0, size, -(-size // _MAX_TICKS))
    texts = [label(names[tick], 24) for tick in ticks]
    ax.set_xticks(ticks, texts, rotation=45, ha="right", rotation_mode="anchor", **PLAIN)
    ax.set_yticks(ticks, texts, **PLAIN)
    ax.grid(False)
    if given is None:
        # A layout leaves too little room for the labels of axes that are held square.
        ax.set_aspect("auto")
        room = 0.08 * max(map(len, texts))
        figure.set_size_inches(side + 0.5 + room, side - 0.3 + 0.7 * room)
    if size <= _MAX_ANNOTATED:
        font = "medium" if size <= 5 else "x-small"
        for row, column in np.argwhere(np.isfinite(values)):
            value = values[row, column]
            ink = "white" if abs(value) > 0.6 * limits[1] else "black"
            text = f"{value:.2f}" if value else "0"
            ax.text(column, row, text, ha="center", va="center", color=ink, fontsize=font)
    return figure
