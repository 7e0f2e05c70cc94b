"""One exact loss and gradient in this package or stock GPflow, on a workload of `speed.py`."""

import sys
from typing import Any

import gpflow
import numpy as np

import gpflow_mogp as mogp
from benchmarks.measure import Step, print_measurement


def our_model(w: Any) -> Any:
    P, D = len(w["noise"]), w["X"].shape[1] - 1
    if "weights" in w:
        names = ("weights", "frequencies", "lengthscales", "delays", "phases")
        kernel: Any = mogp.kernels.MOSM(P, w["weights"].shape[1], D, **{n: w[n] for n in names})
    else:
        bases = [gpflow.kernels.Matern32(lengthscales=length) for length in w["lengthscales"]]
        kernel = mogp.kernels.LMC(P, bases)
        for icm, W in zip(kernel.kernels, w["W"], strict=True):
            icm.W.assign(W)
    return mogp.models.MOGPR((w["X"], w["Y"]), kernel, noise_variance=w["noise"])


def stock_model(w: Any) -> Any:
    """GPflow's GPR with its own Coregion; it has no MOSM, so there it takes our kernel."""
    P, D = len(w["noise"]), w["X"].shape[1] - 1
    if "weights" in w:
        kernel = our_model(w).kernel
    else:
        parts = []
        for W, length in zip(w["W"], w["lengthscales"], strict=True):
            mixing = gpflow.kernels.Coregion(P, P, active_dims=[D])
            mixing.W.assign(W)
            mixing.kappa.assign(np.full(P, 1e-10))
            parts.append(mixing * gpflow.kernels.Matern32(1.0, length, active_dims=range(D)))
        kernel = gpflow.kernels.Sum(parts)
    likelihood = mogp.OutputGaussian(P, w["noise"])
    return gpflow.models.GPR((w["X"], w["Y"]), kernel, likelihood=likelihood)


def scipy_step(model: Any) -> Step:
    """Return the compiled function that `gpflow.optimizers.Scipy` calls at each step."""
    optimizer, variables = gpflow.optimizers.Scipy(), model.trainable_variables
    evaluate = optimizer.eval_func(model.training_loss, variables, tf_fun_args={})
    start = optimizer.initial_parameters(variables).numpy()
    return lambda: float(evaluate(start)[0])


if __name__ == "__main__":
    build, workload = {"ours": our_model, "GPflow": stock_model}[sys.argv[1]], np.load(sys.argv[2])
    print_measurement(lambda: scipy_step(build(workload)))
