"""Looks a table on one input over, before the mixture is fitted: steps, profiles and periods."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Array
from ..mixture.periods import find_frequencies
from ..mixture.recipes import extent
from ..numerics.clock import Clock
from ..numerics.family import Values
from .plain import Alone, each_in_order, fit_alone
from .profiles import Profiles, fit_profiles
from .step_search import find_steps
from .steps import Steps
from .swings import REACH

CALENDAR = (1.0, 7.0, 365.25)  # in days
SEARCHED_OUTPUTS, _SEARCHED_VALUES = 12, 2**16  # for periods
_LEAST_CYCLES, _VALUES_PER_WAVE = 4, 8
_FOR_THE_SUN = 20.0  # twice the log likelihood ratio; a change on a quiet day leaves it to chance
_CALMER = 0.9  # the changes without cycles, over those with them, for steps to be sought again


@dataclass(frozen=True)
class Baseline:
    """What the mean has beside a constant per output."""

    steps: Steps = field(default_factory=Steps.join)
    profiles: Profiles | None = None

    def __call__(self, x: Array, output: Array) -> Array:
        """Return what it adds `[N]`."""
        total = self.steps(x[:, 0], output)
        return total if self.profiles is None else total + self.profiles(x[:, 0], output)

    def removed(self, values: Values) -> Values:
        """Return the values without it."""
        return values._replace(y=values.y - self(values.x, values.output))

    def relearned(self, values: Values) -> "Baseline":
        """Return it with the profiles that these values show, for the same kinds of day."""
        if (profiles := self.profiles) is None:
            return self
        rest, width = Baseline(self.steps).removed(values), profiles.table.shape[-1]
        return Baseline(self.steps, fit_profiles(rest, width, profiles.clock, profiles.kinds))

    def in_units_of(self, scales: Array) -> "Baseline":
        """Return the same for outputs that are divided by `scales [P]`."""
        steps = replace(self.steps, size=self.steps.size / scales[self.steps.output])
        profiles = self.profiles and replace(self.profiles, table=self.profiles.table / scales)
        return Baseline(steps, profiles)


@dataclass(frozen=True)
class Survey:
    """What was found."""

    baseline: Baseline = field(default_factory=Baseline)
    frequencies: Sequence[float] = ()
    """The strongest first."""
    cycle: Clock | None = None
    """What the spread may follow: the day if it has several values, or else the main period."""
    time: int | None = None
    """Among stations, the input along which the waves run."""

    def with_waves(self, most: int | None, values: Values | None = None) -> Baseline:
        """Return the baseline that goes with so many of the waves.

        :param values: if the profiles are to have seen only these.
        """
        own = self.baseline if values is None else self.baseline.relearned(values)
        return Baseline(own.steps, own.profiles and own.profiles.beside(self.frequencies[:most]))


def survey(values: Values, steady: Array, clock: Clock | None) -> Survey:
    """Return what standardised values on one input show.

    :param steady: `[P]`, the outputs in which no steps are sought.
    """
    series = each_in_order(values)
    longest = sorted(sorted(series, key=lambda p: -len(series[p].y))[:SEARCHED_OUTPUTS])
    models = fit_alone({p: series[p] for p in longest})

    def cycles_beside(steps: Steps) -> Survey:
        rest = Baseline(steps).removed(values)
        profiles = _on_the_better_clock(rest, len(steady), clock) if clock else None
        # Waves carry what the outputs share of the daily course's changes, so it is left in.
        without = Baseline(steps, profiles and profiles.contrasts())
        calendar = [1 / (clock.day * days) for days in CALENDAR] if clock else []
        rests = {p: without.removed(series[p]) for p in longest}
        frequencies = find_periods(rests, models, calendar)
        return Survey(Baseline(steps, profiles), frequencies, _cycle(values, frequencies, clock))

    searched = {p: own for p, own in series.items() if not steady[p]}
    first, models = find_steps(searched, models, Steps.join())
    found = cycles_beside(first.aligned())
    # Cycles may have hidden steps, or feigned them.
    calmer = {p: _less_cycles(own, found) for p, own in searched.items()}
    calmer = {p: own for p, own in calmer.items() if own is not searched[p]}
    again, models = find_steps(calmer, models, first)
    steps = Steps.join([first.take(~np.isin(first.output, list(calmer))), again])
    same = np.array_equal([steps.end, steps.output], [first.end, first.output])
    return found if same else cycles_beside(steps.aligned())


def _cycle(values: Values, frequencies: Sequence[float], clock: Clock | None) -> Clock | None:
    time = values.x[:, 0]
    if clock and clock.slotted(time)[1] > 1 and np.ptp(time) > _LEAST_CYCLES * clock.day:
        return clock
    # The strongest wave may be a harmonic of the period.
    multiples = np.array(frequencies[:1]) / frequencies
    whole = np.abs(multiples - np.round(multiples)) < 0.02
    lowest = np.min(
        np.array(frequencies)[whole & (multiples > 0.5) & (multiples < 4.5)], initial=np.inf
    )
    return (
        Clock(0.0, 1 / lowest)
        if lowest < np.inf and lowest * np.ptp(time) > _LEAST_CYCLES
        else None
    )


def _less_cycles(own: Values, found: Survey) -> Values:
    """Return one output less its profile and waves, or the same values if those hardly matter.

    The waves are fitted to the changes, in which no trend is left.
    """
    enough = len(own.y) >= _VALUES_PER_WAVE * len(found.frequencies)
    if not (enough and (found.frequencies or found.baseline.profiles)):
        return own
    steps = found.baseline.steps(own.x[:, 0], own.output)
    profiles = found.baseline.profiles and found.baseline.profiles.at_lasting_levels()
    rest = Baseline(profiles=profiles).removed(own).y - steps
    if found.frequencies:
        angles = (2 * np.pi * (own.x * found.frequencies % 1)).astype(np.float32)
        waves = np.hstack([np.cos(angles), np.sin(angles)]).astype(float)
        changes = np.diff(waves, axis=0)
        rest -= waves @ np.linalg.lstsq(changes.T @ changes, changes.T @ np.diff(rest), 1e-8)[0]
    before, after = (
        np.abs(np.r_[y[3:] - y[:-3], y[REACH:] - y[:-REACH]]).sum() for y in (own.y - steps, rest)
    )
    return own._replace(y=rest + steps) if after < _CALMER * before else own


def _on_the_better_clock(values: Values, num_outputs: int, clock: Clock) -> Profiles | None:
    """Return profiles on the local clock, unless they follow the sun across a change of that."""
    profiles = fit_profiles(values, num_outputs, clock)
    if profiles is None or not np.ptp(np.searchsorted(clock.changes, values.x[:, 0])):
        return profiles

    def misfit(candidate: Profiles | None) -> float:
        rests = each_in_order(Baseline(profiles=candidate).removed(values)).values()
        return sum(len(own.y) * np.log(np.sum(np.diff(own.y) ** 2) + 1e-300) for own in rests)

    by_sun = fit_profiles(values, num_outputs, clock.unchanging())
    return by_sun if misfit(profiles) - misfit(by_sun) > _FOR_THE_SUN else profiles


def find_periods(
    series: dict[int, Values], models: dict[int, Alone], calendar: Sequence[float]
) -> list[float]:
    """Return the frequencies that the latest values of these outputs show."""
    searched = {p: own.take(slice(-_SEARCHED_VALUES, None)) for p, own in series.items()}
    innovations = [
        (own.x[:, 0], models[p].posterior(own).innovations) for p, own in searched.items()
    ]
    return find_frequencies(innovations, extent(Values.join(list(searched.values())))[1], calendar)
