"""Prints each table's error, coverage and time, beside those of a release.

python -m benchmarks.accuracy [group or table ...] [--release a0b26e6] [--draws 0] [--reuse]

The two versions take turns, each in a process of its own with one thread.
"""

import argparse
import functools
import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy.cases import CASES, GROUPS
from benchmarks.report import RESULTS

ROOT = Path(__file__).parents[2]
_GROUP_FAULT, _TABLE_FAULT = 1.02, 1.15


def _checkout(release: str) -> Path:
    folder = RESULTS / "releases" / release
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", release, "gpflow_mogp"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


@functools.cache
def _worker(release: str | None) -> subprocess.Popen:
    """Return a process that imports the package from a release, or else from this tree."""
    return subprocess.Popen(
        [sys.executable, "-m", "benchmarks.accuracy.cases"],
        cwd=_checkout(release) if release else ROOT,
        env=os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def measure(release: str | None, request: str, reuse: bool = False) -> dict[str, float]:
    """Return a version's result, and save it."""
    path = RESULTS / f"accuracy-{release or 'present'}.jsonl"
    if reuse and path.exists():
        saved = dict(map(json.loads, path.read_text().splitlines()))
        if request in saved:
            return saved[request]
    worker = _worker(release)
    print(request, file=worker.stdin, flush=True)
    if not (line := worker.stdout.readline()):
        raise RuntimeError(f"{release or 'This tree'} failed on {request}; its error is above.")
    RESULTS.mkdir(exist_ok=True)
    with path.open("a") as file:
        print(json.dumps([request, json.loads(line)]), file=file)
    return json.loads(line)


def show(name: str, ours: pd.DataFrame, theirs: pd.DataFrame, fault: float) -> None:
    """Print the geometric mean of the errors, the mean time, and the pooled coverage."""
    new, old = (np.exp(np.log(found["error"]).mean()) for found in (ours, theirs))
    line = f"{name:18}{new:9.4g} {old:9.4g} {new / old:6.3f}{'!' if new / old > fault else ' '} "
    new, old = (found["seconds"].mean() for found in (ours, theirs))
    line += f"{new:7.2f} {old:7.2f} {new / old:6.3f}  "
    for found in (ours, theirs):
        line += f"{np.average(found['coverage'], weights=found['cells']):7.1%}"
    print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"{', '.join(GROUPS)} or a table")
    parser.add_argument("--release", default="a0b26e6")
    parser.add_argument("--draws", nargs="+", type=int, default=[0], help="0 is what is reported")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--reuse", action="store_true", help="take the release's saved results")
    options = parser.parse_args()
    if unknown := set(options.names) - {*GROUPS, *CASES}:
        parser.error(f"{sorted(unknown)} are not among {[*GROUPS, *CASES]}")
    print(f"{'':18}{'error':>9} {options.release:>9}  ratio  seconds{'':18}coverage")
    for group, names in GROUPS.items():
        chosen = [n for n in names if not options.names or {group, n} & set(options.names)]
        found = []
        for name in chosen:
            requests = [f"{name},{draw},{options.seed}" for draw in options.draws]
            ours = pd.DataFrame(measure(None, request) for request in requests)
            theirs = pd.DataFrame(measure(options.release, r, options.reuse) for r in requests)
            show(name, ours, theirs, _TABLE_FAULT)
            found.append((ours, theirs))
        if len(found) > 1:
            show(group.upper(), *map(pd.concat, zip(*found, strict=True)), _GROUP_FAULT)


if __name__ == "__main__":
    main()
