"""The cross-spectral mixture kernel."""

import gpflow
import tensorflow as tf

from .._checks import as_count
from .._parameters import (
    ActiveDims,
    Values,
    assign_start,
    default_frequencies,
    default_weights,
    frequency_steps,
    make_parameter,
    weight_steps,
)
from .._types import Array
from ..numerics.repeats import nyquist
from .traits import Components, Limits, Statistics
from .wave_packets import WavePacketKernel, ranked_signals


class CSM(WavePacketKernel):
    """Spectral peaks shared by all outputs, each seen with its own weight and phase.

    With `t = x - x'`, each component adds::

        Σ_r w_ir w_jr · exp(-½ Σ t²/l²) · cos(2π f·t + φ_ir - φ_jr)

    :param rank: R, the number of independent signals in each peak.
    :param weights: `[P, Q, R]`.
    :param phases: `[P, Q, R]`, in radians.
    :param frequencies: `[Q, D]`, in cycles per unit.
    :param lengthscales: `[Q, D]`.

    Ulrich et al. 2015, GP Kernels for Cross-Spectrum Analysis.
    """

    def __init__(
        self,
        num_outputs: int,
        num_components: int,
        input_dim: int,
        *,
        rank: int = 1,
        weights: Values | None = None,
        phases: Values | None = None,
        frequencies: Values | None = None,
        lengthscales: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(num_outputs, input_dim, active_dims=active_dims, name=name)
        self.num_components = as_count(num_components, "num_components")
        self.rank = as_count(rank, "rank")
        Q, D = self.num_components, as_count(input_dim, "input_dim")
        shape = (self.num_outputs, Q, self.rank)
        self.weights = make_parameter("weights", weights, default_weights(shape), shape)
        self.phases = make_parameter("phases", phases, 0.0, shape)
        self.frequencies = make_parameter(
            "frequencies", frequencies, default_frequencies(Q, D), (Q, D)
        )
        self.lengthscales = make_parameter("lengthscales", lengthscales, 1.0, (Q, D), positive=True)

    def components(self) -> Components:
        shape = [self.num_outputs, self.num_components, self.input_dim]
        return Components(
            weights=tf.convert_to_tensor(self.weights),
            squared_lengthscales=tf.broadcast_to(tf.square(self.lengthscales), shape),
            frequencies=tf.broadcast_to(self.frequencies, shape),
            phases=tf.convert_to_tensor(self.phases),
        )

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        return [
            weight_steps(self.weights),
            frequency_steps(self.frequencies, self.lengthscales.numpy()),
        ]

    def start_from(self, data: Statistics, scale: Array) -> None:
        peaks = data.peaks(self.num_components)
        weights, phases = ranked_signals(data, peaks, self.rank)
        assign_start(self.weights, scale[:, None, None] * weights)
        assign_start(self.phases, phases)
        assign_start(self.frequencies, peaks.frequencies)
        assign_start(self.lengthscales, peaks.lengthscales)

    def frequency_limits(self, x: Array) -> Limits:
        return [(self.frequencies, nyquist(x))]

    def is_per_output(self, name: str) -> bool:
        return name not in ("frequencies", "lengthscales")
