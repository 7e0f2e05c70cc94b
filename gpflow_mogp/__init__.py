"""Multi-output Gaussian processes for GPflow."""

from . import _environment  # noqa: F401  (must run before TensorFlow is imported)

# isort: split
from . import inducing, kernels, metrics, models, penalties, plotting, training
from .initialization import initialize
from .likelihoods import OutputGaussian, OutputLikelihoods
from .mean_functions import OutputConstant
from .persistence import LoadError, load, register, save
from .regressor import MOGPRegressor, from_long
from .solvers.memory import ProblemTooLargeError
from .stacking import at_output, stack
from .training import ConvergenceWarning, TrainResult, train

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "LoadError",
    "MOGPRegressor",
    "OutputConstant",
    "OutputGaussian",
    "OutputLikelihoods",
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
    "penalties",
    "plotting",
    "register",
    "save",
    "stack",
    "train",
    "training",
]
