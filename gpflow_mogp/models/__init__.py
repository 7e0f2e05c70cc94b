"""GPflow models on stacked rows."""

from .exact import MOGPR
from .posterior import ExactPosterior
from .sparse import SparseMOGPR
from .sparse_posterior import SparsePosterior
from .variational import MOSVGP

__all__ = ["MOGPR", "MOSVGP", "ExactPosterior", "SparseMOGPR", "SparsePosterior"]
