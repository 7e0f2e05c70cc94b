"""Time and memory of a training step of the sparse models. Run it on an idle machine."""

import argparse

from benchmarks.measure import run_worker
from benchmarks.report import record

WORKER, PEER_WORKER = "benchmarks.sparse.step", "benchmarks.peers.sparse_step"
PARTS = ["scaling", "exact", "peers"]
METHODS = ["dtc", "fitc", "vfe", "pitc"]
MODELS = ["independent", "joint", "gpflow", "gpytorch", "gpytorch-table"]


def scaling(methods: list[str]) -> None:
    """Ten times the outputs, and ten times the rows, from 200 outputs × 50 rows with M = 30."""
    for method in methods:
        base = run_worker(WORKER, method, 200, 50, 30)
        for tenfold, sizes in [("outputs", (2000, 50)), ("rows", (200, 500))]:
            if (method, tenfold) == ("pitc", "rows"):  # cubic in its block
                continue
            large = run_worker(WORKER, method, *sizes, 30)
            record(
                "sparse_scaling",
                method=method,
                tenfold=tenfold,
                seconds=[base["seconds"], large["seconds"]],
                megabytes=[base["megabytes"], large["megabytes"]],
                time_ratio=large["seconds"] / base["seconds"],
                memory_ratio=large["megabytes"] / base["megabytes"],
            )


def against_exact() -> None:
    """PITC with 8 points against the exact model, at 1000 outputs × 12 rows."""
    pitc, exact = (run_worker(WORKER, method, 1000, 12, 8) for method in ("pitc", "exact"))
    record(
        "sparse_against_exact",
        seconds=[pitc["seconds"], exact["seconds"]],
        losses=[pitc["loss"], exact["loss"]],
        speedup=exact["seconds"] / pitc["seconds"],
    )


def against_peers(names: list[str]) -> None:
    """Adam steps a second on a million rows over 20 outputs, at equal latents, M and batch."""
    for sizes in [(3, 64, 1024), (5, 128, 1024)]:
        for name in names:
            peer = name.startswith("gpytorch")
            run = run_worker(PEER_WORKER if peer else WORKER, name, *sizes, peer=peer)
            record("sparse_peers", model=name, sizes=sizes, steps_per_second=1 / run["seconds"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    arguments = parser.parse_args()
    if "scaling" in arguments.parts:
        scaling(arguments.methods)
    if "exact" in arguments.parts:
        against_exact()
    if "peers" in arguments.parts:
        against_peers(arguments.models)


if __name__ == "__main__":
    main()
