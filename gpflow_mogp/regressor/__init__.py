"""The scikit-learn estimators: tables, time axes, scaling and the choice of model."""

from ..tables.containers import from_long
from .estimator import MOGPRegressor
from .imputer import MOGPImputer
from .summary import Summary

__all__ = ["MOGPImputer", "MOGPRegressor", "Summary", "from_long"]
