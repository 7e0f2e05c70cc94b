"""Reads a kernel as shared latent functions plus what is private to each output."""

import abc

import gpflow
import tensorflow as tf
from gpflow.kernels import Kernel

from ..kernels import ICM, Convolution, Independent, StackedKernel
from ..kernels.structure import has_default_dims, require_outputs, summands
from ..kernels.wave_packets import Components, pair_table

_ALTERNATIVE = "Use mogp.inducing.OutputInducingPoints, which works with every kernel"


class Latents(abc.ABC):
    """The L latent functions of one term of a kernel. G is L, or 1 if they share a prior."""

    def __init__(self, term: StackedKernel, count: int) -> None:
        self.term, self.count = term, count

    @abc.abstractmethod
    def covariance(self, z: tf.Tensor, z2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the prior `[G, M, M2]` of each latent between locations `[M, D]`, `[M2, D]`."""

    @abc.abstractmethod
    def variance(self, z: tf.Tensor) -> tf.Tensor:
        """Return the diagonal `[G, M]` of `covariance`."""

    @abc.abstractmethod
    def cross(self, z: tf.Tensor, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return `[G, M, N]` and `[L, 1, N]`, whose product is the covariance with rows X."""

    def _inputs(self, z: tf.Tensor) -> tf.Tensor:
        """Cut locations to the columns that the term reads."""
        if has_default_dims(self.term):
            return z
        return self.term.slice(tf.pad(z, [[0, 0], [0, 1]]))[0][:, :-1]


class CoregionalLatents(Latents):
    """The columns of an ICM's W: output p holds `W[p, r]` times latent r."""

    def covariance(self, z: tf.Tensor, z2: tf.Tensor | None = None) -> tf.Tensor:
        return self.term.kernel(self._inputs(z), None if z2 is None else self._inputs(z2))[None]

    def variance(self, z: tf.Tensor) -> tf.Tensor:
        return self.term.kernel(self._inputs(z), full_cov=False)[None]

    def cross(self, z: tf.Tensor, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        x, index = split_for(self.term, X)
        weights = tf.gather(tf.transpose(self.term.W), index, axis=1)
        return tf.expand_dims(self.term.kernel(self._inputs(z), x), 0), weights[:, None, :]


class ConvolvedLatents(Latents):
    """The latents of a Convolution, each like an output with no smoothing and unit weight."""

    def covariance(self, z: tf.Tensor, z2: tf.Tensor | None = None) -> tf.Tensor:
        precision = 0.5 / tf.square(self.term.latent_lengthscales)[:, None, :]
        return gaussians(self._inputs(z), self._inputs(z if z2 is None else z2), precision)

    def variance(self, z: tf.Tensor) -> tf.Tensor:
        return tf.ones([self.count, tf.shape(z)[0]], z.dtype)

    def cross(self, z: tf.Tensor, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        x, index = split_for(self.term, X)
        squared = tf.square(self.term.latent_lengthscales)[None]
        latents = Components(tf.ones_like(squared[..., :1]), squared)
        table = pair_table(latents, self.term.components())
        precision = tf.gather(tf.transpose(table.precision[0], [1, 0, 2]), index, axis=1)
        weights = tf.gather(tf.transpose(table.in_phase[0]), index, axis=1)
        return gaussians(self._inputs(z), x, precision), weights[:, None, :]


def gaussians(z: tf.Tensor, x: tf.Tensor, precision: tf.Tensor) -> tf.Tensor:
    """Return `exp(-Σ precision·(z - x)²)` as `[..., M, N]`, with nothing of size M × N × D.

    The arguments broadcast as `z [..., M, D]`, `x [..., N, D]` and `precision [..., N, D]`.
    """
    # The square is expanded, so an offset such as that of epoch seconds has to go first.
    origin = tf.stop_gradient(tf.reduce_mean(z, axis=-2, keepdims=True))
    z, x = z - origin, x - origin
    weighted = precision * x
    constant = tf.reduce_sum(weighted * x, axis=-1, keepdims=True)
    left = tf.concat([-tf.square(z), 2 * z, -tf.ones_like(z[..., :1])], axis=-1)
    right = tf.concat([precision + tf.zeros_like(weighted), weighted, constant], axis=-1)
    return tf.exp(tf.matmul(left, right, transpose_b=True))


def split_for(term: StackedKernel, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the inputs that a term reads from stacked rows, and their output index."""
    return term.split(X if has_default_dims(term) else term.slice(X)[0])


def shared_latents(kernel: Kernel) -> list[Latents]:
    """Return the latents of each term of a kernel, or raise a ValueError that says why not."""
    require_outputs(kernel)
    found = [_latents_of(term) for term in summands(kernel) if not _is_private(term)]
    if not found:
        raise ValueError(
            f"{type(kernel).__name__} has no latent function that its outputs share, so there "
            f"is nowhere to put LatentInducingPoints. {_ALTERNATIVE}."
        )
    return found


def _latents_of(term: Kernel) -> Latents:
    if isinstance(term, Convolution):
        if term.latent == "white":
            raise ValueError(
                "White latents have no value at a point, so LatentInducingPoints cannot lie on "
                f"them. {_ALTERNATIVE}, or latent='gaussian'."
            )
        return ConvolvedLatents(term, term.num_latents)
    if isinstance(term, ICM):
        if term.rank is None:
            raise ValueError(
                "With rank=None there are as many latents as outputs, so LatentInducingPoints "
                f"would save nothing. {_ALTERNATIVE}, or an integer rank."
            )
        return CoregionalLatents(term, term.rank)
    raise ValueError(
        "LatentInducingPoints needs a Convolution, ICM, LMC or SLFM, or a sum of those and "
        f"Independent, but the kernel has a {type(term).__name__}. {_ALTERNATIVE}."
    )


def count_latents(kernel: Kernel) -> int:
    """Return the `num_latents` of `LatentInducingPoints` for this kernel.

    A kernel that cannot take them raises a ValueError, with the reason.

    >>> count_latents(Convolution(9, 2, 1) + ICM(9, gpflow.kernels.Matern32(), rank=3))
    5
    """
    return sum(latents.count for latents in shared_latents(kernel))


def _is_private(term: Kernel) -> bool:
    return isinstance(term, Independent | gpflow.kernels.White)


def private_terms(kernel: Kernel) -> list[Kernel]:
    """Return the terms that hold functions private to an output: Independent, or ICM's kappa."""
    return [
        term
        for term in summands(kernel)
        if isinstance(term, Independent) or (isinstance(term, ICM) and term.kappa is not None)
    ]


def private_covariance(kernel: Kernel, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
    """Return the covariance `[N, N2]` of the sum of the private functions."""

    def covariance(term: Kernel) -> tf.Tensor:
        if isinstance(term, Independent):
            return term(X, X2)
        x, index = split_for(term, X)
        x2, index2 = (None, index) if X2 is None else split_for(term, X2)
        same_output = tf.cast(tf.equal(index[:, None], index2), x.dtype)
        return same_output * tf.gather(term.kappa, index)[:, None] * term.kernel(x, x2)

    return tf.add_n([covariance(term) for term in private_terms(kernel)])
