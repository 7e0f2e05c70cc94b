"""Covariance between outputs by lag."""

import numpy as np
from numpy.typing import ArrayLike

from .aliases import Drawable, Figure, Names, Outputs, Panels
from .canvas import (
    PLAIN,
    along,
    as_axis,
    check_dimension,
    choose_pairs,
    grid_shape,
    label,
    note_omitted,
    panels,
)
from .regressor_subject import as_subject
from .subject import Subject


def plot_cross_covariance(
    model: Drawable,
    lags: ArrayLike | None = None,
    *,
    outputs: Outputs = None,
    output_names: Names = None,
    dimension: int = 0,
    axes: Panels = None,
) -> Figure:
    """Draw `cov(a(x + lag), b(x))`, which peaks at a positive lag if a follows b.

    Up to four outputs give every pair; more are each paired with the first. Returns the figure.

    :param model: a kernel, a GPflow model or a fitted regressor or imputer.
    :param lags: a flat array; by default as far as the covariance reaches, within the data's span.
    :param outputs: names or positions; by default the first 16.
    :param dimension: the input column along which to lag.
    :param axes: one per pair.
    """
    subject = as_subject(model, None, output_names)
    check_dimension(subject, dimension)
    chosen, pairs = choose_pairs(subject, outputs, with_self=True)
    if lags is None:
        lags = _reach(subject, chosen, dimension) * np.linspace(-1, 1, 801)
    lags = as_axis(lags, "lags")
    covariance = subject.covariance(along(subject, lags, dimension), chosen)
    figure, cells = panels(axes, len(pairs), (4.8, 1.9))
    for ax, (i, j) in zip(cells, pairs, strict=True):
        ax.plot(lags, covariance[:, i, j], color="C0")
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
        first, second = (label(subject.names[chosen[place]], 18) for place in (i, j))
        ax.set_title(f"{first} at x + lag, {second} at x", fontsize="medium", **PLAIN)
        ax.set_ylabel("covariance")
    unit = subject.units[dimension]
    for ax in cells[-grid_shape(len(pairs))[1] :]:
        ax.set_xlabel(f"lag ({unit})" if unit else "lag")
    if axes is None and outputs is None:
        note_omitted(figure, subject, len(chosen))
    return figure


def _reach(subject: Subject, outputs: list[int], dimension: int) -> float:
    """Return the lag beyond which all correlations are slight, whatever the units."""
    span = 0.0 if subject.inputs is None else float(np.ptp(subject.inputs[:, dimension]))
    lags = span * np.geomspace(1e-6, 1, 600) if span else np.geomspace(1e-12, 1e12, 2400)
    covariance = subject.covariance(along(subject, np.append(0.0, lags), dimension), outputs)
    deviations = np.sqrt(np.diag(covariance[0]))
    felt = (np.abs(covariance[1:]) > 0.01 * np.outer(deviations, deviations)).any(axis=(1, 2))
    if not felt.any() or felt[-50:].any():  # white, or periodic or constant
        return (span if felt.any() else span / 100) or 10.0
    return float(1.2 * lags[felt].max())
