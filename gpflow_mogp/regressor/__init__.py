"""The scikit-learn estimator: tables, time axes, scaling and the choice of model."""

from .estimator import MOGPRegressor
from .long_table import from_long
from .summary import Summary

__all__ = ["MOGPRegressor", "Summary", "from_long"]
