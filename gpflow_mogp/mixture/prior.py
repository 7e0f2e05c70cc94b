"""The prior on a mixture. Twice its negative log density is, up to a constant, the sum of

- `2 · draws · KL(N(0, S C S) ‖ N(0, B))` for each shape's matrix B, as if so many more draws of
  the shape had the correlation C that all shapes have in common. The diagonal S is the one that
  suits B best, so chance links shrink while a nearly exact link stays nearly exact. For white noise
  C is the identity;
- `lift · (Σ B[p, p] / ceiling[p] - log det B)` for each shape, a Wishart density. It keeps a
  shape about as large as the data allow, so that a time scale which they hardly show adds to the
  uncertainty instead of vanishing;
- where lengthscales are learned, a normal density of their mean logarithm about its start. The
  differences between inputs and the shears are a stretch; Student's densities hold each shape's to
  the mean of all, and that to zero. So shapes are round and alike unless the data say otherwise,
  and may then be stretched a hundredfold.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..numerics.triangular import diagonal
from .model import Mixture, Statistics

# There is one draw per output at this many rows, and more as their cube root: the links in a long
# series drift, so its rows are worth less than they seem. Shapes with free lengthscales are harder
# to tell apart, and have a fixed number.
_ROWS_FOR_ONE_DRAW, _DRAWS_IF_LEARNED, _MOST_DRAWS = 200, 3.0, 4.0
_MOST_COUNTED = 30.0  # draws for which a shape counts in C, or the fastest would decide
_ROUGH_LIFT, _SMOOTH_LIFT = 0.5, 0.2  # in draws; a chance trend harms a forecast more than a walk
_CEILING = 30.0  # times a variance's start
_FROM_START, _COMMON_STRETCH, _OWN_STRETCH = 1.0, 0.15, 0.3  # scales of the priors on the shapes


@dataclass(frozen=True)
class Prior:
    """The prior around a start.

    :param rows: the usual number of values of an output.
    :param tied: whether the groups have their learned lengthscales in common.
    """

    start: Mixture
    rows: float
    tied: bool = True

    @property
    def draws(self) -> float:
        """The weight of the common correlation. The fewer rows per output, the more is chance."""
        P = self.start.noise.shape[1]
        by_rows = np.cbrt(self.rows / _ROWS_FOR_ONE_DRAW)
        per_output = _DRAWS_IF_LEARNED if self.start.learns_shapes else float(by_rows)
        return (1 + P) * min(per_output + (2 * P / self.rows) ** 2, _MOST_DRAWS) * (P > 1)

    @property
    def lifts(self) -> Array:
        """Each shape's `[Q-1]`. In a longer series the walk competes with more rungs."""
        rough = np.array(self.start.kinds[:-1]) == "matern12"
        lifts = np.where(rough, _ROUGH_LIFT, _SMOOTH_LIFT)
        if not self.start.learns_shapes:
            walk = np.argmax(rough * self.start.lengthscales[0, :-1, 0])
            lifts[walk] = max(_ROUGH_LIFT, np.log(self.rows / 8) / np.log(4))
        return lifts

    def statistics(self, mixture: Mixture, likelihood: Statistics) -> Statistics:
        """Return the negative log density and its gradient, with C as the likelihood weighs it."""
        B, found = mixture.matrices[:, :-1], Statistics.zeros(mixture)
        inverse, log_det, P = np.linalg.inv(B), np.linalg.slogdet(B)[1], B.shape[-1]
        lift = self.lifts[:, None]
        rate = lift / (_CEILING * diagonal(self.start.matrices[:, :-1]))
        trace, fit = found.matrices[:, :, :-1]
        trace += rate[..., None] * np.eye(P)
        fit += lift[..., None] * inverse
        twice = np.sum(rate * diagonal(B), axis=-1) - lift[:, 0] * log_det
        if P > 1:
            target = _scaled(_common_correlation(B, likelihood.matrices[0, :, :-1]), inverse)
            trace += self.draws * inverse
            fit += self.draws * inverse @ target @ inverse
            twice += self.draws * (log_det - np.linalg.slogdet(target)[1])  # the traces cancel
        found.loss[:] = twice.sum(axis=1) / 2
        if mixture.learns_shapes:
            self._add_shapes(mixture, found)
        return found

    def _add_shapes(self, mixture: Mixture, found: Statistics) -> None:
        moved = np.log(mixture.lengthscales / self.start.lengthscales)[:, 1:-1]
        share, size = 1 / len(moved) if self.tied else 1, moved.mean(axis=-1, keepdims=True)
        loss, slope = _stretch(moved - size)
        slope += size / _FROM_START**2 / moved.shape[-1] - slope.mean(axis=-1, keepdims=True)
        found.log_lengthscales[0, :, 1:-1] = 2 * share * slope
        found.loss[:] += share * (loss + np.sum(size**2, axis=(1, 2)) / 2 / _FROM_START**2)
        if mixture.shears is not None:
            loss, slope = _stretch(mixture.shears[:, 1:-1])
            found.shears[0, :, 1:-1] = 2 * share * slope
            found.loss[:] += share * loss


def _stretch(values: Array) -> tuple[Array, Array]:
    """Return the negative log density `[G]` of stretches `[G, Q, ...]`, and its gradient."""
    mean = values.mean(axis=1, keepdims=True)
    loss, slope = _student(values - mean, _OWN_STRETCH)
    of_mean, by_mean = _student(mean, _COMMON_STRETCH)
    through_mean = (by_mean - slope.sum(axis=1, keepdims=True)) / values.shape[1]
    return loss + of_mean, slope + through_mean


def _student(values: Array, scale: float) -> tuple[Array, Array]:
    """Return the negative log density `[G]` of Student's t with three degrees, and its gradient."""
    width = 3 * scale**2
    loss = 2 * np.log1p(values**2 / width).reshape(len(values), -1).sum(axis=1)
    return loss, 4 * values / (width + values**2)


def _common_correlation(matrices: Array, trace_terms: Array) -> Array:
    """Return C `[G, Q, P, P]`: the shapes' own by the draws in the data, and 1 + P unlinked."""
    identity, scale = np.eye(matrices.shape[-1]), np.sqrt(diagonal(matrices))
    weights = np.sqrt(diagonal(trace_terms @ matrices).clip(0, _MOST_COUNTED)) / scale
    each = matrices.real * weights[..., None] * weights[..., None, :]
    total = each[:, 1:].sum(axis=1, keepdims=True) + (1 + len(identity)) * identity
    scale = np.sqrt(diagonal(total))
    common = np.repeat(total / scale[..., None] / scale[..., None, :], matrices.shape[1], axis=1)
    common[:, 0] = identity
    return common


def _scaled(correlation: Array, inverse: Array) -> Array:
    """Return `S C S` for the S that is likeliest under matrices with this inverse."""
    identity, form = np.eye(inverse.shape[-1]), inverse.real * correlation
    start = diagonal(form) ** -0.5
    form, scale = form * start[..., None] * start[..., None, :], np.ones_like(start)
    scale *= np.sqrt(len(identity) / form.sum(axis=(-1, -2)))[..., None]
    for _ in range(6):  # damped Newton steps on sᵀAs / 2 - Σ log s
        slope = form @ scale[..., None] - 1 / scale[..., None]
        step = np.linalg.solve(form + identity / scale[..., None] ** 2, slope)[..., 0]
        scale -= step / (1 + np.abs(step / scale).max(axis=-1, keepdims=True))
    scale *= start
    return np.asarray(correlation * scale[..., None] * scale[..., None, :])
