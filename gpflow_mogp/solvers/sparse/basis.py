"""The features `A = Luu⁻¹ Kuf` of inducing variables, in which `Q = Aᵀ A`."""

from typing import Protocol

import tensorflow as tf
from gpflow.kernels import Kernel

from ...inducing.covariances import block_diagonal, independent_groups, per_set, stacked_sets
from ...inducing.latents import Latent
from ...inducing.points import InducingVariable, LatentInducingPoints
from ..conditionals import Conditional, Moments
from ..jitter import stable_cholesky

# Always added, relative to the diagonal, so that the objective stays smooth as points meet.
_JITTER = {tf.float64: 1e-10, tf.float32: 1e-5}


class InducingBasis:
    """Factorises Kuu once, one latent at a time, at the present parameters."""

    def __init__(self, points: InducingVariable, kernel: Kernel) -> None:
        self.kernel, self._points = kernel, points
        self._groups = independent_groups(points, kernel)
        self.size = sum(group.num_sets * group.prior.shape[-1] for group in self._groups)
        self._factors = [_factor(group.prior) for group in self._groups]

    def features(self, X: tf.Tensor) -> tf.Tensor:
        """Return A, `[U, N]` for U inducing variables."""
        crosses = [group.cross(X) for group in self._groups]
        return stacked_sets(
            [
                (tf.linalg.triangular_solve(factor, values), weights)
                for factor, (values, weights) in zip(self._factors, crosses, strict=True)
            ]
        )

    def latent_features(self, latent: Latent, x: tf.Tensor) -> tf.Tensor:
        """Return the features `[U, M]` of a latent function at `x [M, D]`."""
        Z = tf.convert_to_tensor(self._points.Z)
        if not isinstance(self._points, LatentInducingPoints):
            return tf.linalg.triangular_solve(self._factors[0][0], latent.cross(x, Z))
        # It is independent of all inducing variables but its own.
        pairs = zip(self._groups, self._factors, strict=True)
        factor = [own for pair in pairs for own in tf.unstack(per_set(*pair))][latent.number]
        before = latent.number * Z.shape[0]
        own = tf.linalg.triangular_solve(factor, latent.covariance(Z, x))
        return tf.pad(own, [[before, self.size - before - Z.shape[0]], [0, 0]])

    def factor(self, num_blocks: int = 1) -> tf.Tensor:
        """Return Luu whole, as `[1, U, U]`, or its blocks `[L, M, M]` for L latents."""
        sets = [per_set(*pair) for pair in zip(self._groups, self._factors, strict=True)]
        return block_diagonal(sets)[None] if num_blocks == 1 else tf.concat(sets, axis=0)


class WeightPosterior(Protocol):
    """A Gaussian over the whitened inducing variables v, whose prior is N(0, I)."""

    def explain(self, features: tf.Tensor, full_cov: bool) -> Moments:
        """Return the mean `[M]` of `featuresᵀ v`, and the (co)variance that the data remove."""


class InducingConditional(Conditional):
    """Predicts through the inducing variables, keeping all the variance that they leave."""

    def __init__(self, basis: InducingBasis, weights: WeightPosterior) -> None:
        self._basis, self._weights, self.floats_per_row = basis, weights, basis.size

    def explain(self, kernel: Kernel, Xnew: tf.Tensor, full_cov: bool) -> Moments:
        return self._weights.explain(self._basis.features(Xnew), full_cov)

    def explain_latent(self, latent: Latent, x: tf.Tensor, full_cov: bool) -> Moments:
        return self._weights.explain(self._basis.latent_features(latent, x), full_cov)


def _factor(prior: tf.Tensor) -> tf.Tensor:
    lifted = tf.linalg.diag_part(prior) * (1 + _JITTER[prior.dtype])
    return stable_cholesky(tf.linalg.set_diag(prior, lifted))
