"""Figures of models, kernels and fitted regressors. They need the `plot` extra.

Each function draws on the axes that it is given or on new ones, and returns the figure.
"""

from .cross_covariance import plot_cross_covariance
from .cross_spectra import plot_cross_spectra
from .events import plot_events
from .maps import plot_maps
from .matrices import plot_correlations, plot_sharing
from .predictions import plot_history, plot_predictions
from .responses import plot_responses

__all__ = [
    "plot_correlations",
    "plot_cross_covariance",
    "plot_cross_spectra",
    "plot_events",
    "plot_history",
    "plot_maps",
    "plot_predictions",
    "plot_responses",
    "plot_sharing",
]
