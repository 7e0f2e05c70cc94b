"""Codecs of this package's kernels and models. Each name and field is part of the file format."""

import functools
from typing import Any

from .. import inducing, kernels, models, penalties
from ..inducing.points import FixedIndex
from ..kernels.convolution_pair import ConvolutionPair
from ..kernels.separable_pair import SeparablePair
from ..likelihoods import OutputGaussian, OutputLikelihoods
from ..mean_functions import OutputConstant
from ..models.pairwise_fits import OutputFit, PairFit, PairwiseFits
from ..training import TrainResult
from .codecs import Codec, by_attributes, by_fields


def _own(kind: type, arguments: str = "", state: str = "", **options: Any) -> Codec:
    """Return the codec of a class, under a name that does not depend on its module."""
    return by_attributes(kind, f"mogp.{kind.__name__}", arguments, state, **options)


def _from_terms(kind: Any, **arguments: Any) -> Any:
    """Build an LMC around its finished ICMs, where its constructor would make new ones."""
    lmc = kind.__new__(kind)
    kernels.Sum.__init__(lmc, **arguments)
    return lmc


_PEAKS = "num_outputs num_components input_dim"
_KERNELS = [
    _own(kernels.MOSM, _PEAKS, "weights frequencies lengthscales delays phases"),
    _own(kernels.CSM, f"{_PEAKS} rank", "weights phases frequencies lengthscales"),
    _own(
        kernels.MultiOutputMatern,
        f"{_PEAKS} smoothness",
        "weights lengthscales frequencies delays phases",
    ),
    _own(
        kernels.Convolution,
        "num_outputs num_latents input_dim latent connections",
        "weights smoothing_lengthscales latent_lengthscales",
    ),
    _own(
        kernels.ShapeMixture,
        "num_outputs shapes input_dim rank groups",
        "weights quadrature lengthscales frequencies",
    ),
    _own(kernels.SpectralMixture, "num_components input_dim", "weights frequencies lengthscales"),
    _own(kernels.ICM, "num_outputs kernel rank diagonal", "W kappa"),
    *(
        _own(kind, "kernels", construct=functools.partial(_from_terms, kind))
        for kind in (kernels.LMC, kernels.SLFM)
    ),
    _own(kernels.Independent, "num_outputs kernels"),
    _own(kernels.Sum, "kernels"),
    _own(kernels.Product, "kernels"),
    _own(kernels.MultioutputView, "kernel"),
]

_REGRESSION = "data kernel mean_function known_variance noise_factors"
_SPARSE = "inducing_variable approximation blocks local_prediction"
_MODELS = [
    _own(OutputGaussian, "num_outputs", "variance"),
    _own(OutputLikelihoods, "likelihoods"),
    _own(OutputConstant, "num_outputs", "c"),
    _own(FixedIndex, "index"),
    _own(inducing.OutputInducingPoints, "Z", "Z"),
    _own(inducing.LatentInducingPoints, "Z num_latents private_points"),
    _own(models.MOGPR, f"{_REGRESSION} solver", "likelihood"),
    _own(models.FourierMOGPR, f"{_REGRESSION} step num_neighbors max_iter", "likelihood"),
    _own(models.SparseMOGPR, f"{_REGRESSION} {_SPARSE}", "likelihood"),
    _own(
        models.MOSVGP,
        "kernel likelihood inducing_variable num_data mean_function whiten independent_latents "
        "q_diag",
        "q_mu q_sqrt",
    ),
]

_PAIRWISE = [
    _own(
        ConvolutionPair,
        "input_dim",
        "sharing angle private_weights private_lengthscales shared_lengthscales",
    ),
    _own(SeparablePair, "kernel", "sharing"),
    _own(models.PenalizedPairGPR, f"{_REGRESSION} penalty solver", "likelihood"),
    _own(
        models.SparsePenalizedPairGPR,
        f"{_REGRESSION} penalty inducing_variable approximation",
        "likelihood blocks local_prediction",
    ),
    _own(models.ProductOfExperts, "experts weights"),
    _own(
        models.PairwiseGPR,
        "data targets penalty strength weights n_jobs seed gamma num_inducing known_variance "
        "mean_function",
        "fits",
    ),
]

_RECORDS = (
    TrainResult,
    *(penalties.Ridge, penalties.Lasso, penalties.Bridge, penalties.SCAD),
    *(PairwiseFits, OutputFit, PairFit),
)

CODECS = [
    *_KERNELS,
    *_MODELS,
    *_PAIRWISE,
    *(by_fields(kind, f"mogp.{kind.__name__}") for kind in _RECORDS),
]
