"""A table as a flat list of cells."""

from dataclasses import dataclass, fields, replace

import numpy as np

from .._types import Array
from ..panels.model import end_to_end

Breaks = tuple[Array, Array]
"""The output of each step in a level, and a time between the cells on its two sides."""
NO_BREAKS: Breaks = (np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True)
class Cells:
    """Cells of a table in the user's units: where, of which output, and what was seen."""

    x: Array  # [N, D]
    output: Array  # [N]
    y: Array  # [N], NaN where nothing was observed
    y_std: Array  # [N], known error bars

    def __len__(self) -> int:
        return len(self.y)

    def take(self, which: Array) -> "Cells":
        """Return the cells that a mask or an array of positions selects."""
        return Cells(*(getattr(self, field.name)[which] for field in fields(self)))

    def observed(self) -> "Cells":
        """Return the cells that have a value."""
        return self.take(~np.isnan(self.y))

    def end_to_end(self) -> "Cells":
        """Return cells at a time and a unit as one series, in which the units follow each other."""
        return replace(self, x=end_to_end(self.x))

    @staticmethod
    def join(parts: list["Cells"]) -> "Cells":
        """Return the cells of all parts, in order."""
        names = [field.name for field in fields(Cells)]
        return Cells(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))
