"""Recognises the kernels for which a tuned path is exact."""

import gpflow
import tensorflow as tf
from gpflow.kernels import Kernel

from ..kernels import ICM, Independent, SpectralMixture
from ..kernels.structure import has_default_dims, leaves
from ..kernels.wave_packets import PacketTable, WavePacketKernel

_POINTWISE = (
    gpflow.kernels.Stationary,
    gpflow.kernels.Constant,
    gpflow.kernels.Linear,
    gpflow.kernels.Periodic,
    gpflow.kernels.ArcCosine,
    SpectralMixture,
)


def _evaluates_like(kernel: Kernel, family: type) -> bool:
    """Whether the kernel is of this family, and not a subclass with a formula of its own."""
    return isinstance(kernel, family) and all(
        getattr(type(kernel), method) is getattr(family, method) for method in ("K", "covariance")
    )


def is_separable(kernel: Kernel) -> bool:
    """Whether this is an ICM whose kernel is known to depend on the inputs' values alone.

    `White` depends on which row is which, and so might any kernel that we do not know.
    """
    return _evaluates_like(kernel, ICM) and all(
        isinstance(part, _POINTWISE) for part in leaves(kernel.kernel)
    )


def is_block_diagonal(kernel: Kernel) -> bool:
    """Whether the kernel is a plain `Independent`."""
    return _evaluates_like(kernel, Independent)


def has_packet_table(kernel: Kernel) -> bool:
    """Whether the kernel is a sum of wave packets: one of ours, or an ICM over such a kernel."""
    if _evaluates_like(kernel, ICM):
        packets = (SpectralMixture, gpflow.kernels.SquaredExponential)
        return type(kernel.kernel) in packets and has_default_dims(kernel.kernel)
    return _evaluates_like(kernel, WavePacketKernel)


def table_of(kernel: Kernel, input_dim: int) -> PacketTable:
    """Return the table of a kernel that `has_packet_table`."""
    if isinstance(kernel, WavePacketKernel):
        return kernel.pair_table()
    base, spectral = kernel.kernel, isinstance(kernel.kernel, SpectralMixture)
    in_phase = kernel.B[..., None] * (tf.square(base.weights) if spectral else base.variance)
    shape = [*in_phase.shape, input_dim]
    precision = tf.broadcast_to(0.5 / tf.square(base.lengthscales), shape)
    if not spectral:
        return PacketTable(in_phase, precision)
    return PacketTable(in_phase, precision, 0 * in_phase, tf.broadcast_to(base.frequencies, shape))
