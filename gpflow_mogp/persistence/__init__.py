"""Saving and loading, with no pickle."""

from .archive import LoadError
from .files import load, save
from .registry import register

__all__ = ["LoadError", "load", "register", "save"]
