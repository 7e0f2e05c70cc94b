"""A bounded penalty that keeps the components of large kernels plain, unless the data object.

A plain component is the same for all outputs, in step, round, and does not oscillate. Each
departure z from that is free of units and costs `8 z² / (z² + s²)`. Chance seldom gains so much
likelihood, and since the cost levels off, it hardly biases a clear delay or frequency.
"""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .._parameters import Data
from .._types import Array
from ..kernels.stock import shrinkable_parts
from ..kernels.structure import leaves
from ..kernels.traits import Components

_MOST_COST = 8.0
_BETWEEN_OUTPUTS, _OF_THE_SHAPE = 0.35, 0.7  # s
# One or two components have too few parameters to overfit much.
_LEAST_COMPONENTS = 3

Shrinkage = Callable[[], tf.Tensor]


def choose_shrinkage(wanted: bool | None, model: tf.Module, data: Data | None) -> Shrinkage | None:
    """Return the penalty as a function of the model's present values, or None for no penalty."""
    if not isinstance(wanted, bool | np.bool_ | None):
        raise TypeError(f"shrinkage must be True, False or None, but got {wanted!r}.")
    parts = []
    if isinstance(getattr(model, "kernel", None), Kernel) and isinstance(data, tuple | list):
        stacked = [part for part in leaves(model.kernel) if hasattr(part, "num_outputs")]
        parts = [own for part in stacked for own in shrinkable_parts(part, np.asarray(data[0]))]
    if wanted is None:
        kernels = [kernel for kernel, _ in parts]
        large = sum(kernel.components().weights.shape[1] for kernel in kernels) >= _LEAST_COMPONENTS
        wanted = large and all(p.prior is None for kernel in kernels for p in kernel.parameters)
    if not wanted:
        return None
    if not parts:
        raise ValueError(
            "shrinkage=True needs MOSM, CSM, MultiOutputMatern, a Convolution without connections, "
            "or SpectralMixture inside an ICM or LMC, but the kernel has none. Leave it out."
        )
    scales = [np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 0.0) for _, x in parts]
    return lambda: tf.add_n(
        [_cost_of(kernel.components(), s) for (kernel, _), s in zip(parts, scales, strict=True)]
    )


def _cost_of(components: Components, input_scales: Array) -> tf.Tensor:
    """Return the penalty of one kernel. A constant input, whose scale is zero, takes no part."""
    varying = np.flatnonzero(input_scales)

    def along_inputs(field: tf.Tensor) -> tf.Tensor:
        return tf.gather(field, varying, axis=-1)

    squares = components.squared_lengthscales
    logs = 0.5 * tf.math.log(along_inputs(squares + 0 * input_scales))
    common = tf.reduce_mean(logs, axis=0)
    between, of_shape = [tf.square(_centred(logs, 0))], []
    if squares.shape[-1] > 1:
        of_shape.append(tf.square(_centred(common - np.log(input_scales[varying]), -1)))
    if components.frequencies is not None and components.phases is not None:
        radians = 2 * math.pi * along_inputs(components.frequencies) * tf.exp(common)
        between += [tf.square(_centred(radians, 0)), _squared_phase_gaps(components.phases)]
        of_shape.append(tf.square(tf.reduce_mean(radians, axis=0)))
    if components.delays is not None:
        between.append(tf.square(_centred(along_inputs(components.delays), 0) / tf.exp(common)))
    shares = [z2 / (z2 + _BETWEEN_OUTPUTS**2) for z2 in between]
    shares += [z2 / (z2 + _OF_THE_SHAPE**2) for z2 in of_shape]
    return _MOST_COST * tf.add_n([tf.reduce_sum(share) for share in shares])


def _centred(values: tf.Tensor, axis: int) -> tf.Tensor:
    return values - tf.reduce_mean(values, axis=axis, keepdims=True)


def _squared_phase_gaps(phases: tf.Tensor) -> tf.Tensor:
    """Return half the mean of `sin²(φ_i - φ_j)` over j. Half a turn is only a change of sign."""
    cos, sin = tf.cos(2 * phases), tf.sin(2 * phases)
    return (1 - cos * tf.reduce_mean(cos, axis=0) - sin * tf.reduce_mean(sin, axis=0)) / 4
