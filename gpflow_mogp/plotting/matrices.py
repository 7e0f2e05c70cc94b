"""Matrices over pairs of outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array
from .canvas import PLAIN, label, panels
from .regressor_subject import as_subject

_MAX_TICKS = 30
_MAX_ANNOTATED = 13


def plot_correlations(
    model: Any, *, outputs: Any = None, output_names: Sequence[Any] | None = None, ax: Any = None
) -> Any:
    """Draw the correlation of the noise-free outputs at one input; return the figure.

    :param model: a kernel, a GPflow model or a fitted `MOGPRegressor`.
    :param outputs: names or positions; by default all.
    """
    subject = as_subject(model, None, output_names)
    chosen = subject.choose(outputs)
    covariance = subject.covariance(np.zeros((1, subject.input_dim)), chosen)[0]
    deviations = np.sqrt(np.diag(covariance))
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = covariance / deviations[:, None] / deviations
    names = [subject.names[output] for output in chosen]
    return _draw_matrix(ax, correlation, names, "correlation", "RdBu_r", (-1.0, 1.0))


def plot_sharing(
    model: Any, *, outputs: Any = None, output_names: Sequence[Any] | None = None, ax: Any = None
) -> Any:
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
    ax: Any, values: Array, names: list[Any], title: str, colours: str, limits: tuple[float, float]
) -> Any:
    size = len(names)
    side = float(np.clip(2.5 + 0.4 * size, 4.0, 8.0))
    figure, (ax,) = panels(ax, 1, (side + 1.0, side - 0.5))
    ax.set_facecolor("0.8")
    image = ax.imshow(values, cmap=colours, vmin=limits[0], vmax=limits[1], interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=title, shrink=0.8)
    ticks = range(0, size, -(-size // _MAX_TICKS))
    texts = [label(names[tick], 24) for tick in ticks]
    ax.set_xticks(ticks, texts, rotation=45, ha="right", rotation_mode="anchor", **PLAIN)
    ax.set_yticks(ticks, texts, **PLAIN)
    ax.grid(False)
    if size <= _MAX_ANNOTATED:
        font = "medium" if size <= 5 else "x-small"
        for row, column in np.argwhere(np.isfinite(values)):
            value = values[row, column]
            ink = "white" if abs(value) > 0.6 * limits[1] else "black"
            text = f"{value:.2f}" if value else "0"
            ax.text(column, row, text, ha="center", va="center", color=ink, fontsize=font)
    return figure
