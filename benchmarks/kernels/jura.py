"""Jura soil metals with each kernel, over repeated seeds."""

import argparse

import numpy as np

from benchmarks import tasks
from benchmarks.kernels.fitting import fill_table
from benchmarks.report import record, spread

PUBLISHED = {
    "independent": {"Cd": "0.5739", "Cu": "16.5"},
    "icm": {"Cd": "0.4608"},
    "slfm": {"Cd": "0.4578"},
    "convolution-2": {"Cd": "0.4552"},
    # Parra and Tobar's 0.443 for cadmium is copied from a paper of 2008, and is no run of theirs.
    "convolution": {"Cd": "0.4552", "Cu": "7.45 ± 0.2"},
    "sm-lmc": {"Cd": "0.46 ± 0.01", "Cu": "7.0 ± 0.1"},
    "csm": {"Cd": "0.47 ± 0.02", "Cu": "7.4 ± 0.3"},
    "mosm": {"Cd": "0.43 ± 0.01", "Cu": "7.3 ± 0.1"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--metals", nargs="+", default=["Cd", "Cu"], choices=["Cd", "Cu"])
    parser.add_argument("--kernels", nargs="+", default=list(PUBLISHED), choices=list(PUBLISHED))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--log", action="store_true", help="model the logarithms")
    parser.add_argument("--plain", action="store_true", help="train with shrinkage=False")
    arguments = parser.parse_args()
    options = {"shrinkage": False} if arguments.plain else {}
    forward, back = (np.log, np.exp) if arguments.log else (np.asarray, np.asarray)
    for metal in arguments.metals:
        task = tasks.jura(metal)
        for name in [name for name in arguments.kernels if metal in PUBLISHED[name]]:
            table = forward(task.train)
            runs = [fill_table(task.x, table, name, seed, **options) for seed in arguments.seeds]
            errors = [task.score(back(mean)) for mean, _ in runs]
            record(
                "jura",
                metal=metal,
                kernel=name,
                log=arguments.log,
                plain=arguments.plain,
                seeds=arguments.seeds,
                mae=spread(errors),
                published=PUBLISHED[name][metal],
                runs=errors,
                losses=[loss for _, loss in runs],
            )


if __name__ == "__main__":
    main()
