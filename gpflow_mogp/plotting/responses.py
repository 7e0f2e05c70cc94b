"""How outputs answer to their drivers: after a pulse, and at a level that lasts."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from scipy.stats import norm

from .._checks import check_level
from ..numerics.threads import serial_blas
from ..tables.drivers import driver_names
from .aliases import Axes, Drawable, Figure, Outputs, Panels
from .canvas import PLAIN, label, panels
from .regressor_subject import RegressorSubject

_MAX_ROWS = 6


def plot_responses(
    model: Drawable,
    *,
    outputs: Outputs = None,
    drivers: Hashable | Iterable[Hashable] = None,
    level: float = 0.95,
    axes: Panels = None,
) -> Figure:
    """Draw a row for each output and driver, with the answers to a pulse and to a level.

    Both are averages over the conditions in the table. The pulse is one reading that is a standard
    deviation up. The level lasts for four memories, and is set against the driver's mean.

    :param model: a regressor or imputer that was fitted with `drivers=`.
    :param outputs: names or positions; by default all that respond.
    :param drivers: names. Without them, the six pairs with the largest shares are drawn. A
        driver that an output does not answer to is left out.
    :param level: the chance that a band holds the true answer.
    :param axes: two per row.
    """
    check_level(level)
    fitted: Any = getattr(model, "record_", None)
    if hasattr(fitted, "columns") and fitted.schema.has_units:
        raise ValueError(
            "plot_responses does not draw a fit with groups. See summary().responses, or pass "
            "other values of the drivers to predict, as drivers=."
        )
    if not hasattr(fitted, "report"):
        raise ValueError(
            "plot_responses needs a regressor or imputer that was fitted with drivers=. Name the "
            "causes there, and fit again."
        )
    subject, report, names = (
        RegressorSubject(model, None, None),
        fitted.report,
        fitted.columns.names,
    )
    chosen = report.outputs if outputs is None else subject.choose(outputs)
    wanted = list(map(names.index, driver_names(drivers, names) or names))
    pairs = [(p, d) for p in chosen for d in wanted if d in report.acting(p)]
    if not (total := len(pairs)):
        raise ValueError(
            "The fit found no response of these outputs to these drivers, so there is nothing to "
            "draw. summary().responses lists those that it found."
        )
    with serial_blas():
        if drivers is None:
            shares = {p: report.shares(p) for p in dict(pairs)}
            strongest = sorted(pairs, key=lambda pair: -shares[pair[0]][pair[1]])[:_MAX_ROWS]
            pairs = sorted(strongest, key=lambda pair: chosen.index(pair[0]))
        reach = float(norm.ppf(0.5 + level / 2))
        curves = [(report.to_pulse(*pair, reach), report.to_level(*pair, reach)) for pair in pairs]
    figure, cells = panels(axes, 2 * len(pairs), (4.4, 2.1), 2)
    for (p, d), (pulse, lasting), left, right in zip(
        pairs, curves, cells[::2], cells[1::2], strict=True
    ):
        driver, unit = label(names[d]), f" ({subject.units[0]})" if subject.units[0] else ""
        _draw(left, pulse, f"{driver}: {label(pulse.cause)}", f"lag{unit}")
        _draw(right, lasting, f"{driver}: {lasting.cause} {subject.units[0] or ''}", driver)
        left.set_ylabel(f"change in {label(subject.names[p], 20)}", **PLAIN)
    if axes is None and len(pairs) < total:
        text = f"the {len(pairs)} largest of {total} responses; choose others with drivers="
        figure.suptitle(text, fontsize="medium")
    return figure


def _draw(ax: Axes, curve: Any, title: str, name: str) -> None:
    centre, lower, upper = curve.bands
    ax.axhline(0.0, color="0.6", linewidth=0.8)
    if isinstance(curve.along, list):
        places = np.arange(len(centre))
        ax.errorbar(
            places, centre, [centre - lower, upper - centre], fmt="o", color="C0", capsize=3
        )
        ax.set_xticks(places, [label(own, 12) for own in curve.along], **PLAIN)
        ax.set_xlim(-0.5, len(centre) - 0.5)
    else:
        ax.plot(curve.along, centre, color="C0", linewidth=1.2)
        ax.fill_between(curve.along, lower, upper, color="C0", alpha=0.25, linewidth=0)
    ax.set_title(title, fontsize="medium", loc="left", **PLAIN)
    ax.set_xlabel(name, **PLAIN)
