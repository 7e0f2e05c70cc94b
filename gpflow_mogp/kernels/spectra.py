"""Spectral densities of single-output kernels."""

import math
from typing import Any

import gpflow
import tensorflow as tf

from .spectral_mixture import SpectralMixture
from .structure import has_default_dims, summands
from .wave_packets import gaussian_spectrum

_SMOOTHNESS = {
    gpflow.kernels.Matern12: 0.5,
    gpflow.kernels.Matern32: 1.5,
    gpflow.kernels.Matern52: 2.5,
}


def matern_spectrum(smoothness: Any, squared_rate: Any, f: tf.Tensor) -> tf.Tensor:
    """Return the Fourier transform of the Matérn correlation `M_ν(a|t|)` at `f [..., D]`."""
    nu, half_dim = tf.convert_to_tensor(smoothness, f.dtype), f.shape[-1] / 2
    squared_frequency = 4 * math.pi**2 * tf.reduce_sum(tf.square(f), axis=-1)
    return tf.exp(
        tf.math.lgamma(nu + half_dim)
        - tf.math.lgamma(nu)
        + half_dim * tf.math.log(4 * math.pi / squared_rate)
        - (nu + half_dim) * tf.math.log1p(squared_frequency / squared_rate)
    )


def spectral_density(kernel: gpflow.kernels.Kernel, f: tf.Tensor) -> tf.Tensor:
    """Return the two-sided spectral density `[F]` of a single-output kernel at `f [F, D]`."""
    return tf.add_n([_density_of_term(term, f) for term in summands(kernel)])


def _density_of_term(kernel: gpflow.kernels.Kernel, f: tf.Tensor) -> tf.Tensor:
    known = type(kernel) in (SpectralMixture, gpflow.kernels.SquaredExponential, *_SMOOTHNESS)
    if not known or not has_default_dims(kernel):
        raise TypeError(
            "A spectrum is known for SpectralMixture, SquaredExponential and Matern kernels on "
            f"all inputs, not for this {type(kernel).__name__}. Take the Fourier transform of "
            "cross_covariance(lags) instead."
        )
    if isinstance(kernel, SpectralMixture):
        return kernel.spectrum(f)
    lengthscales = kernel.lengthscales * tf.ones_like(f[0])
    if isinstance(kernel, gpflow.kernels.SquaredExponential):
        return kernel.variance * gaussian_spectrum(0.5 / tf.square(lengthscales), f)
    nu = _SMOOTHNESS[type(kernel)]
    density = matern_spectrum(nu, tf.constant(2 * nu, f.dtype), f * lengthscales)
    return kernel.variance * tf.reduce_prod(lengthscales) * density
