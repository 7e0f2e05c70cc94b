"""Notices a column of directions that was not named as one."""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np

from ..._checks import listed
from ..._types import Array, DataWarning
from ..._warnings import user_level
from ...numerics.grid import by_label
from ..cells import Cells
from .neighbours import nearest_others

_LEAST_VALUES, _MOST_ASKED = 10, 5000
_SECTOR = 60  # degrees


def _wraps(x: Array, y: Array) -> bool:
    """Whether neighbours lie nearly a whole turn apart more often than other values would."""
    start = -180 if y.min() < 0 else 0
    if len(y) < _LEAST_VALUES or y.min() < start or y.max() > start + 360 or np.ptp(y) < 330:
        return False
    asked = np.arange(len(y))[:: 1 if x.shape[1] == 1 else len(y) // _MOST_ASKED + 1]
    jumps = np.abs(y[asked, None] - y[nearest_others(x, 2, asked)])
    around, across = (np.sum(np.abs(jumps - turn) < _SECTOR) for turn in (360, 210))
    return bool(around > across)


def warn_about_wrapping(cells: Cells, unnamed: Array, outputs: Sequence[Hashable]) -> None:
    """Warn of those `unnamed [P]` outputs that wrap at 360."""
    rows = [(p, own) for p, own in by_label(cells.output) if unnamed[p]]
    if names := [outputs[p] for p, own in rows if _wraps(cells.x[own], cells.y[own])]:
        choices = ", ".join(f'{name!r}: "degrees"' for name in names)
        warnings.warn(
            f"The values of {listed(names)} jump by nearly 360, as directions do where they wrap. "
            "They are taken as plain numbers, so a fill across north goes the long way round. If "
            f"they are directions, pass output_transform={{{choices}}}, and if not, None in its "
            "place. "
            'Outputs that this dict leaves out get no transform; give them "auto".',
            DataWarning,
            stacklevel=user_level(),
        )
