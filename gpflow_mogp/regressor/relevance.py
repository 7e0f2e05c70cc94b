"""How much each input matters to each output, as Sobol's total effect on the prediction."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from ..numerics.grid import distinct_inputs
from .predicting import Predicting

# Base points; fewer where each may need a patch of neighbours of its own.
_POINTS, _POINTS_BY_NEIGHBORS = 1024, 128
_MOST_CELLS, _LEAST_POINTS = 200_000, 32


def relevance_table(fitted: Predicting) -> pd.DataFrame:
    """Return `[P, columns]`: the share of the prediction's variance that involves each column.

    The columns vary independently, each over its fitted values (Jansen 1999).
    """
    schema, sites = fitted.schema, distinct_inputs(fitted.cells.x)[0]
    if schema.has_units or len(spans := list(schema.spans.values())) < 2:
        return pd.DataFrame()
    names = schema.output_names
    count = _POINTS_BY_NEIGHBORS if fitted.inference == "neighbors" else _POINTS
    count = min(count, max(_MOST_CELLS // len(names) // (len(spans) + 1), _LEAST_POINTS))
    shares = qmc.Sobol(2 * len(spans), seed=0).random_base2(int(np.log2(count)))
    ranks = (len(sites) * shares).astype(int).reshape(len(shares), 2, len(spans))
    first, second = np.zeros((2, len(shares), sites.shape[1]))
    for column, span in enumerate(spans):
        ordered = sites[np.lexsort(sites[:, span].T)][:, span]
        first[:, span], second[:, span] = ordered[ranks[:, :, column].T]
    x = np.repeat(first[None], len(spans) + 1, axis=0)
    for moved, span in zip(x[1:], spans, strict=True):
        moved[:, span] = second[:, span]
    flat = x.reshape(-1, x.shape[-1])
    y = fitted.median(np.tile(flat, (len(names), 1)), np.repeat(range(len(names)), len(flat)))
    y = y.reshape(len(names), *x.shape[:2])
    y = np.where(fitted.scaling.directions[:, None, None], np.exp(1j * np.radians(y)), y)
    effects = np.mean(np.abs(y[:, 1:] - y[:, :1]) ** 2, axis=2) / 2
    variance = np.where(fitted.scaling.varies, y.var(axis=(1, 2)), np.nan)
    found = np.minimum(effects / np.maximum(variance, np.finfo(float).tiny)[:, None], 1)
    return pd.DataFrame(found, names, pd.Index(list(schema.spans), tupleize_cols=False))
