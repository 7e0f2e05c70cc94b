"""What a response leaves of one output: a few curves in time, and noise that may grow with it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..engines.statespace.chain import Cells, Chain
from ..engines.statespace.sweep import State, Sweep
from ..numerics.family import Family, Shape

_STEPS, _LONGEST_STEP = 20, 10.0  # the latter is a factor on a variance
_MOST_VALUES, _STRETCHES = 20_000, 50  # these few variances are well known from so many
_LEAST_VARIANCE = 1e-10  # of the start's total
_KNOTS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)  # quantiles of the response
_LAGS, _PAIRS_PER_LAG = 2 ** np.arange(6), 50  # in values
_TRUST_IN_EVEN_NOISE = 5.0  # values at each knot
_LEAST_GAIN = (
    10.0  # in log likelihood; chance gives the knots so much in one fit in several hundred
)


@dataclass(frozen=True)
class Growth:
    """The noise beyond its least, by the size of the response."""

    knots: Array  # [K], rising
    variances: Array  # [K]
    lasting: float = 0.0
    """The share of it that lasts beyond a reading. One fill hardly notices, but a total does."""
    memory: float = 1.0

    def __call__(self, response: Array) -> Array:
        """Return variances. Beyond the knots, a deviation that was rising goes on in a line."""
        knots, sizes = self.knots, np.sqrt(self.variances)
        middle, within = len(knots) // 2, np.clip(response, knots[0], knots[-1])
        end = np.where(response < knots[0], 0, -1)
        rate = (sizes[end] - sizes[middle]).clip(0) / np.abs(knots[end] - knots[middle])
        inside = np.sqrt(np.interp(response, knots, self.variances))
        return np.asarray((inside + rate * np.abs(response - within)) ** 2)

    def lasting_as(self, time: Array, y: Array, response: Array) -> "Growth":
        """Return it with the memory that values in order of time show.

        Their products at a lag rise with those of its deviations, by its correlation there.
        """
        sizes, found = np.sqrt(self(response)), []
        for lag in _LAGS[len(y) / _PAIRS_PER_LAG > _LAGS]:
            both, products = sizes[lag:] * sizes[:-lag], y[lag:] * y[:-lag]
            slope = np.mean((both - both.mean()) * products) / max(both.var(), 1e-300)
            found.append((np.median(time[lag:] - time[:-lag]), slope))
        lags, slopes = np.reshape(found, (-1, 2)).T
        if not (memories := lags[lags > 0]).size:
            return self
        shapes = np.exp(-lags / memories[:, None])
        shares = np.clip(shapes @ slopes / np.sum(shapes**2, axis=1), 0, 1)
        best = np.argmin(np.sum((shares[:, None] * shapes - slopes) ** 2, axis=1))
        return replace(self, lasting=float(shares[best]), memory=float(memories[best]))

    def draws(self, time: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws `[N, count]` with a variance of one."""
        times, row = np.unique(time, return_inverse=True)
        white, slow = (
            rng.standard_normal((len(time), count)),
            rng.standard_normal((len(times), count)),
        )
        for at, kept in enumerate(np.exp(-np.diff(times) / self.memory).tolist(), 1):
            slow[at] = kept * slow[at - 1] + (1 - kept**2) ** 0.5 * slow[at]
        return np.asarray(np.sqrt(1 - self.lasting) * white + np.sqrt(self.lasting) * slow[row])


@dataclass(frozen=True)
class Remainder:
    """One output's covariance in time, and its least noise."""

    family: Family
    noise: float

    @classmethod
    def of(cls, shapes: list[Shape], variances: Array) -> "Remainder":
        """Return it with `variances [Q + 1]`, of which the last is the noise."""
        matrices = variances[:-1, None, None].astype(complex)
        return cls(Family.on_one_input(shapes, matrices), float(variances[-1]))

    def sweep(self, time: Array, columns: Array, known: Array, head: State | None = None) -> Sweep:
        """Return the pass over `columns [N, R]` in order of time, with further noise `[N]`."""
        cells = Cells.of(time, np.zeros(len(time), int), columns, known + self.noise, most=1)
        return Sweep(Chain.of(self.family), cells, head)

    def products(
        self, time: Array, y: Array, known: Array, chunks: Iterable[Array]
    ) -> tuple[Array, float]:
        """Return `Zᵀ K⁻¹ Z` and the negative log density of y, where Z is y and further columns.

        :param chunks: those columns, some rows at a time.
        """
        head, means, products, loss, start = None, None, np.zeros(()), 0.0, 0
        for columns in chunks:
            own, start = slice(start, start + len(columns)), start + len(columns)
            sweep = self.sweep(time[own] - time[:1], y[own, None], known[own], head)
            if means is None:
                means = np.zeros((len(sweep.chain.gain), columns.shape[1] + 1))
            whitened = sweep.whiten(np.column_stack([y[own], columns]), means)
            head, loss, products = (
                sweep.heads[-1],
                loss + sweep.loss,
                products + whitened.T @ whitened,
            )
        return products, loss

    def smoothed(self, time: Array, columns: Array, known: Array, asked: Array) -> Array:
        """Return the posterior means `[M, R]` at some times, if the values were each column."""
        if not len(time) or not len(asked):
            return np.zeros((len(asked), columns.shape[1]))
        times = np.r_[time, asked] - time.min()
        order = np.argsort(times, kind="stable")
        padded = np.vstack([columns, np.zeros((len(asked), columns.shape[1]))])[order]
        noise = np.r_[known, np.full(len(asked), np.inf)][order]
        solved = self.sweep(times[order], padded, noise).smooth()[1]
        return np.asarray(-solved[np.argsort(order)[len(time) :]])


def fit_evenly(start: Remainder, time: Array, y: Array, known: Array) -> Remainder:
    """Return the likeliest variances for values in order of time, with the same noise for all."""
    return _descend(start, time, y, known, np.ones((len(y), 1)))[0]


def fit_remainder(
    start: Remainder, time: Array, y: Array, known: Array, response: Array
) -> tuple[Remainder, Growth | None]:
    """Return the likeliest variances for values in order of time, and any clear growth."""
    even, _, loss = _descend(start, time, y, known, np.ones((len(y), 1)))
    knots = np.unique(np.quantile(response, _KNOTS))
    if len(knots) < 3:
        return even, None
    shares = np.column_stack([np.interp(response, knots, own) for own in np.eye(len(knots))])
    # Curves may have taken the noise's place, and a variance of next to nothing is slow to return.
    noise = max(even.noise, np.mean(np.diff(y) ** 2) / 8)
    uneven, variances, other = _descend(replace(even, noise=noise), time, y, known, shares)
    if other < loss - _LEAST_GAIN:
        return uneven, Growth(knots, variances).lasting_as(time, y, response)
    return even, None


def _descend(
    start: Remainder, time: Array, y: Array, known: Array, shares: Array
) -> tuple[Remainder, Array, float]:
    """Return the remainder, the further noise `[K]` that has `shares [N, K]`, and the loss.

    Each variance is multiplied by the ratio of its gradient's two halves (MacKay 1992).
    """
    family, count = start.family, len(start.family.kinds)
    period = max(len(y) / _STRETCHES, 1.0)
    kept = np.arange(len(y)) % period < _MOST_VALUES / _STRETCHES
    time, y, known, shares = (own[kept] for own in (time, y, known, shares))
    variances = np.r_[family.matrices.real.ravel(), np.full(shares.shape[1], start.noise)]
    least, best = _LEAST_VARIANCE * variances.sum(), (start, np.zeros(shares.shape[1]), np.inf)
    for _ in range(_STEPS):
        sizes, noises = np.split(variances, [count])
        now = Remainder(replace(family, matrices=sizes[:, None, None] + 0j), float(noises.min()))
        sweep = now.sweep(time - time[0], y[:, None], known + shares @ (noises - now.noise))
        if sweep.loss < best[2]:
            best = now, noises - now.noise, sweep.loss
        gradient, solved, precisions = sweep.gradient(count)
        by_noise = np.array([precisions, solved[:, 0] ** 2]) @ shares
        trace, fit = np.hstack([gradient.matrices.real.reshape(2, count), by_noise]).clip(0)
        trust = np.r_[
            np.zeros(count), np.full(len(noises), _TRUST_IN_EVEN_NOISE * (len(noises) > 1))
        ]
        usual = np.exp(np.log(noises).mean())
        ratio = (variances * fit + trust * usual / variances + 1e-12) / (
            variances * trace + trust + 1e-12
        )
        variances = np.maximum(variances * ratio.clip(1 / _LONGEST_STEP, _LONGEST_STEP), least)
    return best
