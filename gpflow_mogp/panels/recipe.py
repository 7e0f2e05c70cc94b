"""Which shapes and knots a panel gets, and where its parameters start."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..mixture import recipes
from ..mixture.model import CONSTANT, Mixture
from ..numerics.family import Shape, Values
from ..numerics.grid import by_label
from .likelihood import EFFECT, Levels
from .model import between_knots, end_to_end, in_order
from .visits import Visits

# The shared part costs the cube of its knots times the outputs. Times that units have in common
# are all knots up to the first number; otherwise the second is shared out, within limits.
_MOST_NODES, _USUAL_NODES, _KNOTS = 2500, 384, (16, 96)
_LEAST_AT_A_DATE = 2.0  # units, on average, for the date to be one that they have in common
_LEAST_PIECES = 24  # of the span, so that a curve through a few visits is smooth between them
# Beyond the data, knots go on at the usual step, and then ever wider, to so many spans.
_EVEN_NODES, _EVEN_KNOTS, _WIDENING, _REACH = 1024, (8, 256), 1.2, 1000
_SETTLED_BITS = 5  # of the number of dates: a feed's knots move when it has grown by 3 to 6%
_LONG_UNITS = 0.9  # the quantile of the units' spans that the ladders reach
# With lengthscales in spans. Many units show how long a slope lasts, which one series cannot.
TRENDS = (("matern32", 0.4), ("matern52", 1.0), ("matern32", 3.0))
_EFFECT_VARIANCE, _LEVEL_VARIANCE = 0.03, 0.3  # at the start, in the output's variance


class Timing(NamedTuple):
    """The times of a panel."""

    step: float
    """The usual one within a unit."""
    span: float
    """Of the longer units."""
    dates: Array
    """The distinct times."""
    are_common: bool
    """Whether several units are seen at the usual date."""

    @classmethod
    def of(cls, x: Array) -> "Timing":
        """Return that of inputs `[N, D]`."""
        return cls.of_visits(Visits.of(x))

    @classmethod
    def of_visits(cls, visits: Visits) -> "Timing":
        """Return that of these."""
        (dates, steps, _, ends), whole = visits, float(visits.dates[-1] - visits.dates[0]) or 1.0
        step, spans = visits.step or whole, ends[:, 1] - ends[:, 0]
        span = float(np.quantile(spans[spans > 0], _LONG_UNITS)) if len(steps) else whole
        common = len(steps) + len(spans) >= _LEAST_AT_A_DATE * len(dates)
        return cls(step, max(span, step), dates, common)

    def has_shocks(self, width: int) -> bool:
        """Whether each date is a knot, so that units can share a shock at it."""
        return self.are_common and len(self.dates) * width <= _MOST_NODES

    def settled(self, width: int) -> "Timing":
        """Return it without its latest few dates, so that most new ones leave the knots in place.

        Dates that are knots themselves all stay, and so do any beyond the even knots' reach.
        """
        stride = 2 ** max(len(self.dates).bit_length() - _SETTLED_BITS, 0)
        earlier = self._replace(dates=self.dates[: len(self.dates) // stride * stride])
        near = np.ptp(self.dates) <= (1 + _EVEN_KNOTS[0] / _KNOTS[1]) * np.ptp(earlier.dates)
        are_knots = earlier.has_shocks(width) or len(earlier.dates) <= _KNOTS[1]
        return earlier if near and not are_knots else self

    def inner_knots(self, width: int) -> Array:
        """Return the knots over the dates, for groups of so many outputs."""
        dates, most = self.dates, int(np.clip(_USUAL_NODES // width, *_KNOTS))
        if not self.has_shocks(width) and len(dates) > most:
            # Half of them go where the dates are, and half evenly.
            place = np.linspace(0, 1, len(dates)) + (dates - dates[0]) / np.ptp(dates)
            return np.asarray(np.interp(np.linspace(0, 2, most), place, dates))
        pieces = np.ceil(np.diff(dates) * min(_LEAST_PIECES, most) / (np.ptp(dates) or 1.0) - 1e-6)
        places = np.r_[0, np.cumsum(np.maximum(pieces, 1))]
        return np.asarray(np.interp(np.arange(places[-1] + 1), places, dates))

    def knots(self, width: int) -> Array:
        """Return those, and more on both sides for forecasts."""
        inner, whole = self.inner_knots(width), np.ptp(self.dates) or 1.0
        spaced = self.dates if self.has_shocks(width) else inner
        step = float(np.median(np.diff(spaced))) if len(spaced) > 1 else whole
        step /= np.ceil(step * _LEAST_PIECES / whole - 1e-6) if len(inner) > len(spaced) else 1
        even = int(np.clip(_EVEN_NODES // width, *_EVEN_KNOTS))
        wider = np.arange(np.log(_REACH * whole / step) / np.log(_WIDENING))
        beyond = step * np.cumsum(np.r_[np.ones(even), _WIDENING**wider])
        return np.asarray(np.r_[inner[0] - beyond[::-1], inner, inner[-1] + beyond])


class Recipe(NamedTuple):
    """A mixture to start from, and what its shapes stand for."""

    start: Mixture
    levels: Levels
    shocks: Array
    """A mask of those among a hierarchy's shared shapes."""


def _mean_curves(values: Values, knots: Array) -> tuple[Values, Array]:
    """Return each output's mean near each knot, and the one `[N]` of each value."""
    around, weights = between_knots(knots, values.x[:, 0])
    near = np.take_along_axis(around, weights.argmax(axis=1)[:, None], axis=1)[:, 0]
    keys, place = np.unique(values.output * len(knots) + near, return_inverse=True)
    counts = np.bincount(place)
    means, (output, knot) = np.bincount(place, values.y) / counts, np.divmod(keys, len(knots))
    # A mean of few values would take their own scatter with it.
    usual = (means * (counts - 1) / counts)[place] if counts.min() < 3 else means[place]
    return Values(knots[knot, None], output, means, 0 * means), usual


def group_outputs(values: Values) -> list[Array]:
    """Return sets of outputs that move together."""
    return recipes.group_outputs(values._replace(x=end_to_end(values.x)))


def make_recipe(
    values: Values, groups: list[Array], timing: Timing, frequencies: Sequence[float], blocks: Array
) -> Recipe:
    """Return the recipe for a sample of a panel with this timing.

    :param blocks: `[F]`, the block of each feature.
    """
    values, width = values.take(in_order(values)), max(map(len, groups))
    inner, has_shocks = timing.inner_knots(width), timing.has_shocks(width)
    curves, usual = _mean_curves(values, inner)
    own = [
        *recipes.ladders(timing.step, timing.span, frequencies, TRENDS),
        Shape("matern12", CONSTANT),
    ]
    rest = Values(end_to_end(values.x), values.output, values.y - usual, values.noise)
    start = recipes.start(rest, groups, own, values.x[:, -1])
    matrices = start.matrices.copy()
    for member, outputs in enumerate(groups):
        sizes = {p: rest.y[rows].var() + 1e-6 for p, rows in by_label(rest.output)}
        level = [_LEVEL_VARIANCE * sizes.get(p, 1.0) for p in outputs]
        matrices[member, -2] = np.diag(np.pad(level, (0, width - len(level)), constant_values=1.0))

    dates = timing.dates if has_shocks else inner
    step, span = (np.median(np.diff(dates)), np.ptp(dates)) if len(dates) > 1 else (1.0, 1.0)
    shared = recipes.ladders(float(step), float(span), frequencies if has_shocks else (), TRENDS)
    # The walk is the longest rough shape, and belongs to the mean curve.
    is_shock = [s.kind == "matern12" and not s.frequency and s.lengthscale <= span for s in shared]
    shared = [s for s, shock in zip(shared, is_shock, strict=True) if has_shocks or not shock]
    common = recipes.start(curves, groups, shared)
    kept = slice(1 - has_shocks, None)
    shocks = np.r_[True, is_shock, False] if has_shocks else np.zeros(len(shared) + 1, bool)

    count = int(blocks.max(initial=-1)) + 1
    effects = np.tile(_EFFECT_VARIANCE * np.eye(width), (len(groups), count, 1, 1))
    scales = (
        start.lengthscales[:, :-1],
        np.ones((len(groups), count, 1)),
        common.lengthscales[:, kept],
    )
    mixture = replace(
        start,
        kinds=(*start.kinds[:-1], *[EFFECT] * count, *common.kinds[kept]),
        frequencies=np.r_[start.frequencies[:-1], np.zeros((count, 1)), common.frequencies[kept]],
        lengthscales=np.concatenate(scales, axis=1),
        matrices=np.concatenate([matrices[:, :-1], effects, common.matrices[:, kept]], axis=1),
    )
    return Recipe(mixture, Levels(count + len(shocks), timing.knots(width), blocks), shocks)
