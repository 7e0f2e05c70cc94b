"""Adds a table's cells up, with joint draws in its gaps."""

import numpy as np
import scipy.sparse

from .._types import Array
from ..tables.cells import Cells
from .fitted import Fitted

PARTS = ["total", "lower", "upper", "filled"]
# With so many draws beyond each end of an interval, that end is off by about 4% of its reach.
_IN_A_TAIL = 25
_DRAWS, _MOST_DRAWN = (400, 20_000), 2**26  # the latter in values, at once


def totals(
    fitted: Fitted,
    cells: Cells,
    gaps: Array,
    label: Array,
    level: float,
    rng: np.random.Generator,
) -> Array:
    """Return `PARTS` as `[K, 4]`, for the cells with each label from zero on.

    :param gaps: a mask of the cells to fill. Any other without a value leaves its total unknown.
    """
    size, counted = label.max(initial=-1) + 1, label >= 0
    cells, gaps, label = cells.take(counted), gaps[counted], label[counted]
    known = np.bincount(label[~gaps], cells.y[~gaps], size)
    found = np.column_stack([known, known, known, np.bincount(label, gaps) / np.bincount(label)])
    if not gaps.any():
        return found
    open_, place = np.unique(label[gaps], return_inverse=True)
    adding = scipy.sparse.csr_array((np.ones(len(place)), (place, np.arange(len(place)))))
    at_once = max(_MOST_DRAWN // len(place), 2)
    wanted = int(np.clip(min(2 * _IN_A_TAIL / (1 - level), at_once), *_DRAWS))
    rounds = -(-wanted // at_once)
    # Mirrored pairs make the mean exact where there is no transform, and far steadier elsewhere.
    asked = cells.x[gaps], cells.output[gaps], 2 * -(-wanted // rounds // 2), rng
    sums = np.hstack([adding @ fitted.sample(*asked, mirrored=True) for _ in range(rounds)])
    found[open_, 0] += sums.mean(axis=1)
    found[open_, 1:3] += np.quantile(sums, [0.5 - level / 2, 0.5 + level / 2], axis=1).T
    return found
