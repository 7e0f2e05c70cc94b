"""Jura cadmium with two convolved latents: the sparse models against the exact one."""

import argparse

import gpflow
import numpy as np

import gpflow_mogp as mogp
from benchmarks import tasks
from benchmarks.report import record, spread
from benchmarks.sparse.fitting import fit, predict_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["exact", "pitc"])
    parser.add_argument("--points", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--fixed", action="store_true", help="do not train the locations")
    arguments = parser.parse_args()
    task = tasks.jura("Cd")
    table = task.train.to_numpy()
    centre, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    data = mogp.stack(task.x, (table - centre) / scale)
    for method in arguments.methods:
        errors, losses = [], []
        for seed in range(arguments.seeds):
            kernel = mogp.kernels.Convolution(3, 2, 2)
            points = mogp.inducing.kmeans(
                data[0], kernel, arguments.points, on="latents", seed=seed
            )
            gpflow.set_trainable(points, not arguments.fixed)
            model = fit(data, kernel, method, points, seed, max_iter=200)
            errors.append(task.score(centre + scale * predict_table(model, task.x)[0]))
            losses.append(float(model.training_loss()))
        record(
            "sparse_jura",
            method=method,
            points=arguments.points,
            fixed=arguments.fixed,
            mae=spread(errors),
            runs=errors,
            losses=losses,
        )


if __name__ == "__main__":
    main()
