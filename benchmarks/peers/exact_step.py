"""One exact loss and gradient in mogptk, GPy or GPyTorch, on a workload of `exact_speed`."""

import importlib
import sys
from typing import Any

import numpy as np

from benchmarks.measure import Step, print_measurement


def mogptk_step(w: Any) -> Step:
    from mogptk import gpr

    P, D = len(w["noise"]), w["X"].shape[1] - 1
    if "weights" in w:
        kernel = gpr.MultiOutputSpectralMixtureKernel(w["weights"].shape[1], P, D)
        volume = (2 * np.pi) ** (D / 2) / w["lengthscales"].prod(axis=-1)
        kernel.weight.assign(w["weights"] / np.sqrt(volume))
        kernel.mean.assign(w["frequencies"])
        kernel.variance.assign(w["lengthscales"] ** -2)
        kernel.delay.assign(-w["delays"])
        kernel.phase.assign(w["phases"] / (2 * np.pi))
    else:
        bases = [gpr.MaternKernel(nu=1.5, input_dims=D) for _ in w["W"]]
        for base, lengthscale in zip(bases, w["lengthscales"], strict=True):
            base.lengthscale.assign(lengthscale)
        kernel = gpr.LinearModelOfCoregionalizationKernel(*bases, output_dims=P, input_dims=D, Rq=P)
        kernel.weight.assign(np.maximum(w["W"].transpose(1, 0, 2), 2e-8))  # it must be positive
    model = gpr.Exact(kernel, np.roll(w["X"], 1, axis=1), w["Y"], variance=w["noise"], jitter=0)
    return lambda: float(model.loss().detach())


def gpy_step(w: Any) -> Step:
    import GPy

    P, D, index = len(w["noise"]), w["X"].shape[1] - 1, w["X"][:, -1]
    parts = [
        GPy.util.multioutput.ICM(
            D, P, GPy.kern.Matern32(D, lengthscale=length), P, W, np.full(P, 1e-10), f"B{q}"
        )
        for q, (W, length) in enumerate(zip(w["W"], w["lengthscales"], strict=True))
    ]
    model = GPy.models.GPCoregionalizedRegression(
        [w["X"][index == p, :-1] for p in range(P)],
        [w["Y"][index == p] for p in range(P)],
        sum(parts[1:], parts[0]),
        [GPy.likelihoods.Gaussian(variance=noise) for noise in w["noise"]],
    )
    start = model.optimizer_array.copy()

    def step() -> float:
        model.optimizer_array = start  # recomputes the likelihood and all its gradients
        return float(model.objective_function())

    return step


def gpytorch_step(w: Any) -> Step:
    import gpytorch
    import torch

    torch.set_default_dtype(torch.float64)
    P, X, noise = len(w["noise"]), torch.tensor(w["X"]), torch.tensor(w["noise"])
    x, index, y = X[:, :-1], X[:, -1].long(), torch.tensor(w["Y"][:, 0])
    modules = torch.nn.ModuleList()
    for W, lengthscale in zip(w["W"], w["lengthscales"], strict=True):
        kernel = gpytorch.kernels.MultitaskKernel(gpytorch.kernels.MaternKernel(1.5), P, rank=P)
        kernel.data_covar_module.lengthscale = lengthscale
        kernel.task_covar_module.covar_factor.data = torch.tensor(W)
        kernel.task_covar_module.var = torch.full([P], 1e-10)
        modules.append(kernel)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(P, has_global_noise=False)
    likelihood.task_noises = noise
    complete = len(modules) == 1 and len(x) == P * len(x.unique())

    def kronecker() -> Any:
        table = y.reshape(P, -1).T
        prior = gpytorch.distributions.MultitaskMultivariateNormal(
            torch.zeros_like(table), modules[0](x[: len(table)])
        )
        return likelihood(prior).log_prob(table)

    def dense() -> Any:
        terms = [
            k.data_covar_module(x).to_dense() * k.task_covar_module(index).to_dense()
            for k in modules
        ]
        covariance = sum(terms) + torch.diag(likelihood.task_noises[index])
        lazy = gpytorch.linear_operator.to_linear_operator(covariance)
        with gpytorch.settings.fast_computations(False, False, False):  # exact, not stochastic
            return gpytorch.distributions.MultivariateNormal(torch.zeros_like(y), lazy).log_prob(y)

    def step() -> float:
        modules.zero_grad()
        loss = -(kronecker() if complete else dense())
        loss.backward()
        return float(loss.detach())

    return step


if __name__ == "__main__":
    library, workload = sys.argv[1], dict(np.load(sys.argv[2]))
    importlib.import_module(library)  # outside the measurement
    build = {"mogptk": mogptk_step, "GPy": gpy_step, "gpytorch": gpytorch_step}[library]
    print_measurement(lambda: build(workload))
