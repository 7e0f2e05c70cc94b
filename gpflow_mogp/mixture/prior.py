"""The prior on a mixture. Twice its negative log density is, up to a constant, the sum of

- `2 · draws · KL(N(0, S C S) ‖ N(0, B))` for each shape's matrix B, as if so many more draws of
  the shape had the correlation C that all shapes have in common. The diagonal S is the one that
  suits B best, so chance links shrink while a nearly exact link stays nearly exact. For white noise
  C is the identity;
- `ROUGH_DRAWS · (Σ B[p, p] / ceiling[p] - log det B)` for each Matérn-1/2, a Wishart density. It
  keeps a rough shape about as large as the data allow, so an unseen time scale adds to the
  uncertainty instead of vanishing;
- squares of the log lengthscales and the shears, where those are learned.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..numerics.triangular import diagonal
from .model import Mixture, Statistics

K = dict(nu=0.7, crowd=4., a=1.0, cap=10., c0=3.0, dmax=30, shear=1., fs=2., bi=1.5, wc=0, a0=0.)
_LOOSEST = 100.0  # the mean of any variance, for values of variance one; it only keeps them finite


@dataclass(frozen=True)
class Prior:
    """The prior around a start.

    :param rows: the usual number of values of an output.
    :param learns_shapes: whether lengthscales and shears are free.
    :param tied: whether the groups then have them in common.
    """

    start: Mixture
    rows: float
    learns_shapes: bool = False
    tied: bool = True

    @property
    def draws(self) -> float:
        """The weight of the common correlation. The fewer rows per output, the more is chance."""
        P = self.start.noise.shape[1]
        return (1 + P) * min(K["nu"] + K["crowd"] * (P / self.rows) ** 2, 4.0) * (P > 1)

    def statistics(self, mixture: Mixture, likelihood: Statistics) -> Statistics:
        """Return the negative log density and its gradient, with C as the likelihood weighs it."""
        B, found = mixture.matrices[:, :-1], Statistics.zeros(mixture)
        inverse, log_det, P = np.linalg.inv(B), np.linalg.slogdet(B)[1], B.shape[-1]
        rough = np.where(np.array(mixture.kinds[:-1]) == "matern12", K["a"], K["a0"])[:, None]
        rate = rough / (K["cap"] * diagonal(self.start.matrices[:, :-1])) + 1 / _LOOSEST
        trace, fit = found.matrices[:, :, :-1]
        trace += rate[..., None] * np.eye(P)
        fit += rough[..., None] * inverse
        twice = np.sum(rate * diagonal(B), axis=-1) - rough[:, 0] * log_det
        if P > 1:
            target = _scaled(_common_correlation(B, likelihood.matrices[0, :, :-1]), inverse)
            trace += self.draws * inverse
            fit += self.draws * inverse @ target @ inverse
            twice += self.draws * (log_det - np.linalg.slogdet(target)[1])  # the traces cancel
        found.loss[:] = twice.sum(axis=1) / 2
        if self.learns_shapes:
            self._add_shapes(mixture, found)
        return found

    def _add_shapes(self, mixture: Mixture, found: Statistics) -> None:
        moved = np.log(mixture.lengthscales / self.start.lengthscales)
        share, common = 1 / len(moved) if self.tied else 1, moved.mean(axis=-1, keepdims=True)
        pull = common / K["fs"]**2 / moved.shape[-1] + (moved - common) / K["bi"]**2
        found.log_lengthscales[0] = 2 * share * pull
        found.loss[:] += share * np.sum(pull * moved, axis=(1, 2)) / 2
        if mixture.shears is not None:
            found.shears[0] = 2 * share * mixture.shears / K["shear"]**2
            found.loss[:] += share * np.sum(mixture.shears**2, axis=(1, 2, 3)) / 2 / K["shear"]**2


def _common_correlation(matrices: Array, trace_terms: Array) -> Array:
    """Return C `[G, Q, P, P]`: the mean of the shapes' own, by how many draws the data hold."""
    identity, scale = np.eye(matrices.shape[-1]), np.sqrt(diagonal(matrices))
    draws = np.einsum("gqij,gqji->gq", trace_terms, matrices).real / len(identity)
    each = matrices.real / (scale[..., None] * scale[..., None, :])
    total = np.einsum("gq,gqij->gij", draws[:, 1:].clip(0, K["dmax"]), each[:, 1:])
    total += K["c0"] * identity
    common = np.repeat((total / total[:, :1, :1])[:, None], matrices.shape[1], axis=1)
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
