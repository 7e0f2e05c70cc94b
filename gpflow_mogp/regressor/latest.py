"""What all values up to a time say of later times, which answers in place of a fit's model."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..calibration.activity import Lately
from ..engines.statespace.filter import Filter
from ..mixture.model import Fit
from ..numerics.family import Values
from ..series.survey import Baseline


class NeedsHistory(Exception):
    """The latest rows are not enough, so the question goes to the whole fit."""


class Errors(NamedTuple):
    """What the errors of one output's response come to at its values, in order of time."""

    time: Array
    columns: Array  # [N, R]
    noise: Array


@dataclass(frozen=True)
class Latest:
    """A `Predictor` for the times from its last on."""

    fit: Fit
    baseline: Baseline
    filters: dict[int, Filter]
    """Of the fit's groups that have values, by number."""
    lately: Lately | None
    remainders: dict[int, Filter]
    """Of each output that responds to drivers, on its `Errors`."""
    time: float = -np.inf
    tally: Array = field(default_factory=lambda: np.zeros(4))
    """Sums of the values so far, which tell whether a later fit still has just those."""

    def parts(self, values: Values) -> dict[int, tuple[Array, Values]]:
        """Return each filter's places among the values, and those with its own output numbers."""
        found = {}
        for number in self.filters:
            outputs = self.fit.groups[number][0]
            place = np.minimum(np.searchsorted(outputs, values.output), len(outputs) - 1)
            own = np.flatnonzero(outputs[place] == values.output)
            found[number] = own, values._replace(output=place).take(own)
        return found

    def filtered(self, rest: Values) -> "Latest":
        """Return it with the filters past later values less their baseline, in order of time."""
        if not len(rest.y):
            return self
        filters = {
            number: self.filters[number].after(own.x[:, 0], own.output, own.y[:, None], own.noise)
            for number, (_, own) in self.parts(self.fit.centred(rest)).items()
        }
        time, sums = float(rest.x[-1, 0]), self.tally + tally(rest)
        return replace(self, filters=filters, time=time, tally=sums)

    def watched(self, rest: Values, errors: dict[int, Errors]) -> "Latest":
        """Return it with all but the filters past such values."""
        lately = self.lately and self.lately.after(rest) if len(rest.y) else self.lately
        remainders = self.remainders | {
            p: self.remainders[p].after(own.time, np.zeros(len(own.time), int), *own[1:])
            for p, own in errors.items()
        }
        return replace(self, lately=lately, remainders=remainders)

    def moments(self, x: Array, output: Array, with_variance: bool = True) -> Array:
        """Return the mean and the variance of new observations as `[2, M]`."""
        if x[:, 0].min(initial=np.inf) < self.time:
            raise NeedsHistory
        found = np.array(
            [self.fit.means[output] + self.baseline(x, output), self.fit.noise[output]]
        )
        for number, (places, own) in self.parts(Values(x, output, output, output)).items():
            means, variance = self.filters[number].moments(own.x[:, 0], own.output)
            found[:, places] += means[:, 0], variance
        return found

    def deviations(self, x: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Leave joint draws to the whole fit."""
        raise NeedsHistory


def tally(rest: Values) -> Array:
    """Return sums that change with any value's place or noise, and last one that does with y."""
    mark = np.cos(rest.x[:, 0] * 1e3 + rest.output)
    return np.array([len(mark), mark.sum(), mark @ rest.noise, mark @ rest.y])
