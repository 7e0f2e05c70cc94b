"""How the pairwise model's time and memory grow, and its time beside the full model's."""

import argparse
import time
import tracemalloc

import numpy as np

import gpflow_mogp as mogp
from benchmarks.pairwise import rivals
from benchmarks.pairwise.settings import Draw, parabolas
from benchmarks.report import record


def fit_pairwise(draw: Draw, strength: float | str) -> tuple[float, float]:
    """Return the seconds to build, fit and predict on one core, and the error."""
    start = time.perf_counter()
    model = mogp.models.PairwiseGPR(draw.data, targets=draw.target, strength=strength)
    mogp.train(model)
    mean, _ = model.predict_f(mogp.at_output(draw.x_test, draw.target))
    return time.perf_counter() - start, mogp.metrics.mae(draw.truth[:, None], mean)[0]


def peak_megabytes(draw: Draw, strength: float | str) -> float:
    """Return the peak of what Python and NumPy allocate. Tracing slows the fit severalfold."""
    tracemalloc.start()
    fit_pairwise(draw, strength)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def race(draw: Draw, strength: float | str, limit: float) -> None:
    """Time both models on one draw, and stop the full one after `limit` seconds."""
    seconds, mae = fit_pairwise(draw, strength)
    record("pairwise_scale", model="pairwise", strength=strength, seconds=seconds, mae=mae)
    start, steps = time.perf_counter(), []

    def watch(step: int) -> None:
        steps.append(step)
        if time.perf_counter() - start > limit:
            raise TimeoutError

    fit = rivals.JointFit(rivals.full, draw)
    try:
        outcome = fit.train(monitor=watch).message
    except TimeoutError:
        outcome = "stopped"
    seconds = time.perf_counter() - start
    fields = {"seconds": seconds, "iterations": len(steps), "outcome": outcome, "mae": fit.error()}
    record("pairwise_scale", model="full", **fields)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["time", "memory", "race"])
    parser.add_argument("--outputs", nargs="+", type=int, default=[100, 300, 1000])
    parser.add_argument("--strength", default="0.1", help="a number, or cv")
    parser.add_argument("--limit", type=float, default=600, help="seconds for the full model")
    arguments = parser.parse_args()
    strength = "cv" if arguments.strength == "cv" else float(arguments.strength)
    fit_pairwise(parabolas(np.random.default_rng(0), 2), strength)  # loads what is loaded lazily
    for outputs in arguments.outputs:
        draw = parabolas(np.random.default_rng(0), outputs)
        label = {"outputs": outputs, "strength": strength}
        if arguments.measure == "race":
            race(draw, strength, arguments.limit)
        elif arguments.measure == "memory":
            record("pairwise_scale", **label, megabytes=peak_megabytes(draw, strength))
        else:
            seconds, mae = fit_pairwise(draw, strength)
            record("pairwise_scale", **label, seconds=seconds, mae=mae)


if __name__ == "__main__":
    main()
