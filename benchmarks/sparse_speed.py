"""Time and memory of a training step of the sparse models. Run it on an idle machine."""

import argparse

from benchmarks.measure import run_worker
from benchmarks.report import record

WORKER = "benchmarks.sparse_step"


def scaling() -> None:
    """Ten times the outputs, and ten times the rows, from 200 outputs × 50 rows with M = 30."""
    for method in ("dtc", "fitc", "vfe", "pitc"):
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
        megabytes=[pitc["megabytes"], exact["megabytes"]],
        losses=[pitc["loss"], exact["loss"]],
        speedup=exact["seconds"] / pitc["seconds"],
    )


def against_peers() -> None:
    """Adam steps a second on a million rows over 20 outputs, at equal latents, M and batch."""
    for sizes in [(3, 64, 1024), (5, 128, 1024)]:
        runs = {
            name: run_worker(WORKER, name, *sizes) for name in ("independent", "joint", "gpflow")
        }
        runs["gpytorch"] = run_worker("benchmarks.peers.sparse_step", *sizes, peer=True)
        rates = {name: 1 / run["seconds"] for name, run in runs.items()}
        record("sparse_against_peers", latents_points_batch=sizes, **rates)


PARTS = {"scaling": scaling, "exact": against_exact, "peers": against_peers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    for part in parser.parse_args().parts:
        PARTS[part]()


if __name__ == "__main__":
    main()
