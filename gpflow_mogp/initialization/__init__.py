"""Starting values from the data."""

from .initialize import initialize

__all__ = ["initialize"]
