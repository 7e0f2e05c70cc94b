"""Lays a summary out on one screen: as text, and as HTML in which every name stays text."""

import html
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from .summary import Summary

_MOST_OUTPUTS, _MOST_ITEMS, _MOST_NAMED = 10, 4, 3
_WIDTH, _LONGEST_NAME = 100, 24
_LEAST_SHARE, _LEAST_LINK = 0.01, 0.3  # that are worth naming
_TABLES = (
    *("validation", "outputs", "correlations", "partial_correlations", "relevance", "responses"),
    *("variance", "breaks", "outliers", "components", "candidates"),
)
_IDLE = {"candidates": ["failure"], "outputs": ["joint_weight"]}  # but in fits of earlier releases
# By the prefix of their columns in `validation`: what was hidden, and the simple method.
_TRIALS = {
    "": ("Hidden values", "interpolation"),
    "end_": ("Hidden ends of units", "last value"),
    "station_": ("Hidden stations", "inverse distance"),
}


class _Screen(NamedTuple):
    head: str
    tables: list[tuple[str, pd.DataFrame]]
    found: dict[str, str]
    more: list[str]
    """The attributes whose tables have rows."""


def _short(name: object) -> str:
    text, half = " ".join(str(name).split()), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:,.0f}" if 999 < abs(value) < 1e9 else f"{value:.3g}"


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.0%}"


def _some(items: Iterable[str], most: int = _MOST_ITEMS, between: str = "; ") -> str:
    found = list(items)
    return between.join(found[:most] + [f"and {len(found) - most} more"] * (len(found) > most))


def _count(number: int, what: str) -> str:
    return f"{number:,} {what}{'s' * (number != 1)}"


def _closest(summary: "Summary") -> pd.Series:
    """Return the output that each moves with most, if it does so with any."""
    links = np.nan_to_num(summary.correlations.to_numpy(float))
    np.fill_diagonal(links, 0)
    names, best = summary.correlations.index, np.abs(links).argmax(axis=1)
    found = [
        f"{_short(names[q])} {links[p, q]:+.2f}" if abs(links[p, q]) >= _LEAST_LINK else ""
        for p, q in enumerate(best)
    ]
    return pd.Series(found, names)


def _scores(summary: "Summary", prefix: str, most: int) -> tuple[str, pd.DataFrame]:
    parts = ("error", "interpolation_error", "coverage")
    error, simple, coverage = (summary.validation[prefix + part].astype(float) for part in parts)
    (title, method), ratio = _TRIALS[prefix], error / simple.where(simple > 0)
    table = pd.DataFrame({"error": error.map(_number), method: simple.map(_number)})
    table["ratio"] = ratio.map(lambda value: "" if np.isnan(value) else f"{value:.2f}")
    table["in 95% band"] = coverage.map(_percent)
    if not prefix and summary.inference != "pairwise" and any(closest := _closest(summary)):
        table["moves most with"] = closest.to_numpy()
    title += ", with root mean squared errors in the outputs' units"
    if len(table) > most:
        table = table.iloc[np.argsort(-ratio.to_numpy(), kind="stable")[:most]]
        title += f". The worst {most} of {len(ratio):,}; the median ratio is {ratio.median():.2f}"
    return title, table.rename(index=_short)


def _strongest(shares: pd.Series, remarks: pd.Series | None = None) -> str:
    order = [k for k in np.argsort(-shares.to_numpy()) if shares.iloc[k] >= _LEAST_SHARE]
    parts = (
        f"{_short(shares.index[k])} {shares.iloc[k]:.0%}"
        + ("" if remarks is None else remarks.iloc[k])
        for k in order
    )
    return _some(parts, _MOST_NAMED, ", ") or "none"


def _drivers(summary: "Summary") -> Iterable[str]:
    unit = " days" * (summary.unit == "days")
    for output, own in summary.responses.groupby(level=0, sort=False):
        own = own.droplevel(0)
        memories = own["memory"].map(lambda time: f" (memory {time:.3g}{unit})" * (time > 0))
        yield f"{_short(output)}: {_strongest(own['share'], memories)}"


def _found(summary: "Summary") -> dict[str, str]:
    transforms = summary.outputs["transform"]
    periods = _some(map("{:.4g}".format, summary.periods), 2 * _MOST_ITEMS, ", ")
    unit = "days" if summary.stations and "days" in summary.unit else summary.unit
    found = {
        "periods": periods and f"{periods} (in {unit})",
        "daily profiles": "; ".join(summary.kinds_of_day),
        "transforms": _some(
            f"{name} of {_some(map(_short, transforms.index[transforms == name]), between=', ')}"
            for name in transforms[transforms != "none"].unique()
        ),
        "breaks": _some(
            f"{_short(output)} by {size:+.3g} at {str(time).removesuffix(' 00:00:00')}"
            for time, output, size, _ in summary.breaks.itertuples(index=False)
        ),
        "outliers": "",
        "rules": _some(summary.rules),
        "drivers": "" if summary.responses.empty else _some(_drivers(summary)),
    }
    if len(summary.outliers):
        counts = summary.outliers.iloc[:, -3].value_counts().items()
        found["outliers"] = _some(f"{count} in {_short(output)}" for output, count in counts)
    if summary.units:
        found["units"] = f"{summary.units} units around a mean curve"
        found["units"] += ", with shocks at shared dates" * summary.shocks
    found = {name: text for name, text in found.items() if text}
    return found or {"found": "no periods, transforms, breaks, outliers or rules"}


def _screen(summary: "Summary") -> _Screen:
    head = f"{_count(len(summary.outputs), 'output')}, "
    head += _count(int(summary.outputs["observations"].sum()), "value")
    head += f" at {_count(summary.stations, 'station')}" * bool(summary.stations)
    head += f"; kernel {summary.kernel}{' with a rough background' * summary.background}"
    head += f", inference {summary.inference}" + "; the fit did not converge" * (
        not summary.converged
    )
    trials = [prefix for prefix in _TRIALS if f"{prefix}error" in summary.validation]
    trials = trials if len(summary.validation) else []
    has_shares = not summary.relevance.empty and not summary.stations
    most = _MOST_OUTPUTS // max(len(trials) + has_shares, 1)
    tables = [_scores(summary, prefix, most) for prefix in trials]
    if has_shares:
        shares = summary.relevance.iloc[:most]
        strongest = np.sort(np.argsort(-shares.max().to_numpy())[: 2 * _MOST_ITEMS])
        title = "The share of each output's variance that involves each input"
        title += ", in part" * (shares.iloc[:, strongest].shape != summary.relevance.shape)
        tables.append(
            (title, shares.iloc[:, strongest].map(_percent).rename(index=_short, columns=_short))
        )
    found = _found(summary) | ({} if trials else {"validation": "too few values to hide any"})
    return _Screen(head, tables, found, [n for n in _TABLES if not getattr(summary, n).empty])


def _wrapped(text: str, first: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=" " * len(first))


def as_text(summary: "Summary") -> str:
    """Return the screen."""
    head, tables, found, more = _screen(summary)
    width = max(map(len, found)) + 2
    blocks = [_wrapped(head), *(f"{_wrapped(title)}\n{own.to_string()}" for title, own in tables)]
    blocks.append("\n".join(_wrapped(text, name.ljust(width)) for name, text in found.items()))
    return "\n\n".join([*blocks, _wrapped(", ".join(more), "Attributes: ")])


def as_html(summary: "Summary") -> str:
    """Return the screen, and the other tables folded up below it."""
    head, tables, found, more = _screen(summary)
    parts = [f"<p><b>{html.escape(head)}</b></p>"]
    parts += [f"<p>{html.escape(title)}</p>{own.to_html(border=0)}" for title, own in tables]
    items = (f"<li><b>{name}:</b> {html.escape(text)}</li>" for name, text in found.items())
    parts.append(f"<ul>{''.join(items)}</ul>")
    for name in more:
        table = getattr(summary, name).drop(columns=_IDLE.get(name, []), errors="ignore")
        table = table.to_html(border=0, max_rows=60, max_cols=20, na_rep="", float_format=_number)
        parts.append(f"<details><summary><code>{name}</code></summary>{table}</details>")
    # These classes keep a notebook from typesetting what lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
