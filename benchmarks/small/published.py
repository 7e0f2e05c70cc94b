"""`MOGPRegressor()` with its defaults on the published tasks."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import gpflow_mogp as mogp
from benchmarks.measure import run_worker
from benchmarks.report import record
from benchmarks.tasks import TASKS, Task

PUBLISHED = {"jura-cd": 0.3996, "jura-cu": 7.0, "exchange": 0.2125, "eeg": 0.26, "air": 0.1077}


def fit_gpy(task: Task, on_logs: bool, limit: float) -> dict[str, float]:
    """Fit GPy's two-latent Matérn LMC to the standardised table."""
    table = np.log(task.train.to_numpy()) if on_logs else task.train.to_numpy()
    centre, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "task.npz"
        np.savez(path, x=(task.x - task.x.mean(0)) / task.x.std(0), table=(table - centre) / scale)
        result = run_worker("benchmarks.peers.gpy_lmc", path, limit, peer=True)
    mean = centre + scale * np.array(result.pop("mean"))
    return {"score": task.score(np.exp(mean) if on_logs else mean), **result}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument(
        "--gpy", action="store_true", help="also fit GPy, stopped once it is a quarter slower"
    )
    parser.add_argument("--log", action="store_true", help="ask for logarithms on Jura")
    parser.add_argument("--kernel", default="auto")
    arguments = parser.parse_args()
    for name in arguments.tasks:
        task, on_logs = TASKS[name](), name.startswith("jura")
        for seed in arguments.seeds:
            transform, start = "log" if on_logs and arguments.log else "auto", time.perf_counter()
            regressor = mogp.MOGPRegressor(
                arguments.kernel, output_transform=transform, random_state=seed
            )
            regressor.fit(task.x, task.train)
            seconds = time.perf_counter() - start
            record(
                "regressor",
                task=name,
                seed=seed,
                kernel=regressor.kernel_name_,
                score=task.score(regressor.predict(task.x)),
                published=PUBLISHED[name],
                coverage=task.coverage(*regressor.predict_interval(task.x)),
                loss=regressor.train_result_.loss,
                seconds=seconds,
            )
        if arguments.gpy:
            record(
                "regressor", task=name, kernel="GPy LMC", **fit_gpy(task, on_logs, 1.25 * seconds)
            )


if __name__ == "__main__":
    main()
