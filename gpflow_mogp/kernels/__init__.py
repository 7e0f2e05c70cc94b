"""Multi-output kernels on stacked rows `[N, D+1]`, whose last column is the output index."""

from .base import Product, StackedKernel, Sum
from .convolution import Convolution
from .coregional import ICM, LMC, SLFM
from .csm import CSM
from .derivatives import Derivatives
from .hierarchical import Hierarchical, OutputsAsUnits
from .independent import Independent
from .latent_force import LatentForce
from .matern import MultiOutputMatern
from .mosm import MOSM
from .multioutput_view import MultioutputView, as_multioutput
from .response import Response
from .shape_mixture import ShapeMixture
from .spectral_mixture import SpectralMixture

__all__ = [
    "CSM",
    "ICM",
    "LMC",
    "MOSM",
    "SLFM",
    "Convolution",
    "Derivatives",
    "Hierarchical",
    "Independent",
    "LatentForce",
    "MultiOutputMatern",
    "MultioutputView",
    "OutputsAsUnits",
    "Product",
    "Response",
    "ShapeMixture",
    "SpectralMixture",
    "StackedKernel",
    "Sum",
    "as_multioutput",
]
