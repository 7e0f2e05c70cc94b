"""Multi-output Gaussian processes for GPflow."""

from . import _environment  # noqa: F401  (must run before TensorFlow is imported)

# isort: split
from . import inducing, kernels, metrics, models, penalties, plotting, training
from ._moved import keep_old_paths
from ._types import DataWarning
from ._version import __version__ as __version__
from .filtered_inputs import FilteredInputs
from .initialization import initialize, rough_background
from .likelihoods import OutputGaussian, OutputLikelihoods
from .mean_functions import DailyProfiles, OutputBaseline, OutputConstant, OutputSteps
from .numerics.memory import ProblemTooLargeError
from .persistence import LoadError, load, register, save
from .regressor import MOGPImputer, MOGPRegressor, from_long
from .response_mean import OutputResponse
from .stacking import at_output, stack
from .tables.sphere import on_sphere
from .training import ConvergenceWarning, TrainResult, train

keep_old_paths()

__all__ = [
    "ConvergenceWarning",
    "DailyProfiles",
    "DataWarning",
    "FilteredInputs",
    "LoadError",
    "MOGPImputer",
    "MOGPRegressor",
    "OutputBaseline",
    "OutputConstant",
    "OutputGaussian",
    "OutputLikelihoods",
    "OutputResponse",
    "OutputSteps",
    "ProblemTooLargeError",
    "TrainResult",
    "at_output",
    "from_long",
    "inducing",
    "initialize",
    "kernels",
    "load",
    "metrics",
    "models",
    "on_sphere",
    "penalties",
    "plotting",
    "register",
    "rough_background",
    "save",
    "stack",
    "train",
    "training",
]
