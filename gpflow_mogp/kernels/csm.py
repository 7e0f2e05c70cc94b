"""The cross-spectral mixture kernel."""

from typing import Any

import gpflow
import tensorflow as tf

from .._checks import as_count
from .._parameters import make_parameter
from .._types import Array
from . import defaults
from .wave_packets import Components, WavePacketKernel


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
        weights: Any = None,
        phases: Any = None,
        frequencies: Any = None,
        lengthscales: Any = None,
        active_dims: Any = None,
        name: str | None = None,
    ) -> None:
        super().__init__(num_outputs, input_dim, active_dims=active_dims, name=name)
        self.num_components = as_count(num_components, "num_components")
        self.rank = as_count(rank, "rank")
        Q, D = self.num_components, as_count(input_dim, "input_dim")
        shape = (self.num_outputs, Q, self.rank)
        self.weights = make_parameter("weights", weights, defaults.default_weights(shape), shape)
        self.phases = make_parameter("phases", phases, 0.0, shape)
        self.frequencies = make_parameter(
            "frequencies", frequencies, defaults.default_frequencies(Q, D), (Q, D)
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
            defaults.weight_steps(self.weights),
            defaults.frequency_steps(self.frequencies, self.lengthscales.numpy()),
        ]
