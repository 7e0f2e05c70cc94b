"""The scikit-learn estimator: tables, time axes, scaling and the choice of model."""

from ..tables.containers import from_long
from .estimator import MOGPRegressor
from .summary import Summary

__all__ = ["MOGPRegressor", "Summary", "from_long"]
