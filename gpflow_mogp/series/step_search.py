"""Finds steps from the smoother's score for one before each value.

A step must stand out from the noise of the whole series and of its own surroundings; be far larger
than the series' ordinary jumps, which thin out gradually; exceed its other swings; and last.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._types import Array
from ..engines.blocks.posterior import Kriging
from ..engines.statespace.posterior import Smoother
from ..mixture.model import Fit
from ..numerics.family import Values
from .plain import Alone, each_in_order, fit_alone
from .steps import Steps, change_covariance
from .swings import REACH, Swings

_LEAST_AFTER = 3  # values at a new level, before it is believed
_LEAST_VALUES, _MOST_STEPS = 16, 40
_LASTING_SHARE = 0.5  # of a step, that the medians on its two sides must show
_SURROUNDINGS = 15  # values on each side, which tell a stormy spell
_ORDINARY = 3.5  # the z-score that the largest of a few thousand reaches by chance
_NEXT_FEW = 5
_WINDOW, _LATEST = 500, 100  # values beside new ones: that are searched, and that may hold a step
_LEAST_IN_A_CYCLE, _SELDOM = 4, 200  # steps, and spacings
_LIKE_SIZE = 3.0  # a factor


class Proof(NamedTuple):
    """What a step must show, as factors."""

    over_noise: float
    over_next: float
    """Over the next largest jump; failing that, `over_few` over the fifth after it."""
    over_few: float
    over_swings: float
    least_noise: float
    """Over that which the model expects."""


# A model that was fitted with a step in it takes much of that for wandering. So a suspicion is
# enough to fit it again without, and the step must then be certain.
SUSPECTED, CERTAIN = Proof(3.5, 1.0, 2.0, 1.2, 0.0), Proof(7.0, 1.8, 3.0, 1.3, 0.8)


def _usual_size(scores: Array) -> float:
    """Return the deviation of normal scores, however large a few of them are."""
    return float(np.quantile(np.abs(scores), 0.8) / 1.28 + 1e-9 * np.abs(scores).max() + 1e-300)


def _proposals(own: Values, posterior: Kriging | Smoother, least: float, most: int) -> Array:
    """Return the rows with the highest peaks of the score."""
    score = np.abs(posterior.step_scores()) * _can_step(own)
    peaks = np.flatnonzero((score == ndimage.maximum_filter1d(score, 3)) & (score > least))
    return np.asarray(peaks[np.argsort(-score[peaks], kind="stable")[:most]])


def _can_step(own: Values) -> Array:
    """Return which values follow a change of time, with enough values on both sides."""
    found = np.diff(own.x[:, 0], prepend=np.inf) > 0
    found[:_LEAST_AFTER] = found[len(found) - _LEAST_AFTER + 1 :] = False
    return np.asarray(found)


def _select(whitened: Array, held: int, least: float, most: int) -> list[int]:
    """Return the first `held` columns, and then in turn each that best explains the last one."""
    gram = whitened.T @ whitened
    chosen: list[int] = []
    floor = 1e-9 * gram.diagonal()[:-1]
    while len(chosen) < min(len(floor), held + most):
        left = gram.diagonal()[:-1]
        gains = np.abs(gram[-1, :-1]) / np.sqrt(np.where(left > floor, left, np.inf))
        best = len(chosen) if len(chosen) < held else int(gains.argmax())
        if len(chosen) >= held and gains[best] <= least:
            break
        chosen.append(best)
        gram = gram - np.outer(gram[best], gram[best]) / max(left[best], floor[best])
    return chosen


def _lasts(own: Values, row: int, size: float) -> bool:
    """Whether the values after a row keep the step from those before, beyond their trend."""
    first = max(row - REACH, 0)
    x, _, y, _ = own.take(slice(first, row + REACH))
    apart = np.diff(x[:, 0])
    slope = np.median(np.diff(y)[apart > 0] / apart[apart > 0])
    # Across a long gap, a trend that is judged from so few values says nothing.
    level = y - slope * np.cumsum(np.r_[0, np.minimum(apart, 3 * np.median(apart))])
    kept = np.median(level[row - first :]) - np.median(level[: row - first])
    return bool(kept / size > _LASTING_SHARE)


def _in_cycles(own: Values, rows: Array, sizes: Array) -> Array:
    """Return which steps come back with their likes at one interval, as opening hours' edges do.

    A meter that is reset on schedule, but seldom, keeps its steps.
    """
    found = np.zeros(len(rows), bool)
    for k, size in enumerate(sizes if len(rows) >= _LEAST_IN_A_CYCLE else []):
        like = np.abs(np.log(np.abs(sizes / size))) < np.log(_LIKE_SIZE)
        time, rises = own.x[rows[like], 0], sizes[like] > 0
        lags = (time[:, None] - time)[rises[:, None] == rises]
        lags = np.round(lags[lags > 0] / np.median(np.diff(np.unique(own.x[:, 0]))))
        lags = lags if 0 < rises.mean() < 1 else lags[lags < _SELDOM]
        repeats = np.unique(lags, return_counts=True)[1].max(initial=0)
        found[k] = len(time) >= _LEAST_IN_A_CYCLE and repeats >= len(time) / 2
    return found


def _exceptional(scores: Array, floor: float, proof: Proof, complete: bool) -> Array:
    """Return which scores lie above a gap in their order; `complete` says that no more follow."""
    ordered = np.sort(scores)[::-1]
    later = np.r_[ordered, np.full(_NEXT_FEW, floor if complete else ordered[-1])]
    later = np.maximum(later, floor)
    apart = ordered > proof.over_next * later[1 : len(ordered) + 1]
    apart |= ordered > proof.over_few * later[_NEXT_FEW:]
    return np.asarray(scores >= ordered[apart].min(initial=np.inf))


def _is_searched(own: Values) -> bool:
    return bool(len(own.y) >= _LEAST_VALUES and own.x[0, 0] < own.x[-1, 0])


def count_suspicious(own: Values) -> int:
    """Return how many steps an output may have. Most have none, and cost no pass of a smoother."""
    return Swings(own.x[:, 0], own.y).count_outstanding(_MOST_STEPS) if _is_searched(own) else 0


def search(own: Values, alone: Alone, proof: Proof, known: Steps, held: Array) -> Steps:
    """Return the steps in one output's values, which are in order of time.

    :param known: the output's steps as far as they are known, which the values still have.
    :param held: which of those stay whatever their scores. They are not returned.
    """
    time, count = own.x[:, 0], len(own.y)
    rest = own._replace(y=own.y - known(time, own.output))
    fixed, doubted = known.take(held), known.take(~held)
    likely = len(doubted) + count_suspicious(rest)
    if not likely or not _is_searched(own):
        return Steps.join()
    posterior, most = alone.posterior(rest), min(likely, _MOST_STEPS) + 2 * _NEXT_FEW
    least = _ORDINARY * _usual_size(posterior.innovations)
    proposed = _proposals(rest, posterior, least, most)
    # New values may have come into the gap of a step, or a better model may move it a little.
    ends = np.searchsorted(time, doubted.start) - 1, np.searchsorted(time, doubted.end) + 2
    nearby = [np.arange(max(a, 0), min(b, count))[:_MOST_STEPS] for a, b in zip(*ends, strict=True)]
    rows = np.unique(np.concatenate([proposed, *nearby]))
    rows = rows[_can_step(own)[rows]]
    if not len(rows):
        return Steps.join()
    given = np.column_stack([np.ones(count), fixed.chances(time, own.output)])
    given = given[:, np.r_[True, np.ptp(given[:, 1:], axis=0) > 0]]
    y = own.y - fixed(time, own.output)
    columns = np.column_stack([given, np.arange(count)[:, None] >= rows, y - y.mean()])
    whitened, first = posterior.whitened(columns), given.shape[1]
    design, target = whitened[:, :-1], whitened[:, -1]

    def regress(chosen: Array) -> tuple[Array, Array, Array]:
        """Return the sizes, their z-scores, and the innovations that they leave."""
        part = design[:, np.r_[:first, chosen + first]]
        inverse = np.linalg.pinv(part.T @ part, 1e-14, hermitian=True)
        sizes = inverse @ (part.T @ target)
        scores = np.abs(sizes) / np.sqrt(inverse.diagonal())
        return sizes[first:], scores[first:], target - part @ sizes

    chosen = np.array(_select(whitened, first, least, most)[first:], int) - first
    if not len(chosen):
        return Steps.join()
    sizes, scores, left = regress(chosen)
    overall = max(np.sqrt(left @ left / max(count - len(chosen) - first, 1)), proof.least_noise)
    local = np.sqrt(np.abs(ndimage.uniform_filter1d(left**2, 2 * _SURROUNDINGS + 1)[rows[chosen]]))
    kept = scores > proof.over_noise * np.maximum(overall, local)
    complete = max(len(proposed), len(chosen)) < most or len(chosen) < most / 2
    kept &= _exceptional(scores, _ORDINARY * overall, proof, complete)
    kept[kept] = [_lasts(own, *step) for step in zip(rows[chosen][kept], sizes[kept], strict=True)]
    chosen = chosen[kept][~_in_cycles(own, rows[chosen][kept], sizes[kept])]
    # A jump that is dropped becomes one of the swings, which the others must then exceed.
    while len(found := Steps.before(own, rows[chosen], regress(chosen)[0])):
        swings = Swings(time, y - found(time, own.output))
        kept = np.abs(found.size) > proof.over_swings * swings.widest(rows[chosen])
        kept &= swings.later(rows[chosen]) / found.size > _LASTING_SHARE - 1  # or it is a surge
        if kept.all():
            break
        chosen = chosen[kept]
    return found


def find_steps(
    series: dict[int, Values], models: dict[int, Alone], known: Steps
) -> tuple[Steps, dict[int, Alone]]:
    """Return the steps in these outputs, and the model of each without them.

    :param models: of some, fitted to the values less the steps that are `known` so far.
    """

    def of(p: int, steps: Steps, model: Alone, proof: Proof) -> Steps:
        own = steps.take(steps.output == p)
        return search(series[p], model, proof, own, np.zeros(len(own), bool))

    def refitted(steps: dict[int, Steps]) -> dict[int, Alone]:
        less = {
            p: series[p].y - own(series[p].x[:, 0], series[p].output) for p, own in steps.items()
        }
        return fit_alone({p: series[p]._replace(y=y) for p, y in less.items()})

    searched = [p for p, own in series.items() if p in known.output or count_suspicious(own)]
    models = models | fit_alone({p: series[p] for p in searched if p not in models})
    suspects = {p: own for p in searched if len(own := of(p, known, models[p], SUSPECTED))}
    trial = refitted(suspects)
    found = {p: of(p, own, trial[p], CERTAIN) for p, own in suspects.items()}
    # A suspicion that fails may have made the model too calm, and with it the others too sure.
    mixed = {p: own for p, own in found.items() if 0 < len(own) != len(suspects[p])}
    trial |= refitted(mixed)
    found |= {p: of(p, own, trial[p], CERTAIN) for p, own in mixed.items()}
    return Steps.join(list(found.values())), models | {p: trial[p] for p in found if len(found[p])}


def revise_steps(steps: Steps, fit: Fit, values: Values, news: Values, steady: Array) -> Steps:
    """Return the steps in the light of some `news`, under a fit that stays as it is.

    :param values: all of them, less their profiles.
    :param steady: `[P]`, the outputs in which no steps are sought.
    """
    series = each_in_order(values.take(np.isin(values.output, news.output)))
    found = [steps.take(~np.isin(steps.output, list(series)))]
    changed = np.full((len(steady), 2), np.nan)
    usual = usual_changes(fit, values)
    for p, own in series.items():
        known, time = steps.take(steps.output == p), own.x[:, 0]
        new = np.sort(np.searchsorted(time, news.x[news.output == p, 0]))
        held = _rows_apart(known, time, new) > REACH
        window = own.take(slice(max(new[0] - _WINDOW, 0), new[-1] + _WINDOW))
        changed[p] = window.x[[0, -1], 0]
        jumps = np.any(np.abs(np.diff(window.y)) > _ORDINARY * usual[p])
        if not steady[p] and (len(known) or jumps):
            more = search(window, Alone.within(fit, p), CERTAIN, known, held)
            known = Steps.join(
                [known.take(held), more.take(_rows_apart(more, time, new) <= _LATEST)]
            )
        found.append(known)
    steps = Steps.join(found).aligned()
    first, last = changed[steps.output].T
    rest = values._replace(y=values.y - steps(values.x[:, 0], values.output))
    return steps.resized(fit, rest, (first < steps.end) & (steps.start < last)).spread(fit, values)


def may_step(rest: Values, usual: Array, count: int) -> Array:
    """Return the outputs `[P]` in which `revise_steps` could find one, for the last few values.

    :param rest: in order of time.
    :param usual: those of `usual_changes`.
    """
    order = np.argsort(rest.output.astype(np.min_scalar_type(len(usual))), kind="stable")
    output, sizes = rest.output[order], np.bincount(rest.output, minlength=len(usual))
    jumps = np.flatnonzero(np.abs(np.diff(rest.y[order])) > _ORDINARY * usual[output[1:]]) + 1
    jumps = jumps[output[jumps] == output[jumps - 1]]
    news = np.bincount(rest.output[len(order) - count :], minlength=len(usual))
    latest = jumps >= (np.cumsum(sizes) - news - _LATEST)[output[jumps]]
    return np.asarray(np.bincount(output[jumps[latest]], minlength=len(usual)) > 0)


def usual_changes(fit: Fit, values: Values) -> Array:
    """Return each output's deviation `[P]` over the shortest spacing, which longer ones exceed."""
    spacings, variances = np.diff(np.unique(values.x[:, 0])), 2 * fit.noise
    for outputs, family in fit.groups if len(spacings) else []:
        changes = change_covariance(family, fit.noise[outputs], spacings.min())
        variances[outputs] = changes.diagonal()
    return np.asarray(np.sqrt(variances))


def _rows_apart(steps: Steps, time: Array, rows: Array) -> Array:
    """Return how many values lie between each step and the nearest of some rows."""
    first, last = (np.searchsorted(time, ends)[:, None] for ends in (steps.start, steps.end))
    return np.asarray(np.maximum(first - rows, rows - last).clip(0).min(axis=1))
