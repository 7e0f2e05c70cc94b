"""One exact loss and gradient, beside every peer that has the model, and beside bare LAPACK."""

import argparse
import itertools
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

import gpflow_mogp as mogp
from benchmarks import tasks
from benchmarks.measure import median_seconds, run_worker
from benchmarks.report import record


def mosm(P: int, n: int, D: int, Q: int, grid: bool = False) -> dict[str, Any]:
    """Outputs on inputs of their own, or on one regular grid."""
    rng = np.random.default_rng(0)
    inputs = [np.arange(n) * 10 / n if grid else rng.uniform(0, 10, (n, D)) for _ in range(P)]
    X = np.concatenate([mogp.at_output(x, p) for p, x in enumerate(inputs)])
    return {
        "X": X,
        "Y": np.sin(X[:, :1] + X[:, -1:]) + 0.3 * rng.standard_normal((len(X), 1)),
        "noise": rng.uniform(0.05, 0.2, P),
        "weights": rng.uniform(0.3, 1, (P, Q)),
        "frequencies": rng.uniform(0.05, 0.5, (P, Q, D)),
        "lengthscales": rng.uniform(0.5, 2, (P, Q, D)),
        "delays": rng.uniform(-0.5, 0.5, (P, Q, D)),
        "phases": rng.uniform(-1, 1, (P, Q)),
    }


def coregional(table: Any, num_latents: int) -> dict[str, Any]:
    """Full-rank Matérn-3/2 latents on the rows of a table."""
    rng, table = np.random.default_rng(0), np.asarray(table)
    (n, P), scaled = table.shape, (table - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0)
    X, Y = mogp.stack(np.arange(n) / 25, scaled)
    return {
        "X": X,
        "Y": Y,
        "noise": rng.uniform(0.05, 0.2, P),
        "W": np.tril(rng.uniform(0.2, 1, (num_latents, P, P))) / np.sqrt(P),
        "lengthscales": np.array([1.0, 0.2])[:num_latents],
    }


ROUNDS = 3
ALL = ("gpytorch", "GPy", "GPflow", "mogptk")
WORKLOADS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "mosm-4x250": (lambda: mosm(4, 250, 1, 5), ("mogptk",)),
    "mosm-4x250-grid": (lambda: mosm(4, 250, 1, 5, grid=True), ("mogptk",)),
    "mosm-3x326-2d": (lambda: mosm(3, 326, 2, 5), ("mogptk",)),
    "mosm-4x750": (lambda: mosm(4, 750, 1, 3), ("mogptk",)),
    "mosm-50x20": (lambda: mosm(50, 20, 1, 2), ("mogptk",)),
    "icm-exchange": (lambda: coregional(tasks.exchange_2007().train, 1), ALL),
    "icm-1000x50": (
        lambda: coregional(np.random.default_rng(1).standard_normal((1000, 50)), 1),
        ("gpytorch",),  # the others would need a 20 GB matrix
    ),
    "lmc-eeg": (lambda: coregional(tasks.eeg().train, 2), ALL),
}
# The peer to beat, by at least this factor, and the greatest ratio to bare LAPACK.
TARGETS = {
    "mosm-4x250": ("mogptk", 7.0, 2.0),
    "mosm-4x750": ("mogptk", 7.0, 1.4),
    "lmc-eeg": ("GPy", 4.0, np.inf),
}


def lapack_seconds(size: int) -> float:
    """Return the time of potrf and potri in place, which no dense gradient can avoid.

    Threaded LAPACK is erratic on few cores, so this is the best of several ways and rounds.
    """
    matrix, times = np.asfortranarray(np.full((size, size), 0.5) + np.eye(size)), []

    def invert(lower: bool) -> None:
        lapack.dpotrf(matrix, lower, overwrite_a=True, clean=False)
        lapack.dpotri(matrix, lower, overwrite_c=True)

    for threads, lower in itertools.product((None, 1, None), (False, True)):
        with threadpool_limits(threads):
            times.append(median_seconds(partial(invert, lower), budget=1.0))
    return min(times)


def measure(library: str, path: Path) -> dict[str, Any]:
    if library in ("ours", "GPflow"):
        return run_worker("benchmarks.exact.step", library, path)
    return run_worker("benchmarks.peers.exact_step", library, path, peer=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=list(WORKLOADS))
    parser.add_argument("--drop-in", action="store_true", help="also time MOSM in a stock GPR")
    parser.add_argument("--targets", action="store_true", help="only what has a target")
    arguments = parser.parse_args()
    for name in TARGETS if arguments.targets else arguments.workloads:
        build, peers = WORKLOADS[name]
        peers = TARGETS[name][:1] if arguments.targets else peers
        workload = build()
        size = len(workload["X"])
        extra = ["GPflow"] if arguments.drop_in and "weights" in workload else []
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "workload.npz"
            np.savez(path, **workload)
            results = {}
            for library in ("ours", *peers, *extra):
                results[library] = result = measure(library, path)
                record("exact_speed", workload=name, library=library, **result)
                if not np.isclose(result["loss"], results["ours"]["loss"], rtol=1e-5):
                    raise RuntimeError(f"{library} computes another likelihood on {name}.")
            fastest = min(peers, key=lambda peer: results[peer]["seconds"])
            # A virtual machine's pace drifts, so both take turns and keep their best median.
            for library in ("ours", fastest) * (ROUNDS - 1):
                again = measure(library, path)["seconds"]
                results[library]["seconds"] = min(results[library]["seconds"], again)
        ours = results["ours"]
        times_lapack = ours["seconds"] / lapack_seconds(size) if size < 10_000 else None
        record(
            "exact_speed",
            workload=name,
            seconds=ours["seconds"],
            fastest_peer=fastest,
            peer_seconds=results[fastest]["seconds"],
            speedup=results[fastest]["seconds"] / ours["seconds"],
            times_lapack=times_lapack,
            extra_matrices=ours["megabytes"] * 1e6 / (8 * size**2),
        )
        if name in TARGETS:
            peer, least, most = TARGETS[name]
            speedup = results[peer]["seconds"] / ours["seconds"]
            verdict = "met" if speedup >= least and times_lapack <= most else "MISSED"
            print(
                f"{name}: {speedup:.1f} times {peer} (at least {least}), {times_lapack:.2f} times "
                f"LAPACK (at most {most}): {verdict}"
            )


if __name__ == "__main__":
    main()
