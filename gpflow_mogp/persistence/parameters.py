"""Codecs of parameters, with their transforms and priors."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._types import Array
from .codecs import Codec, Fields

_BIJECTORS = {
    "Chain": "bijectors",
    "Exp": "",
    "FillScaleTriL": "diag_bijector diag_shift",
    "FillTriangular": "upper",
    "Identity": "",
    "Invert": "bijector",
    "Log": "",
    "Scale": "scale log_scale",
    "Shift": "shift",
    "Sigmoid": "low high",
    "SoftClip": "low high hinge_softness",
    "SoftmaxCentered": "",
    "Softplus": "hinge_softness low",
    "Square": "",
    "Tanh": "",
}
_DISTRIBUTIONS = {
    "Beta": "concentration1 concentration0",
    "Cauchy": "loc scale",
    "Chi2": "df",
    "Dirichlet": "concentration",
    "Exponential": "rate",
    "Gamma": "concentration rate log_rate",
    "HalfCauchy": "loc scale",
    "HalfNormal": "scale",
    "HalfStudentT": "df loc scale",
    "Horseshoe": "scale",
    "Independent": "distribution reinterpreted_batch_ndims",
    "InverseGamma": "concentration scale",
    "Laplace": "loc scale",
    "LogNormal": "loc scale",
    "Logistic": "loc scale",
    "LogitNormal": "loc scale",
    "MultivariateNormalDiag": "loc scale_diag",
    "MultivariateNormalTriL": "loc scale_tril",
    "Normal": "loc scale",
    "StudentT": "df loc scale",
    "TransformedDistribution": "distribution bijector",
    "TruncatedNormal": "loc scale low high",
    "Uniform": "low high",
    "VonMises": "loc concentration",
    "Weibull": "concentration scale",
}


def _tfp_codec(namespace: Any, prefix: str, name: str, arguments: str) -> Codec:
    kind = getattr(namespace, name)

    def to_fields(obj: Any) -> Fields:
        return {key: obj.parameters[key] for key in arguments.split()}

    return Codec(kind, f"{prefix}.{name}", to_fields, kind)


def _parameter_fields(parameter: gpflow.Parameter) -> Fields:
    variable = parameter.unconstrained_variable
    return {
        # The constrained value would not survive the way back exactly, nor at all on a bound.
        "unconstrained": np.asarray(variable.numpy()),
        "transform": parameter.transform,
        "prior": parameter.prior,
        "prior_on": parameter.prior_on.value,
        "trainable": bool(parameter.trainable),
        "name": variable.name.partition(":")[0],
    }


def _parameter(unconstrained: Array, transform: Any, **options: Any) -> gpflow.Parameter:
    def starting_at(values: Array) -> gpflow.Parameter:
        value = transform.forward(tf.constant(values))
        return gpflow.Parameter(value, transform=transform, dtype=values.dtype.type, **options)

    try:
        parameter = starting_at(np.zeros_like(unconstrained))
    except tf.errors.InvalidArgumentError:  # the transform is not defined at zero
        parameter = starting_at(unconstrained)
    parameter.unconstrained_variable.assign(unconstrained)
    return parameter


CODECS = [
    Codec(gpflow.Parameter, "gpflow.Parameter", _parameter_fields, _parameter),
    Codec(
        tf.Variable,
        "tf.Variable",
        lambda variable: {"value": np.asarray(variable.numpy()), "trainable": variable.trainable},
        lambda value, trainable: tf.Variable(value, trainable=trainable),
    ),
    *(_tfp_codec(tfp.bijectors, "bijector", *entry) for entry in _BIJECTORS.items()),
    *(_tfp_codec(tfp.distributions, "distribution", *entry) for entry in _DISTRIBUTIONS.items()),
]
