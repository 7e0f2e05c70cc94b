"""What the units say of the part that they share, which adds up over them, and its posterior."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from .._types import Array
from ..numerics.triangular import cholesky, whiten

# The shared part's doubt is about one unit's worth of a gradient, and among many units a slight
# share of a variance. Up to that share, so many draws of it do, and are off by a quarter of it.
NUM_PROBES, SLIGHT_DOUBT = 32, 0.02


@dataclass
class Evidence:
    """With each unit's own covariance D, and the matrix Φ by which its values read the nodes."""

    precision: Array  # [M, M], Σ Φᵀ D⁻¹ Φ
    pull: Array  # [M], Σ Φᵀ D⁻¹ y
    loss: float
    """The negative log density of the values if the shared part were zero."""

    @classmethod
    def none(cls, size: int) -> "Evidence":
        """Return evidence to add to."""
        return cls(np.zeros((size, size)), np.zeros(size), 0.0)

    def add_loss(self, log_root: float, whitened: Array) -> None:
        """Add that of values with these innovations, and with this log determinant of a factor."""
        squares = float(whitened @ whitened) + len(whitened) * math.log(2 * math.pi)
        self.loss += log_root + squares / 2

    def add(self, other: "Evidence", places: Array | None = None) -> None:
        """Add that of other units, whose nodes lie at these places."""
        self.precision[... if places is None else np.ix_(places, places)] += other.precision
        self.pull[... if places is None else places] += other.pull
        self.loss += other.loss


class Population:
    """The posterior of the nodes, given their prior covariance."""

    def __init__(self, prior: Array, evidence: Evidence) -> None:
        scale, self._evidence = np.sqrt(prior.diagonal() + 1e-300), evidence
        self._factor = scale[:, None] * cholesky(prior / scale / scale[:, None])
        self._mixed = blas.dtrmm(1.0, self._factor, evidence.precision.T, lower=1, trans_a=1)
        inner = blas.dtrmm(1.0, self._factor, self._mixed, side=1, lower=1)
        inner[np.diag_indices_from(inner)] += 1.0
        self._inner = cholesky(inner.T)
        pulled = whiten(self._inner, evidence.pull @ self._factor)
        self.mean = self._rooted(pulled)
        self.loss = evidence.loss + float(
            np.log(self._inner.diagonal()).sum() - pulled @ pulled / 2
        )
        """The negative log density of all the values."""

    def _rooted(self, columns: Array) -> Array:
        return np.asarray(self._factor @ whiten(self._inner, columns, transposed=True))

    @cached_property
    def root(self) -> Array:
        """`[M, M]`; times its transpose, it is the covariance."""
        return np.ascontiguousarray(whiten(self._inner, self._factor.T).T)

    @cached_property
    def covariance(self) -> Array:
        """`[M, M]`."""
        return np.asarray(self.root @ self.root.T)

    @cached_property
    def probes(self) -> Array:
        """`[M, R]`, few columns whose outer products add up to the covariance, or else nearly."""
        if len(self.mean) <= NUM_PROBES:
            return self.root
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(self.mean), NUM_PROBES))
        return self._rooted(signs / np.sqrt(NUM_PROBES))

    def halves(self) -> tuple[Array, Array]:
        """Return the trace and the fit term `[M, M]` of the loss's gradient by the prior."""
        precision, explained = self._evidence.precision, whiten(self._inner, self._mixed)
        pull: Array = self._evidence.pull - precision @ self.mean
        return precision - explained.T @ explained, np.outer(pull, pull)

    def belief(self) -> "Belief":
        """Return what predictions need."""
        return Belief(self.mean, self.probes, self.root, self.covariance)


class Belief(NamedTuple):
    """Those of a `Population`, which are all that a worker is sent."""

    mean: Array
    probes: Array
    root: Array
    covariance: Array
