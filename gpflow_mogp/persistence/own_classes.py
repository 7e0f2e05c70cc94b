"""The table of this package's stored names. Names and fields are the format; classes may move."""

from functools import partial
from typing import Any

import gpflow

from .. import inducing, kernels, models, penalties
from ..calibration.activity import Usual
from ..calibration.validation import Candidate, Validation
from ..filtered_inputs import FilteredInputs
from ..inducing.points import FixedIndex
from ..kernels.backed import Backed
from ..kernels.structure import require_outputs
from ..likelihoods import OutputGaussian, OutputLikelihoods
from ..mean_functions import DailyProfiles, OutputBaseline, OutputConstant, OutputSteps
from ..mixture.model import Fit
from ..numerics.clock import Clock
from ..numerics.family import Family
from ..numerics.grid import Grid
from ..pairwise.fits import OutputFit, PairFit, PairwiseFits
from ..pairwise.kernels import ConvolutionPair, SeparablePair
from ..panels.features import FeatureMap
from ..regressor import MOGPImputer, MOGPRegressor
from ..regressor.driven.fitted import DrivenFit
from ..regressor.driven.model import DrivenModel
from ..regressor.driven.readings import Filler, Readings
from ..regressor.driven.scaling import DrivenScaling, Responses
from ..regressor.fitted import Fitted
from ..regressor.grouped.driven import DrivenGroups
from ..regressor.grouped.fitted import GroupedFit, UnitFit
from ..regressor.grouped.readings import FeatureScaling, UnitReadings
from ..regressor.origin import Origin
from ..regressor.scaling import Scaling
from ..response_mean import OutputResponse
from ..responses.causes import Causes
from ..responses.filters import Filters
from ..responses.remainder import Growth, Remainder
from ..responses.response import Response
from ..responses.surface import Basis, Surface
from ..tables.cells import Cells
from ..tables.columns import InputAxis
from ..tables.drivers import Driver, DriverColumns
from ..tables.rules.resting import Rest
from ..tables.rules.rules import Rules
from ..tables.rules.sums import Sum
from ..tables.schema import Schema
from ..tables.transforms import OutputScale
from ..tables.units import UnitSchema
from ..training import TrainResult
from .codecs import Codec, Fields, by_attributes, by_fields
from .earlier_fits import Blend


def _own(name: str, kind: type, arguments: str = "", state: str = "", **options: Any) -> Codec:
    return by_attributes(kind, name, arguments, state, **options)


def _estimator(name: str, kind: type) -> Codec:
    def to_fields(estimator: Any) -> Fields:
        return {**estimator.get_params(deep=False), "fitted": getattr(estimator, "record_", None)}

    def from_fields(fitted: Fitted | None, **settings: Any) -> Any:
        estimator = kind(**settings)
        if fitted is not None:
            estimator.record_ = fitted
        return estimator

    return Codec(kind, name, to_fields, from_fields)


def _from_terms(kind: Any, **arguments: Any) -> Any:
    """Build an LMC around its finished ICMs, where its constructor would make new ones."""
    lmc = kind.__new__(kind)
    kernels.Sum.__init__(lmc, **arguments)
    return lmc


def _fourier(kernel: Any, **arguments: Any) -> models.FourierMOGPR:
    """Build the model past its check of the kernel, since earlier releases let changepoints by."""
    stationary = kernels.ICM(require_outputs(kernel), gpflow.kernels.Constant(), rank=1)
    model = models.FourierMOGPR(kernel=stationary, **arguments)
    model.kernel = kernel
    return model


_PEAKS = "num_outputs num_components input_dim"
_KERNELS = [
    _own("mogp.MOSM", kernels.MOSM, _PEAKS, "weights frequencies lengthscales delays phases"),
    _own("mogp.CSM", kernels.CSM, f"{_PEAKS} rank", "weights phases frequencies lengthscales"),
    _own(
        "mogp.MultiOutputMatern",
        kernels.MultiOutputMatern,
        f"{_PEAKS} smoothness",
        "weights lengthscales frequencies delays phases",
    ),
    _own(
        "mogp.Convolution",
        kernels.Convolution,
        "num_outputs num_latents input_dim rank latent connections",
        "weights smoothing_lengthscales latent_lengthscales",
    ),
    _own(
        "mogp.LatentForce",
        kernels.LatentForce,
        "num_outputs num_latents",
        "sensitivities decays lengthscales",
    ),
    _own("mogp.Derivatives", kernels.Derivatives, "kernel input_dim"),
    _own(
        "mogp.ShapeMixture",
        kernels.ShapeMixture,
        "num_outputs shapes input_dim rank groups",
        "weights quadrature lengthscales frequencies shears",
    ),
    _own(
        "mogp.SpectralMixture",
        kernels.SpectralMixture,
        "num_components input_dim",
        "weights frequencies lengthscales",
    ),
    _own(
        "mogp.Response",
        kernels.Response,
        "num_outputs inputs",
        "straight curved seasonal deviations",
    ),
    _own("mogp.Hierarchical", kernels.Hierarchical, "kernel shared knots"),
    _own("mogp.OutputsAsUnits", kernels.OutputsAsUnits, "num_outputs kernel shared knots kinds"),
    _own("mogp.ICM", kernels.ICM, "num_outputs kernel rank diagonal", "W kappa"),
    _own("mogp.LMC", kernels.LMC, "kernels", construct=partial(_from_terms, kernels.LMC)),
    _own("mogp.SLFM", kernels.SLFM, "kernels", construct=partial(_from_terms, kernels.SLFM)),
    _own("mogp.Independent", kernels.Independent, "num_outputs kernels"),
    _own("mogp.Sum", kernels.Sum, "kernels"),
    _own("mogp.Backed", Backed, "kernels num_own"),
    _own("mogp.Product", kernels.Product, "kernels"),
    _own("mogp.MultioutputView", kernels.MultioutputView, "kernel"),
]

_REGRESSION = "data kernel mean_function known_variance noise_factors"
_SPARSE = "inducing_variable approximation blocks local_prediction"
_SOLVE = "cg_tolerance max_cg_iters restart_cg_iters"
_MODELS = [
    _own("mogp.OutputGaussian", OutputGaussian, "num_outputs", "variance"),
    _own("mogp.OutputLikelihoods", OutputLikelihoods, "likelihoods"),
    _own("mogp.OutputConstant", OutputConstant, "num_outputs", "c"),
    _own("mogp.OutputSteps", OutputSteps, "num_outputs outputs starts ends", "sizes"),
    _own(
        "mogp.DailyProfiles", DailyProfiles, "table day monday kinds holidays knots changes shifts"
    ),
    _own("mogp.OutputBaseline", OutputBaseline, "num_outputs steps profiles", "c"),
    _own("mogp.FilteredInputs", FilteredInputs, "times values memories periods usual step"),
    _own("mogp.OutputResponse", OutputResponse, "kernel centres", "kernel weights"),
    _own("mogp.regressor.DrivenModel", DrivenModel, "rest scaling cells", "response"),
    _own("mogp.FixedIndex", FixedIndex, "index"),
    _own("mogp.OutputInducingPoints", inducing.OutputInducingPoints, "Z", "Z"),
    _own(
        "mogp.LatentInducingPoints", inducing.LatentInducingPoints, "Z num_latents private_points"
    ),
    _own("mogp.MOGPR", models.MOGPR, f"{_REGRESSION} solver", "likelihood"),
    _own(
        "mogp.FourierMOGPR",
        models.FourierMOGPR,
        f"{_REGRESSION} step num_neighbors max_iter",
        "likelihood",
        construct=_fourier,
    ),
    _own(
        "mogp.NeighborMOGPR",
        models.NeighborMOGPR,
        f"{_REGRESSION} num_neighbors num_blocks n_jobs seed",
        "likelihood metric",
    ),
    _own("mogp.SparseMOGPR", models.SparseMOGPR, f"{_REGRESSION} {_SPARSE}", "likelihood"),
    _own(
        "mogp.MOSVGP",
        models.MOSVGP,
        "kernel likelihood inducing_variable num_data mean_function whiten independent_latents "
        "q_diag",
        "q_mu q_sqrt",
    ),
    _own(
        "mogp.MOCGLB",
        models.MOCGLB,
        f"data kernel inducing_variable mean_function likelihood {_SOLVE}",
        "_v",
        renamed={name: f"_{name}" for name in _SOLVE.split()},
    ),
]

_PAIRWISE = [
    _own(
        "mogp.ConvolutionPair",
        ConvolutionPair,
        "input_dim",
        "sharing angle private_weights private_lengthscales shared_lengthscales",
    ),
    _own("mogp.SeparablePair", SeparablePair, "kernel", "sharing"),
    _own(
        "mogp.PenalizedPairGPR",
        models.PenalizedPairGPR,
        f"{_REGRESSION} penalty solver",
        "likelihood",
    ),
    _own(
        "mogp.SparsePenalizedPairGPR",
        models.SparsePenalizedPairGPR,
        f"{_REGRESSION} penalty inducing_variable approximation",
        "likelihood blocks local_prediction",
    ),
    _own("mogp.ProductOfExperts", models.ProductOfExperts, "experts weights"),
    _own(
        "mogp.PairwiseGPR",
        models.PairwiseGPR,
        "data targets penalty strength weights n_jobs seed gamma num_inducing known_variance "
        "mean_function smoothness",
        "fits",
    ),
]

_RECORDS = {
    "mogp.TrainResult": TrainResult,
    "mogp.Ridge": penalties.Ridge,
    "mogp.Lasso": penalties.Lasso,
    "mogp.Bridge": penalties.Bridge,
    "mogp.SCAD": penalties.SCAD,
    "mogp.PairwiseFits": PairwiseFits,
    "mogp.OutputFit": OutputFit,
    "mogp.PairFit": PairFit,
    "mogp.regressor.Fitted": Fitted,
    "mogp.regressor.Schema": Schema,
    "mogp.regressor.InputAxis": InputAxis,
    "mogp.regressor.Scaling": Scaling,
    "mogp.regressor.OutputScale": OutputScale,
    "mogp.regressor.Cells": Cells,
    "mogp.regressor.Candidate": Candidate,
    "mogp.regressor.Blend": Blend,
    "mogp.regressor.Fit": Fit,
    "mogp.regressor.Family": Family,
    "mogp.regressor.Grid": Grid,
    "mogp.regressor.Validation": Validation,
    "mogp.regressor.Origin": Origin,
    "mogp.regressor.Usual": Usual,
    "mogp.regressor.Clock": Clock,
    "mogp.regressor.Rules": Rules,
    "mogp.regressor.Sum": Sum,
    "mogp.regressor.Rest": Rest,
    "mogp.regressor.DrivenFit": DrivenFit,
    "mogp.regressor.DrivenScaling": DrivenScaling,
    "mogp.regressor.Driver": Driver,
    "mogp.regressor.DriverColumns": DriverColumns,
    "mogp.regressor.Readings": Readings,
    "mogp.regressor.Filler": Filler,
    "mogp.regressor.Responses": Responses,
    "mogp.regressor.Causes": Causes,
    "mogp.regressor.Filters": Filters,
    "mogp.regressor.Response": Response,
    "mogp.regressor.Basis": Basis,
    "mogp.regressor.Surface": Surface,
    "mogp.regressor.Remainder": Remainder,
    "mogp.regressor.Growth": Growth,
    "mogp.regressor.UnitFit": UnitFit,
    "mogp.regressor.GroupedFit": GroupedFit,
    "mogp.regressor.UnitSchema": UnitSchema,
    "mogp.regressor.DrivenGroups": DrivenGroups,
    "mogp.regressor.FeatureScaling": FeatureScaling,
    "mogp.regressor.UnitReadings": UnitReadings,
    "mogp.regressor.FeatureMap": FeatureMap,
}

CODECS = [
    *_KERNELS,
    *_MODELS,
    *_PAIRWISE,
    _estimator("mogp.MOGPRegressor", MOGPRegressor),
    _estimator("mogp.MOGPImputer", MOGPImputer),
    *(by_fields(kind, name) for name, kind in _RECORDS.items()),
]
