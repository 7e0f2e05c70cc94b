"""Saving and loading, with no pickle."""

from .archive import LoadError
from .files import load, register, save

__all__ = ["LoadError", "load", "register", "save"]
