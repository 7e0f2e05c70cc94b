"""Prints benchmark results and saves each as it comes."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

RESULTS = Path(__file__).parent / "results"


def record(benchmark: str, **fields: Any) -> None:
    """Print one result and append it to `results/<benchmark>.jsonl`."""
    plain = {name: np.asarray(value).tolist() for name, value in fields.items()}
    RESULTS.mkdir(exist_ok=True)
    with (RESULTS / f"{benchmark}.jsonl").open("a") as file:
        file.write(json.dumps({"time": time.strftime("%FT%T"), **plain}) + "\n")
    print("  ".join(f"{name}={_short(value)}" for name, value in plain.items()), flush=True)


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def spread(values: Any) -> str:
    """Return the mean and standard deviation of repeated runs as text."""
    return f"{np.mean(values):.4g} ± {np.std(values):.2g}"
