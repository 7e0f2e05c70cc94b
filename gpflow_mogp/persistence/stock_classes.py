"""Codecs of GPflow's own classes. Each name and field is part of the file format."""

from typing import Any

import gpflow
import tensorflow as tf
from gpflow import functions, inducing_variables, kernels, likelihoods, models

from .codecs import Codec, by_attributes, by_name


def _stock(kind: type, arguments: str = "", state: str = "", **options: Any) -> Codec:
    name = f"gpflow.{kind.__module__.split('.')[1]}.{kind.__name__}"
    if issubclass(kind, likelihoods.ScalarLikelihood):
        state += " quadrature"
    return by_attributes(kind, name, arguments, state, **options)


_STATIONARY = (
    kernels.SquaredExponential,
    kernels.Exponential,
    kernels.Matern12,
    kernels.Matern32,
    kernels.Matern52,
    kernels.Cosine,
)
_KERNELS = [
    *(_stock(kind, "", "variance lengthscales") for kind in _STATIONARY),
    *(_stock(kind, "", "variance") for kind in (kernels.White, kernels.Constant, kernels.Linear)),
    *(_stock(kind, "kernels") for kind in (kernels.Sum, kernels.Product)),
    _stock(kernels.RationalQuadratic, "", "variance lengthscales alpha"),
    _stock(kernels.Polynomial, "degree", "variance offset"),
    _stock(kernels.ArcCosine, "order", "variance weight_variances bias_variance"),
    _stock(kernels.Periodic, "base_kernel", "period"),
    _stock(kernels.Coregion, "output_dim rank", "W kappa"),
    _stock(
        kernels.ChangePoints,
        "kernels",
        "locations steepness",
        construct=lambda kernels, name: gpflow.kernels.ChangePoints(
            kernels, [0.0] * (len(kernels) - 1), name=name
        ),
    ),
    _stock(kernels.Convolutional, "base_kernel image_shape patch_shape colour_channels", "weights"),
    _stock(kernels.SharedIndependent, "kernel output_dim"),
    _stock(kernels.SeparateIndependent, "kernels"),
    _stock(kernels.LinearCoregionalization, "kernels W", "W"),
]

_FUNCTIONS = [
    _stock(functions.Zero, "output_dim"),
    _stock(functions.Constant, "", "c"),
    _stock(functions.Linear, "", "A b"),
    _stock(functions.Identity, "input_dim"),
    _stock(functions.Polynomial, "", "powers w", construct=lambda: functions.Polynomial(0)),
    *(
        _stock(kind, "first_part second_part", renamed={"first_part": a, "second_part": b})
        for kind, a, b in [
            (functions.Additive, "add_1", "add_2"),
            (functions.Product, "prod_1", "prod_2"),
        ]
    ),
    _stock(functions.SwitchedFunction, "function_list", renamed={"function_list": "functions"}),
    _stock(
        functions.SwitchedMeanFunction,
        "meanfunction_list",
        renamed={"meanfunction_list": "functions"},
    ),
]

_LIKELIHOODS = [
    _stock(likelihoods.Gaussian, "", "variance scale variance_lower_bound scale_lower_bound"),
    _stock(likelihoods.StudentT, "df", "scale scale_lower_bound"),
    _stock(likelihoods.Bernoulli, "invlink"),
    _stock(likelihoods.Poisson, "invlink binsize"),
    _stock(likelihoods.Exponential, "invlink"),
    _stock(likelihoods.Gamma, "invlink", "shape shape_lower_bound"),
    _stock(likelihoods.Beta, "invlink", "scale scale_lower_bound"),
    _stock(likelihoods.Ordinal, "bin_edges", "sigma"),
    _stock(
        likelihoods.SwitchedLikelihood,
        "likelihood_list",
        renamed={"likelihood_list": "likelihoods"},
    ),
    _stock(gpflow.quadrature.NDiagGHQuadrature, "dim n_gh"),
    by_name(likelihoods.utils.inv_probit, "function.inv_probit"),
    *(
        by_name(getattr(tf.math, name), f"function.{name}")
        for name in ("exp", "sigmoid", "softplus", "square")
    ),
    by_name(tf.identity, "function.identity"),
]

_INDUCING = [
    _stock(inducing_variables.InducingPoints, "Z"),
    _stock(inducing_variables.InducingPatches, "Z"),
    _stock(inducing_variables.Multiscale, "Z scales", "scales"),
    _stock(inducing_variables.SharedIndependentInducingVariables, "inducing_variable"),
    _stock(inducing_variables.SeparateIndependentInducingVariables, "inducing_variable_list"),
    _stock(inducing_variables.FallbackSharedIndependentInducingVariables, "inducing_variable"),
    _stock(
        inducing_variables.FallbackSeparateIndependentInducingVariables, "inducing_variable_list"
    ),
]

_PARTS = "kernel likelihood mean_function"
_MODELS = [
    _stock(models.GPR, f"data {_PARTS}", "data"),
    *(
        _stock(kind, f"data {_PARTS} inducing_variable num_latent_gps", "data")
        for kind in (models.SGPR, models.GPRFITC)
    ),
    _stock(
        models.SVGP, f"{_PARTS} inducing_variable num_latent_gps whiten num_data", "q_mu q_sqrt"
    ),
    _stock(models.VGP, f"data {_PARTS} num_latent_gps", "data num_data q_mu q_sqrt"),
    _stock(models.GPMC, f"data {_PARTS} num_latent_gps", "data V"),
]

CODECS = [*_KERNELS, *_FUNCTIONS, *_LIKELIHOODS, *_INDUCING, *_MODELS]
