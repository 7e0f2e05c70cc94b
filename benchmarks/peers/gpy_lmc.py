"""Fits GPy's LMC of two Matérn-3/2 latents by its default optimiser, up to a time limit."""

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
    evaluate, limit = model._objective_grads, float(sys.argv[2])

    def until_the_limit(values: np.ndarray) -> tuple[float, np.ndarray]:
        if time.perf_counter() - start > limit:
            raise TimeoutError
        return evaluate(values)

    model._objective_grads, stopped = until_the_limit, False
    try:
        model.optimize()
    except TimeoutError:
        stopped = True
    seconds = time.perf_counter() - start
    rows = np.column_stack([np.tile(x, (P, 1)), np.repeat(np.arange(P), n)])
    mean = model.predict_noiseless(rows)[0].reshape(P, n).T
    print(
        json.dumps(
            {
                "seconds": seconds,
                "stopped": stopped,
                "loss": model.objective_function(),
                "mean": mean.tolist(),
            }
        )
    )
