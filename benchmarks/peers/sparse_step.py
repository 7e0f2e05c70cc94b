"""One Adam step of GPyTorch's variational LMC. Arguments: name, latents, M, batch.

`gpytorch` passes each row's output as `task_indices`. `gpytorch-table` predicts all outputs at
each input and picks the observed one.
"""

import sys
from typing import Any

import gpytorch
import torch
from gpytorch import variational
from linear_operator.operators import DiagLinearOperator

from benchmarks.measure import Step, print_measurement
from benchmarks.sparse.data import NUM_OUTPUTS, NUM_ROWS, minibatches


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


def build(name: str, num_latents: int, num_points: int, batch_size: int) -> Step:
    torch.set_default_dtype(torch.float64)
    model = VariationalLMC(num_latents, num_points)
    bound = gpytorch.mlls.VariationalELBO(
        gpytorch.likelihoods.GaussianLikelihood(), model, NUM_ROWS
    )
    adam, batches = torch.optim.Adam(bound.parameters(), lr=0.01), minibatches(batch_size)

    def step() -> float:
        X, Y = map(torch.from_numpy, next(batches))
        adam.zero_grad()
        if name == "gpytorch":
            f = model(X[:, :1], task_indices=X[:, 1].long())
        else:
            table, output = model(X[:, :1]), X[:, 1:].long()
            mean, variance = (m.gather(1, output)[:, 0] for m in (table.mean, table.variance))
            f = gpytorch.distributions.MultivariateNormal(mean, DiagLinearOperator(variance))
        loss = -bound(f, Y[:, 0])
        loss.backward()
        adam.step()
        return float(loss.detach()) * NUM_ROWS

    return step


if __name__ == "__main__":
    print_measurement(lambda: build(sys.argv[1], *map(int, sys.argv[2:])))
