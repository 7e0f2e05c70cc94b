"""Reads a kernel as shared latent functions plus what is private to each output."""

from typing import NamedTuple

import tensorflow as tf
from gpflow.kernels import Kernel

from ..kernels import StackedKernel
from ..kernels.stock import traits
from ..kernels.structure import has_default_dims, require_outputs, summands
from ..kernels.traits import Latents

_ALTERNATIVE = "Use mogp.inducing.OutputInducingPoints, which works with every kernel."


class TermLatents(NamedTuple):
    """The `Latents` of one term of a kernel, on locations `[M, D]` and rows with all columns."""

    term: StackedKernel
    own: Latents

    def covariance(self, z: tf.Tensor, z2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the prior `[G, M, M2]` of each latent."""
        return self.own.covariance(self._inputs(z), None if z2 is None else self._inputs(z2))

    def variance(self, z: tf.Tensor) -> tf.Tensor:
        """Return the diagonal `[G, M]` of `covariance`."""
        return self.own.variance(self._inputs(z))

    def cross(self, z: tf.Tensor, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return `[G, M, N]` and `[L, 1, N]`, whose product is the covariance with rows X."""
        return self.own.cross(self._inputs(z), *self.term.inputs_and_index(X))

    def _inputs(self, z: tf.Tensor) -> tf.Tensor:
        if has_default_dims(self.term):
            return z
        return self.term.slice(tf.pad(z, [[0, 0], [0, 1]]))[0][:, :-1]


class Latent(NamedTuple):
    """One latent function: its number among all the kernel's, and its place in its term."""

    number: int
    latents: TermLatents
    member: int

    def covariance(self, z: tf.Tensor, z2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the prior `[M, M2]`."""
        return self._pick(self.latents.covariance(z, z2))

    def variance(self, z: tf.Tensor) -> tf.Tensor:
        """Return the prior `[M]`."""
        return self._pick(self.latents.variance(z))

    def cross(self, z: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
        """Return the covariance `[N, M]` of rows X with the function at z."""
        values, weights = self.latents.cross(z, X)
        return tf.transpose(self._pick(values) * weights[self.member])

    def _pick(self, values: tf.Tensor) -> tf.Tensor:
        return values[0 if values.shape[0] == 1 else self.member]


def _read(kernel: Kernel) -> tuple[list[TermLatents], list[str]]:
    """Return the latents of the terms that have them, and why other sharing terms have none."""
    require_outputs(kernel)
    found, reasons = [], []
    for term in summands(kernel):
        try:
            if (latents := traits(term).latent_functions()) is not None:
                found.append(TermLatents(term, latents))
        except ValueError as error:
            reasons.append(str(error))
    if not found and not reasons:
        reasons.append(f"{type(kernel).__name__} has no latent function that its outputs share")
    return found, reasons


def shared_latents(kernel: Kernel) -> list[TermLatents]:
    """Return latents that hold all that outputs share, or raise a ValueError with the reason."""
    found, reasons = _read(kernel)
    if reasons:
        raise ValueError(f"{reasons[0]}. So LatentInducingPoints do not apply. {_ALTERNATIVE}")
    return found


def each_latent(kernel: Kernel) -> list[Latent]:
    """Return the latent functions of those terms that have any, in order."""
    found, reasons = _read(kernel)
    if not found:
        raise ValueError(
            f"{reasons[0]}. To predict latents use Convolution, LatentForce, SLFM, or an ICM or "
            "LMC with an integer rank."
        )
    members = [(latents, member) for latents in found for member in range(latents.own.number)]
    return [Latent(number, *pair) for number, pair in enumerate(members)]


def count_latents(kernel: Kernel) -> int:
    """Return the `num_latents` of `LatentInducingPoints` for this kernel.

    A kernel that cannot take them raises a ValueError, with the reason.

    >>> from gpflow_mogp.kernels import ICM, Convolution
    >>> from gpflow.kernels import Matern32
    >>> count_latents(Convolution(9, 2, 1) + ICM(9, Matern32(), rank=3))
    5
    """
    return sum(latents.own.number for latents in shared_latents(kernel))


def private_terms(kernel: Kernel) -> list[Kernel]:
    """Return the terms that hold functions private to an output: Independent, or ICM's kappa."""
    return [term for term in summands(kernel) if traits(term).private_covariance() is not None]


def private_covariance(kernel: Kernel, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
    """Return the covariance `[N, N2]` of the sum of the private functions."""

    def covariance(term: Kernel) -> tf.Tensor:
        other = (None, None) if X2 is None else term.inputs_and_index(X2)
        return term.private_covariance()(*term.inputs_and_index(X), *other)

    return tf.add_n([covariance(term) for term in private_terms(kernel)])
