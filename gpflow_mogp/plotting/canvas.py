"""Figures, grids of panels, plain labels, and which pairs of outputs to draw."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_count, as_floats, check_finite, import_extra
from .._types import Array
from .aliases import Axes, Figure, Outputs, Panels
from .subject import Subject

# Otherwise the text between two dollar signs is typeset as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MAX_PANELS = 16
_MAX_LABEL = 40


def label(name: object, length: int = _MAX_LABEL) -> str:
    """Return a name as text; a long one loses its middle, since names often differ at the end."""
    text = str(name)
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def grid_shape(count: int) -> tuple[int, int]:
    """Return the rows and columns in which so many wide panels are easiest to read."""
    columns = 1 if count <= 4 else 2 if count <= 10 else 3
    return math.ceil(count / columns), columns


def panels(
    axes: Panels, count: int, size: tuple[float, float], columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """Return a figure and `count` axes: the user's, or a new grid of panels of `size` inches."""
    if axes is not None:
        given = list(np.ravel(np.asarray(axes, dtype=object)))
        if len(given) < count:
            raise ValueError(
                f"This plot needs {count} axes, but got {len(given)}. Pass more, or choose fewer "
                "outputs."
            )
        # The parent of a subfigure, or the figure itself.
        return given[0].figure.figure, given[:count]
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    columns = columns or grid_shape(count)[1]
    rows = math.ceil(count / columns)
    inches = (max(size[0] * columns, 6.4 if count > 1 else 0), size[1] * rows + 0.5)
    figure = pyplot.figure(figsize=inches, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def note_omitted(figure: Figure, subject: Subject, shown: int) -> None:
    """Say on a figure of our own that the default left outputs out."""
    if shown < (total := len(subject.choose(None))):
        text = f"{shown} of {total} outputs; choose others with outputs="
        figure.suptitle(text, fontsize="medium")


def tidy_dates(ax: Axes, values: ArrayLike) -> None:
    """Keep the labels of a date axis short, so that they do not overlap."""
    if np.asarray(values).dtype.kind in "MO":
        from .date_labels import label_dates

        label_dates(ax.xaxis, getattr(values, "tz", None))


_MAX_OUTPUTS_IN_ALL_PAIRS = 4


def name_curves(
    cells: Sequence[Axes], subject: Subject, outputs: list[int], times: ArrayLike
) -> None:
    """Title panels along one input by their outputs, and name that input under the last row."""
    for ax, output in zip(cells, outputs, strict=True):
        ax.margins(x=0.01)
        ax.set_title(label(subject.names[output]), fontsize="medium", loc="left", **PLAIN)
        tidy_dates(ax, times)
    if subject.caption:
        cells[0].set_title(subject.caption, fontsize="medium", loc="right", **PLAIN)
    for ax in cells[-grid_shape(len(outputs))[1] :]:
        ax.set_xlabel(label(subject.input_names[0]), **PLAIN)


def choose_pairs(
    subject: Subject, outputs: Outputs, *, with_self: bool
) -> tuple[list[int], list[tuple[int, int]]]:
    """Return outputs, and pairs of places among them: all, or of many each with the first."""
    chosen = subject.choose(outputs, MAX_PANELS)
    places = range(len(chosen))
    firsts = places if len(chosen) <= _MAX_OUTPUTS_IN_ALL_PAIRS else [0]
    with_self = with_self or len(chosen) == 1
    return chosen, [(i, j) for j, i in itertools.product(firsts, places) if i > j - with_self]


def check_dimension(subject: Subject, dimension: int) -> None:
    """Refuse an input column that the model does not have."""
    if as_count(dimension, "dimension", 0) >= subject.input_dim:
        raise ValueError(f"dimension must be below {subject.input_dim}, but is {dimension}.")


def along(subject: Subject, values: Array, dimension: int) -> Array:
    """Return points `[L, D]` that are zero but in one column."""
    return np.outer(values, np.eye(subject.input_dim)[dimension])


def as_axis(values: ArrayLike, name: str) -> Array:
    """Return the user's lags or frequencies, sorted."""
    axis = as_floats(values, name)
    check_finite(axis, name)
    if axis.size < 2 or axis.size != len(axis):
        raise ValueError(f"{name} must be a flat array of several values, not {list(axis.shape)}.")
    return np.sort(axis.ravel())
