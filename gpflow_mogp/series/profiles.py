"""Each output's course over the day, for each kind of day, which may change from week to week.

A day's values, less the week's mean, become harmonics. Each harmonic is a series over the weeks,
with a constant part, a slow part and noise, and is shrunk as far as its own evidence says. That is
done for all days together, and then for what each kind of day has to itself.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy import special

from .._types import Array
from ..numerics.clock import WEEK, Clock
from ..numerics.family import Values
from ..numerics.grid import by_label
from .days import NEGLIGIBLE, Days, day_to_day_variance, ordinariness, with_holidays

_LEAST_DAYS, _LEAST_WEEKS = 4, 2  # of values, for a profile and for kinds of day
_MOST_KNOTS, _MOST_EMPTY = 64, 10  # the latter in slots per value, and in weeks per week with one
_MOST_COMPARED = 50  # outputs
_SAME_HARMONIC = 0.01  # cycles a day
# What a harmonic's variance may be, over that of a day's noise; and the share of it that changes.
_SIZES = np.r_[0.0, np.geomspace(0.01, 1e5, 12)]
_SLOW_SHARES, _MEMORY = (0.0, 0.003, 0.03, 0.3), 16.0  # the latter in weeks
# Log Bayes factors: for a profile, for its change, and for one more kind of day. For that, each
# output first pays a toll, or chance would add up over a wide table.
_EVIDENCE, _TOLL = 5.0, 2.0


@dataclass(frozen=True)
class Profiles:
    """A table by time and slot of the day, joined by straight lines and level beyond its ends."""

    clock: Clock
    kinds: Array  # [7], of each day from Monday on
    knots: Array  # [K], times
    table: Array  # [K, kinds, slots, P]
    holidays: Array  # [H, 2], rising days since the clock's Monday, and the kind of each

    def _kind(self, day: Array) -> Array:
        found = self.kinds[day % WEEK]
        other = np.isin(day, self.holidays[:, 0])
        found[other] = self.holidays[np.searchsorted(self.holidays[:, 0], day[other]), 1]
        return np.asarray(found)

    def __call__(self, time: Array, output: Array) -> Array:
        """Return what the profiles add `[N]`."""
        knots, _, count, _ = self.table.shape
        total, along = np.zeros(len(time)), np.interp(time, self.knots, np.arange(knots))
        for slot, share in _beside(self.clock(time) * count):
            kind, slot = self._kind(slot // count), slot % count
            for knot, weight in _beside(along)[: 1 + (knots > 1)]:
                total += (
                    share * weight * self.table[np.minimum(knot, knots - 1), kind, slot, output]
                )
        return total

    def seasons(self, time: Array, output: Array) -> Array:
        """Return labels `[N]` of the kind of day and the slot; zero for outputs with no profile."""
        count = self.table.shape[2]
        day, slot = np.divmod(self.clock.slots(time, count), count)
        has_one = self.table.any(axis=(0, 1, 2))[output]
        return np.asarray((self._kind(day) * count + slot) * has_one)

    def at_lasting_levels(self) -> "Profiles":
        """Return them without changes in the mean of each kind of day, which may be a step's."""
        levels = self.table.mean(axis=2, keepdims=True)
        return replace(self, table=self.table - levels + levels.mean(axis=0))

    def contrasts(self) -> "Profiles":
        """Return what the kinds of day add to the course of an average day."""
        return replace(self, table=self.table - self.table[:, self.kinds].mean(1, keepdims=True))

    def beside(self, frequencies: Sequence[float]) -> "Profiles | None":
        """Return what waves of these frequencies cannot carry, if anything.

        A wave follows the changes in its harmonic of the average day better, since outputs share
        them. The lasting part stays: a wave would let it fade, and knows no change of the clocks.
        """
        count, orders = self.table.shape[2], np.multiply(frequencies, self.clock.day)
        orders = np.round(orders[np.abs(orders - np.round(orders)) < _SAME_HARMONIC]).astype(int)
        average = scipy.fft.rfft(self.table[:, self.kinds].mean(axis=1, keepdims=True), axis=2)
        average -= average.mean(axis=0)
        waved = np.isin(np.arange(count // 2 + 1), orders)[:, None]
        table = self.table - scipy.fft.irfft(average * waved, count, axis=2)
        return replace(self, table=table)._trimmed()

    def _trimmed(self) -> "Profiles | None":
        """Return them with one knot if they hardly change, and None if they are next to nothing."""
        if np.abs(self.table).max() < NEGLIGIBLE:
            return None
        kept = slice(None if np.ptp(self.table, axis=0).max() > NEGLIGIBLE else 1)
        return replace(self, knots=self.knots[kept], table=self.table[kept])


def _beside(position: Array) -> list[tuple[Array, Array]]:
    """Return the whole numbers on either side, each with its weight."""
    below = np.floor(position)
    return [(below.astype(int), 1 - (position - below)), (below.astype(int) + 1, position - below)]


def _mixed(log_densities: Array) -> tuple[Array, Array]:
    """Return the log Bayes factor of densities `[..., sizes, H]`, and the sizes' posterior.

    Beforehand half of the harmonics are nothing, or else nearly all of them are.
    """
    factors, count = log_densities - log_densities[..., :1, :], len(_SIZES) - 1
    priors = np.log([[1 - share, *[share / count] * count] for share in (0.5, 0.05)])[..., None]
    joint = factors[..., None, :, :] + priors
    each = special.logsumexp(joint, axis=-2, keepdims=True)
    total = each.sum(axis=-1, keepdims=True)
    posterior = np.sum(np.exp(joint - each) * special.softmax(total, axis=-3), axis=-3)
    return special.logsumexp(total, axis=(-3, -2, -1)) - np.log(2), posterior


def _independent_share(harmonics: list[Array], noises: list[Array]) -> float:
    """Return the share of the outputs that count as separate evidence, by their weekly changes."""
    pairs = list(zip(harmonics, noises, strict=True))[:: len(noises) // _MOST_COMPARED + 1]
    changes = np.array([((own[WEEK:] - own[:-WEEK]) / noise**0.5).ravel() for own, noise in pairs])
    changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300
    alike = np.sum((changes @ changes.conj().T).real ** 2) / len(pairs) - 1
    return float(1 / (1 + max(alike, 0) * len(noises) / len(pairs)))


def _find_kinds(harmonics: list[Array], shares: list[Array]) -> Array:
    """Split the days of the week again and again, for as long as the parts clearly differ."""
    kinds, weekday = np.zeros(WEEK, int), np.arange(len(shares[0])) % WEEK
    days = np.eye(WEEK)[weekday].T
    usable = [
        (own, share, days @ share, (days * share) @ own)
        for own, share in zip(harmonics, shares, strict=True)
        if np.median((days @ (share > 0))[days @ share > 0]) >= _LEAST_WEEKS
    ]
    noises = [day_to_day_variance(own, share, weekday) for own, share, _, _ in usable]
    parts = np.array(list(itertools.product([0, 1], repeat=WEEK))[1:], bool)
    independent = _independent_share([own[0] for own in usable], noises) if usable else 1.0
    while usable and kinds.max() < WEEK - 1:
        kind = kinds[parts.argmax(axis=1)][:, None] == kinds
        # Each split once: of one kind, and leaving its first day where it is.
        valid = ~np.any(parts & ~kind, axis=1) & (parts.argmax(axis=1) > kind.argmax(axis=1))
        sides, each = np.array([parts[valid], (kind & ~parts)[valid]], float), []
        for (_, _, weights, sums), noise in zip(usable, noises, strict=True):
            counts = (sides @ weights)[..., None] + 1e-9
            variance = np.sum(1 / counts, axis=0)
            squares = np.abs(np.subtract(*(sides @ sums / counts))) ** 2 / noise
            wider = variance[..., None] + _SIZES[:, None]
            densities = _log_density(squares[:, None], wider, weights.sum() - WEEK)
            each.append(np.maximum(_mixed(densities)[0] - _TOLL, 0))
        together, alone = independent * np.sum(each, 0), np.max(each, 0) - np.log(len(each))
        evidence = np.maximum(together, alone)
        if np.max(evidence) < _EVIDENCE + np.log(valid.sum()):
            break
        kinds[parts[valid][np.argmax(evidence)]] = kinds.max() + 1
    return kinds


def _log_density(squares: Array, variance: Array, free: float) -> Array:
    """Of complex values, in units of a noise that was estimated from so many days."""
    free = max(free, 1.0)
    return np.asarray(-np.log(variance) - (free + 1) * np.log1p(squares / variance / free))


def _shrunk(harmonics: Array, weights: Array, noise: Array, weeks: Array) -> Array:
    """Return the posterior mean `[K, H]` at the knots, or `[1, H]` if it does not change.

    :param weights: `[K, days]`, with which each day counts at each knot.
    :param weeks: `[K]`, the knots' times.
    """
    roots, found = np.sqrt(weights.sum(axis=1)), []
    standard = weights @ harmonics / np.sqrt(noise) / np.maximum(roots, 1e-9)[:, None]
    fading = np.exp(-np.abs(weeks[:, None] - weeks) / _MEMORY)
    for slow in _SLOW_SHARES:
        cross = (1 - slow + slow * fading) * roots
        sizes, vectors = np.linalg.eigh(roots[:, None] * cross)
        turned, wider = vectors.T @ standard, 1 + np.outer(_SIZES, np.maximum(sizes, 0))
        squares = (1 / wider) @ np.abs(turned) ** 2
        free = max(weights.sum() - 1, 1.0)
        densities = -np.log(wider).sum(axis=1)[:, None] - (free + len(weeks)) * np.log1p(
            squares / free
        )
        evidence, posterior = _mixed(densities)
        mean = cross @ vectors @ (turned * ((_SIZES[:, None] / wider).T @ posterior))
        found.append((evidence - _EVIDENCE * (1 + (slow > 0)), mean if slow else mean[:1]))
    evidence, mean = max(found, key=lambda pair: pair[0])
    return np.asarray(mean * np.sqrt(noise) if evidence > 0 else 0 * mean[:1])


def fit_profiles(
    values: Values, num_outputs: int, clock: Clock, kinds: Array | None = None
) -> Profiles | None:
    """Return the profiles that the values show, if they have several times a day and show any.

    :param kinds: of the days of the week, if they are known.
    """
    time = values.x[:, 0]
    clock, count = clock.slotted(time)
    slot = clock.slots(time, count)
    weeks = np.unique(slot // (WEEK * count))
    if np.ptp(weeks) < _MOST_EMPTY * len(weeks):  # else a stray time lies far from the others
        weeks = np.arange(weeks[0], weeks[-1] + 1)
    week = np.searchsorted(weeks, slot // (WEEK * count))
    cell, shape = week * WEEK * count + slot % (WEEK * count), (len(weeks) * WEEK, count)
    tables = {
        p: Days(cell[own], values.y[own], shape)
        for p, own in by_label(values.output)
        if count > 1 and _MOST_EMPTY * len(own) > min(shape[0], np.ptp(slot) / count) * count
    }
    tables = {p: days for p, days in tables.items() if days.shares.sum() >= _LEAST_DAYS}
    if not tables:
        return None
    if kinds is None:
        alike = [days.harmonics(*np.zeros((2, shape[0]), int)) for days in tables.values()]
        kinds = _find_kinds(alike, [days.shares for days in tables.values()])
    knots = np.array_split(np.arange(len(weeks)), min(len(weeks), _MOST_KNOTS))
    middles = np.array([weeks[own].mean() + 0.5 for own in knots])
    by_weekday, day = np.tile(kinds, len(weeks)), (WEEK * weeks[:, None] + np.arange(WEEK)).ravel()
    kind = with_holidays(list(tables.values()), by_weekday)
    members = np.repeat(np.eye(len(knots)), [WEEK * len(own) for own in knots], axis=1)
    table = np.zeros((len(knots), kinds.max() + 1, count, num_outputs))
    for p, days in tables.items():
        harmonics = days.harmonics(kind, by_weekday)
        shares = days.shares * ordinariness(harmonics, days.shares, kind)
        weights, noise = members * shares, day_to_day_variance(harmonics, shares, kind)
        # The commonest kind of day sets the course from which the others differ.
        usual = np.bincount(kind, days.shares).argmax()
        course = _shrunk(harmonics, weights * (kind == usual), noise, middles)
        harmonics = harmonics - (members.T @ course if len(course) > 1 else course)
        for k in range(kinds.max() + 1):
            own = 0 if k == usual else _shrunk(harmonics, weights * (kind == k), noise, middles)
            table[:, k, :, p] = scipy.fft.irfft(course + own, count, axis=1)
    times, holidays = clock.monday + clock.day * WEEK * middles, np.column_stack([day, kind])
    return Profiles(clock, kinds, times, table, holidays[kind != by_weekday])._trimmed()
