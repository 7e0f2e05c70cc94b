"""Optimiser loops and monitoring."""

from .result import ConvergenceWarning, TrainResult
from .train import train

__all__ = ["ConvergenceWarning", "TrainResult", "train"]
