"""The multi-output spectral mixture kernel."""

import gpflow
import tensorflow as tf

from .._checks import as_count
from .._parameters import (
    ActiveDims,
    Values,
    assign_start,
    default_frequencies,
    default_weights,
    delay_steps,
    frequency_steps,
    make_parameter,
    weight_steps,
)
from .._types import Array
from ..numerics.repeats import nyquist
from .traits import Components, Limits, Statistics
from .wave_packets import WavePacketKernel, start_delayed_peaks


class MOSM(WavePacketKernel):
    """Spectral peaks that each output sees with its own frequency, width, delay and phase.

    With `s = l_i² + l_j²`, `t = (x - d_i) - (x' - d_j)` and `f_ij = (l_i² f_i + l_j² f_j) / s`,
    each component adds::

        w_i w_j · Π[√(2 l_i l_j / s) · exp(-π² (f_i - f_j)² l_i² l_j² / s) · exp(-t² / s)]
                · cos(2π f_ij·t + φ_i - φ_j)

    :param weights: `[P, Q]`; the square is the variance that a component adds to an output.
    :param frequencies: `[P, Q, D]`, in cycles per unit.
    :param lengthscales: `[P, Q, D]`.
    :param delays: `[P, Q, D]`; an output with a positive delay lags.
    :param phases: `[P, Q]`, in radians.

    >>> MOSM(num_outputs=3, num_components=2, input_dim=1).output_covariance().shape
    TensorShape([3, 3])

    Parra and Tobar 2017, Spectral Mixture Kernels for Multi-Output Gaussian Processes.
    """

    def __init__(
        self,
        num_outputs: int,
        num_components: int,
        input_dim: int,
        *,
        weights: Values | None = None,
        frequencies: Values | None = None,
        lengthscales: Values | None = None,
        delays: Values | None = None,
        phases: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(num_outputs, input_dim, active_dims=active_dims, name=name)
        self.num_components = as_count(num_components, "num_components")
        P, Q, D = self.num_outputs, self.num_components, as_count(input_dim, "input_dim")
        self.weights = make_parameter("weights", weights, default_weights((P, Q)), (P, Q))
        self.frequencies = make_parameter(
            "frequencies", frequencies, default_frequencies(Q, D)[None], (P, Q, D)
        )
        self.lengthscales = make_parameter(
            "lengthscales", lengthscales, 1.0, (P, Q, D), positive=True
        )
        self.delays = make_parameter("delays", delays, 0.0, (P, Q, D))
        self.phases = make_parameter("phases", phases, 0.0, (P, Q))

    def components(self) -> Components:
        return Components(
            weights=tf.expand_dims(self.weights, -1),
            squared_lengthscales=tf.square(self.lengthscales),
            frequencies=tf.convert_to_tensor(self.frequencies),
            phases=tf.expand_dims(self.phases, -1),
            delays=tf.convert_to_tensor(self.delays),
        )

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        lengthscales = self.lengthscales.numpy()
        return [
            weight_steps(self.weights),
            frequency_steps(self.frequencies, lengthscales),
            delay_steps(self.delays, self.frequencies.numpy(), lengthscales),
        ]

    def start_from(self, data: Statistics, scale: Array) -> None:
        assign_start(self.lengthscales, start_delayed_peaks(self, data, scale).lengthscales)

    def frequency_limits(self, x: Array) -> Limits:
        return [(self.frequencies, nyquist(x))]
