"""Gives predictions on flat rows GPflow's shapes, in bounded memory."""

import abc
from collections.abc import Callable
from functools import partial

import gpflow
import numpy as np
import tensorflow as tf

from .._parameters import Values
from .._tracing import skips_autograph
from ..likelihoods import OutputLikelihoods
from ..numerics.exact.dense import not_positive_definite
from ..solvers.conditionals import Moments
from ..stacking import as_rows

_CHUNK_FLOATS = 2**22


class RowPredictions(gpflow.models.GPModel):
    """Observations and samples from `predict_f`, jointly over stacked rows."""

    @abc.abstractmethod
    def count_inputs(self) -> int:
        """Return the number of input columns, D."""

    def new_rows(self, Xnew: Values) -> tf.Tensor:
        """Return checked rows to predict at."""
        return as_rows(Xnew, self.num_outputs, self.count_inputs(), "Xnew")

    @skips_autograph
    def predict_y(
        self, Xnew: Values, full_cov: bool = False, full_output_cov: bool = False
    ) -> Moments:
        """Return the mean and (co)variance of new observations, by each row's own likelihood."""
        latent = self.predict_f(Xnew, full_cov, full_output_cov)
        return observed_moments(self.likelihood, Xnew, latent, full_cov)

    def predict_f_samples(
        self,
        Xnew: Values,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
    ) -> tf.Tensor:
        """Draw `[S, M, 1]` from the posterior; with `full_cov`, jointly across rows and outputs."""
        return draw_samples(self.predict_f(Xnew, full_cov), num_samples, full_cov)


def _finite(
    moments: Callable[[tf.Tensor, bool], Moments], rows: tf.Tensor, full_cov: bool
) -> Moments:
    """Refuse what comes of a failed factorisation, which in TensorFlow is NaN and no error."""
    found = moments(rows, full_cov)
    if tf.executing_eagerly() and not all(np.isfinite(part).all() for part in found):
        raise not_positive_definite()
    return found


def shaped_prediction(
    moments: Callable[[tf.Tensor, bool], Moments],
    Xnew: tf.Tensor,
    full_cov: bool,
    full_output_cov: bool,
    floats_per_row: int | None,
) -> Moments:
    """Return `predict_f`'s result for checked rows `[..., M, D+1]`, with no negative variance.

    :param moments: maps rows `[M, D+1]` and `full_cov` to a mean `[M]` and `[M]` or `[M, M]`.
    :param floats_per_row: the working memory of `moments` per row, which sets the chunk size.
        None if it bounds its own.
    """
    leading, width, moments = tf.shape(Xnew)[:-1], Xnew.shape[-1], partial(_finite, moments)
    if full_cov:
        if Xnew.shape.rank == 2:
            mean, covariance = moments(Xnew, True)
        else:
            members = tf.reshape(Xnew, [-1, leading[-1], width])
            mean, covariance = tf.map_fn(
                lambda rows: moments(rows, True), members, fn_output_signature=(Xnew.dtype,) * 2
            )
            mean = tf.reshape(mean, leading)
            covariance = tf.reshape(covariance, tf.concat([leading, leading[-1:]], axis=0))
        covariance = tf.linalg.set_diag(covariance, tf.nn.relu(tf.linalg.diag_part(covariance)))
        if full_output_cov:
            return mean[..., None], covariance[..., :, None, :, None]
        return mean[..., None], covariance[..., None, :, :]
    rows = tf.reshape(Xnew, [-1, width])
    chunk = max(256, _CHUNK_FLOATS // (floats_per_row or 1))
    if floats_per_row and tf.executing_eagerly() and len(rows) > chunk:
        parts = [moments(rows[at : at + chunk], False) for at in range(0, len(rows), chunk)]
        mean, variance = (tf.concat(part, axis=0) for part in zip(*parts, strict=True))
    else:
        mean, variance = moments(rows, False)
    mean, variance = tf.reshape(mean, leading), tf.nn.relu(tf.reshape(variance, leading))
    return mean[..., None], variance[..., None, None] if full_output_cov else variance[..., None]


def observed_moments(
    likelihood: gpflow.likelihoods.Likelihood, Xnew: Values, latent: Moments, full_cov: bool
) -> Moments:
    """Turn the result of `predict_f` into that of `predict_y`, for any likelihood."""
    X, (mean, covariance) = as_rows(Xnew, None, name="Xnew"), latent
    members = likelihood.likelihoods if isinstance(likelihood, OutputLikelihoods) else [likelihood]
    if not full_cov:
        marginal = tf.reshape(covariance, tf.shape(mean))
        mean, variance = likelihood.predict_mean_and_var(X, mean, marginal)
        return mean, tf.reshape(variance, tf.shape(covariance))
    if not all(isinstance(member, gpflow.likelihoods.Gaussian) for member in members):
        raise NotImplementedError(
            "The joint covariance of observations has a closed form for Gaussian likelihoods "
            "only. Use full_cov=False, or draw from predict_f_samples."
        )
    noise = tf.linalg.diag(likelihood.conditional_variance(X, mean)[..., 0])
    return mean, covariance + tf.reshape(noise, tf.shape(covariance))


def draw_samples(moments: Moments, num_samples: int | None, full_cov: bool) -> tf.Tensor:
    """Draw `[..., S, M, 1]`, or `[..., M, 1]` for None, from the result of `predict_f`."""
    mean, covariance = moments
    shape = tf.concat([tf.shape(mean)[:-1], [1 if num_samples is None else num_samples]], axis=0)
    normal = tf.random.normal(shape, dtype=mean.dtype)
    if full_cov:
        deviations = tf.matmul(covariance_root(covariance[..., 0, :, :]), normal)
    else:
        deviations = tf.sqrt(covariance) * normal
    samples = tf.linalg.matrix_transpose(mean + deviations)[..., None]
    return samples[..., 0, :, :] if num_samples is None else samples


def covariance_root(covariance: tf.Tensor) -> tf.Tensor:
    """Return R with `R Rᵀ = covariance`, whatever the units and however singular it is."""
    variance = tf.stop_gradient(tf.linalg.diag_part(covariance))
    scale = tf.sqrt(tf.where(variance > 0, variance, tf.ones_like(variance)))[..., None]
    correlation = covariance / scale / tf.linalg.matrix_transpose(scale)
    jitter = 1e-9 if covariance.dtype == tf.float64 else 1e-5
    lifted = tf.linalg.set_diag(correlation, tf.linalg.diag_part(correlation) * (1 + jitter))
    sound = tf.reduce_all(tf.math.is_finite(tf.linalg.cholesky(tf.stop_gradient(lifted))))

    def by_eigenvalues() -> tf.Tensor:
        # A posterior is a difference, whose rounding errors can exceed any harmless jitter.
        values, vectors = tf.linalg.eigh(covariance)
        return vectors * tf.sqrt(tf.nn.relu(values))[..., None, :]

    return tf.cond(sound, lambda: scale * tf.linalg.cholesky(lifted), by_eigenvalues)
