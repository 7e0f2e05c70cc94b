"""One Adam step of GPyTorch's variational LMC on stacked rows. Arguments: latents, M, batch."""

import sys
from typing import Any

import gpytorch
import torch
from gpytorch import variational

from benchmarks.measure import Step, print_measurement
from benchmarks.sparse_data import NUM_OUTPUTS, NUM_ROWS, minibatches


class VariationalLMC(gpytorch.models.ApproximateGP):
    def __init__(self, num_latents: int, num_points: int) -> None:
        shape = torch.Size([num_latents])
        q = variational.CholeskyVariationalDistribution(num_points, batch_shape=shape)
        points = torch.linspace(0, 10, num_points)[:, None]
        latents = variational.VariationalStrategy(self, points, q, learn_inducing_locations=True)
        super().__init__(variational.LMCVariationalStrategy(latents, NUM_OUTPUTS, num_latents))
        self.mean = gpytorch.means.ZeroMean(batch_shape=shape)
        base = gpytorch.kernels.RBFKernel(batch_shape=shape)
        self.kernel = gpytorch.kernels.ScaleKernel(base, batch_shape=shape)

    def forward(self, x: Any) -> Any:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def build(num_latents: int, num_points: int, batch_size: int) -> Step:
    torch.set_default_dtype(torch.float64)
    model = VariationalLMC(num_latents, num_points)
    bound = gpytorch.mlls.VariationalELBO(
        gpytorch.likelihoods.GaussianLikelihood(), model, NUM_ROWS
    )
    adam, batches = torch.optim.Adam(bound.parameters(), lr=0.01), minibatches(batch_size)

    def step() -> float:
        X, Y = map(torch.from_numpy, next(batches))
        adam.zero_grad()
        loss = -bound(model(X[:, :1], task_indices=X[:, 1].long()), Y[:, 0])
        loss.backward()
        adam.step()
        return float(loss.detach()) * NUM_ROWS

    return step


if __name__ == "__main__":
    print_measurement(lambda: build(*map(int, sys.argv[1:])))
