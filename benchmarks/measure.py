"""Times one step in a process of its own. It imports nothing that either environment lacks."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

Step = Callable[[], float]


def run_worker(module: str, *arguments: Any, peer: bool = False) -> dict[str, Any]:
    """Run a module here or in the peers' environment, and return the JSON it prints last."""
    root = Path(__file__).parent.parent
    peers = os.environ.get("GPFLOW_MOGP_PEERS_PYTHON", str(root / ".venv-peers/bin/python"))
    command = [peers if peer else sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=root, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr[-3000:]}")
    return dict(json.loads(done.stdout.splitlines()[-1]))


def median_seconds(step: Callable[[], Any], budget: float = 2.0) -> float:
    """Return the median time of at least two calls, and of as many as fit in `budget` seconds."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < budget:
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def print_measurement(build: Callable[[], Step]) -> None:
    """Build a step that returns its loss, and print the loss, its times and its peak memory."""
    process, finished = psutil.Process(), threading.Event()
    baseline = peak = process.memory_info().rss

    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.005):
            peak = max(peak, process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start = time.perf_counter()
    step = build()
    loss = step()
    first = time.perf_counter() - start
    finished.set()
    watcher.join()
    seconds = median_seconds(step)
    megabytes = (peak - baseline) / 1e6
    print(json.dumps({"loss": loss, "seconds": seconds, "first": first, "megabytes": megabytes}))
