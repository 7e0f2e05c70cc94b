"""GPflow models on stacked rows."""

from .exact import MOGPR
from .posterior import ExactPosterior

__all__ = ["MOGPR", "ExactPosterior"]
