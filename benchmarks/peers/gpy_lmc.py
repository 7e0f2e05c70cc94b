"""Fits GPy's LMC of two full-rank Matérn-3/2 latents with its default optimiser."""

import json
import sys
import time

import GPy
import numpy as np

if __name__ == "__main__":
    task = np.load(sys.argv[1])
    x, table = task["x"], task["table"]
    (n, D), P, seen = x.shape, table.shape[1], ~np.isnan(table)
    np.random.seed(0)  # noqa: NPY002  (GPy draws its starting values from the global generator)
    start = time.perf_counter()
    bases = [GPy.kern.Matern32(D, lengthscale=[length] * D, ARD=True) for length in (1.0, 0.1)]
    model = GPy.models.GPCoregionalizedRegression(
        [x[rows] for rows in seen.T],
        [table[rows, p, None] for p, rows in enumerate(seen.T)],
        GPy.util.multioutput.LCM(D, P, bases, W_rank=P),
    )
    model.optimize()
    seconds = time.perf_counter() - start
    rows = np.column_stack([np.tile(x, (P, 1)), np.repeat(np.arange(P), n)])
    mean = model.predict_noiseless(rows)[0].reshape(P, n).T
    print(json.dumps({"seconds": seconds, "mean": mean.tolist()}))
