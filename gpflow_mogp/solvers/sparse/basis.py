"""The features `A = Luu⁻¹ Kuf` of inducing variables, in which `Q = Aᵀ A`."""

import tensorflow as tf
from gpflow.kernels import Kernel

from ...inducing.covariances import (
    InducingVariable,
    block_diagonal,
    independent_groups,
    per_set,
    stacked_sets,
)
from ..jitter import stable_cholesky

# Always added, relative to the diagonal, so that the objective stays smooth as points meet.
_JITTER = {tf.float64: 1e-10, tf.float32: 1e-5}


class InducingBasis:
    """Factorises Kuu once, one latent at a time, at the present parameters."""

    def __init__(self, points: InducingVariable, kernel: Kernel) -> None:
        self.kernel = kernel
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

    def factor(self, num_blocks: int = 1) -> tf.Tensor:
        """Return Luu whole, as `[1, U, U]`, or its blocks `[L, M, M]` for L latents."""
        sets = [per_set(*pair) for pair in zip(self._groups, self._factors, strict=True)]
        return block_diagonal(sets)[None] if num_blocks == 1 else tf.concat(sets, axis=0)


def _factor(prior: tf.Tensor) -> tf.Tensor:
    lifted = tf.linalg.diag_part(prior) * (1 + _JITTER[prior.dtype])
    return stable_cholesky(tf.linalg.set_diag(prior, lifted))
