"""All rules of a table: finding them, naming them, and holding predictions to them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..._types import Array
from ...numerics.clock import Clock
from ...numerics.grid import by_label, distinct_inputs
from ..cells import Breaks, Cells
from .resting import Rest, find_rests
from .rising import Readings
from .sums import Balance, Sum, find_sums, tabulated

_ROUNDS = 50  # of making meters rise and add up in turn
_MOST_AT_ONCE = 2**20  # rows that are balanced


@dataclass(frozen=True)
class Rules:
    """What all observed cells obey, in the user's units."""

    rising: list[int] = field(default_factory=list)
    """The outputs that never fall, but for their breaks."""
    sums: list[Sum] = field(default_factory=list)
    rests: list[Rest] = field(default_factory=list)

    @classmethod
    def of(cls, cells: Cells, eligible: Array, clock: Clock | None, breaks: Breaks) -> "Rules":
        """Return the rules among the `eligible [P]` outputs. One with error bars is under none."""
        outputs = {p: cells.take(own) for p, own in by_label(cells.output) if eligible[p]}
        outputs = {p: own for p, own in outputs.items() if not own.y_std.any()}
        rising = [
            p
            for p, own in outputs.items()
            if cells.x.shape[1] == 1
            and (readings := Readings(own, p)).rise_often()
            and readings.never_fall(breaks[1][breaks[0] == p])
        ]
        rests = [rule for own in outputs.values() if clock for rule in find_rests(own, clock)]
        return cls(rising, find_sums(cells, np.array(list(outputs), int)), rests)

    def kept_by(self, cells: Cells, breaks: Breaks) -> "Rules":
        """Return those that these cells obey as well."""
        rests = [rule.kept_by(cells) for rule in self.rests]
        return Rules(
            [p for p in self.rising if Readings(cells, p).never_fall(breaks[1][breaks[0] == p])],
            [rule for rule in self.sums if rule.holds(cells)],
            [rule for rule in rests if rule.slots.any()],
        )

    def outlast(self, cells: Cells, new: Cells, breaks: Breaks) -> bool:
        """Whether all hold in some cells, with no exception among those that are new."""
        kept = replace(self, rests=[]).kept_by(cells, breaks)
        rest = all(np.array_equal(rule.kept_by(new).slots, rule.slots) for rule in self.rests)
        return rest and kept.rising == self.rising and len(kept.sums) == len(self.sums)

    @property
    def linked(self) -> Array:
        """The outputs whose cells cannot be predicted one by one."""
        added = [p for rule in self.sums for p in rule.outputs]
        return np.array(sorted({*self.rising, *added}), int)

    def resting(self, x: Array, output: Array) -> Array:
        """Return the value `[N]` at which each cell rests, or NaN."""
        found = np.full(len(x), np.nan)
        for rule in self.rests:
            own = np.flatnonzero(output == rule.output)
            found[own[rule.applies(x[own, 0])]] = rule.value
        return found

    def described(self, names: Sequence[Hashable]) -> tuple[str, ...]:
        """Return a line for each rule."""
        lines = [f"{names[p]} never falls" for p in self.rising]
        for rule in self.sums:
            sign = 1 if np.mean(rule.signs) < 0 or np.all(rule.signs > 0) else -1
            sign = -1 if np.all(rule.signs < 0) else sign
            left, right = (
                [str(names[p]) for p in rule.outputs[rule.signs == side]] for side in (sign, -sign)
            )
            right += [f"{sign * rule.total + 0.0:.6g}"] * (rule.total != 0 or not right)
            lines.append(f"{' + '.join(left)} = {' + '.join(right)}".replace("+ -", "- "))
        lines += [
            f"{names[rule.output]} stays at {rule.value:g} at fixed times, "
            f"{rule.slots.mean():.0%} of all"
            for rule in self.rests
        ]
        return tuple(lines)


class RuledQuery:
    """M asked cells, and the A cells at which the model must answer for them to obey the rules.

    Under a sum or a meter's rule, an observed cell is exact, and is predicted as it was observed.

    :param bounds: `[P, 2]`.
    """

    def __init__(self, rules: Rules, cells: Cells, bounds: Array, x: Array, output: Array) -> None:
        self._outputs = outputs = rules.linked
        self._ruled, self._resting = np.isin(output, outputs), rules.resting(x, output)
        self._bounds, self._readings = bounds[outputs], {}
        self.x, self.output, self.needs_deviation = x, output, False
        if not self._ruled.any():
            return
        asked = x[self._ruled]
        self._readings = {np.searchsorted(outputs, p): Readings(cells, p) for p in rules.rising}
        nodes = [own.nodes(asked[:, 0])[:, None] for own in self._readings.values()]
        self._sites, row = distinct_inputs(np.concatenate([asked, *nodes]))
        self._at = row[: len(asked)], np.searchsorted(outputs, output[self._ruled])
        inputs, table = tabulated(cells, outputs, self._sites)
        known = table[distinct_inputs(np.concatenate([self._sites, inputs]))[1][: len(self._sites)]]
        site, column = np.indices(known.shape).reshape(2, -1)
        resting = rules.resting(self._sites[site], outputs[column]).reshape(known.shape)
        self._known = np.where(np.isnan(known), resting, known)
        self._open = np.nonzero(np.isnan(self._known))
        self.x = np.concatenate([x[~self._ruled], self._sites[self._open[0]]])
        self.output = np.r_[output[~self._ruled], outputs[self._open[1]]]
        self.needs_deviation = bool(rules.sums)
        self._balance = Balance(rules.sums, outputs, self._bounds) if rules.sums else None

    def reset_once(self, draws: Array) -> Array:
        """Return the model's draws `[A, K]`, with one fall in each gap that has a reset."""
        if not self._readings:
            return draws
        table = self._table(draws)
        for column, readings in self._readings.items():
            table[:, column] = readings.reset_once(self._sites[:, 0], table[:, column])
        return np.concatenate([draws[: np.count_nonzero(~self._ruled)], table[self._open]])

    def values(self, answers: Array, deviation: Array) -> Array:
        """Turn predictions or draws `[A, K]` into those `[M, K]` that obey the rules.

        :param deviation: `[A]`, by which cells share out what a sum lacks.
        """
        if not self._ruled.any():
            return self._gathered(answers, None)
        return self._gathered(answers, self._obeying(self._table(answers), deviation))

    def quantiles(self, answers: Array, median: Array, deviation: Array) -> Array:
        """Return quantiles `[M, K]`, which move as far as the rules move the `median [A]`."""
        if not self._ruled.any():
            return self._gathered(answers, None)
        table, centre = self._table(answers), self._table(median[:, None])
        moved, side = self._obeying(centre, deviation), np.sign(table - centre)
        if self._balance is not None:
            free = ~self._balance.implied(self._variances(deviation))[..., None]
            # An end on a bound stands for all that the model puts beyond it, and stays.
            shift = (moved - centre) * (table != self._bounds.T[:, None, :, None]).all(0)
            room = self._balance.room(self._known)[..., None]
            table = np.where(free, np.clip(table + shift, *room), moved)
        table = np.where(side == 0, moved, self._rising(table))
        return self._gathered(answers, np.where(side * (table - moved) < 0, moved, table))

    def deviation(self, deviation: Array) -> Array:
        """Return the deviations `[M]`: none for a cell that is implied, and less between limits."""
        found = self._gathered(deviation[:, None], None)[:, 0]
        if self._ruled.any():
            table = np.sqrt(self._variances(deviation)) * np.isnan(self._known)
            if self._balance is not None:
                table *= ~self._balance.implied(table**2)
            for column, readings in self._readings.items():
                before, after = readings.limits(self._sites[:, 0])
                room = np.where(before <= after, after - before, np.inf)
                table[:, column] = np.minimum(table[:, column], room / 2)
            found[self._ruled] = table[self._at]
        return np.where(np.isnan(self._resting), found, 0.0)

    def _table(self, answers: Array) -> Array:
        """Return `[T, R, K]`, the known and answered values of the linked outputs."""
        table = np.repeat(self._known[..., None], answers.shape[1], axis=2)
        table[self._open] = answers[np.count_nonzero(~self._ruled) :]
        return table

    def _variances(self, deviation: Array) -> Array:
        variances = np.zeros(self._known.shape)
        variances[self._open] = deviation[np.count_nonzero(~self._ruled) :] ** 2 + 1e-200
        for column, readings in self._readings.items():
            variances[np.equal(*readings.limits(self._sites[:, 0])), column] = 0.0
        return variances

    def _rising(self, table: Array) -> Array:
        table = table.copy()
        for column, readings in self._readings.items():
            table[:, column] = readings.rising(self._sites[:, 0], table[:, column])
        return table

    def _obeying(self, table: Array, deviation: Array) -> Array:
        table = self._rising(table)
        if self._balance is None:
            return table
        variances, (sites, width, count) = self._variances(deviation), table.shape
        for _ in range(_ROUNDS):
            for part in np.array_split(np.arange(sites), sites * count // _MOST_AT_ONCE + 1):
                rows = table[part].swapaxes(1, 2).reshape(-1, width)
                rows = self._balance(rows, np.repeat(variances[part], count, axis=0))
                table[part] = rows.reshape(len(part), count, width).swapaxes(1, 2)
            balanced, table = table, self._rising(table)
            if np.allclose(table, balanced, rtol=1e-13, atol=0):
                break
        return table

    def _gathered(self, answers: Array, table: Array | None) -> Array:
        found = np.empty((len(self._ruled), answers.shape[1]))
        found[~self._ruled] = answers[: np.count_nonzero(~self._ruled)]
        if table is not None:
            found[self._ruled] = table[self._at]
        resting = ~np.isnan(self._resting) & ~self._ruled
        found[resting] = self._resting[resting, None]
        return found
