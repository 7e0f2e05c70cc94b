"""The parameters of a mixture while it is fitted, and what an engine says about them."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .._types import Array
from ..numerics.family import Family, Values, split_own_noise

# The mean is integrated out, as a last shape that is constant and has this variance. Estimating it
# instead would take from the slow shapes what they need for honest forecasts.
MEAN_VARIANCE, CONSTANT = 1.0, 1e12


@dataclass(frozen=True)
class Fit:
    """A fitted model in plain arrays. Outputs in different groups are independent."""

    groups: list[tuple[Array, Family]]
    noise: Array  # [P]
    means: Array  # [P]

    def centred(self, values: Values) -> Values:
        """Return values less their means, with the fitted noise beside the known."""
        output = values.output
        return values._replace(
            y=values.y - self.means[output], noise=values.noise + self.noise[output]
        )

    def unlinked(self) -> "Fit":
        """Return the same model of each output alone."""
        groups = [
            (outputs[p : p + 1], replace(family, matrices=family.matrices[:, p : p + 1, p : p + 1]))
            for outputs, family in self.groups
            for p in range(len(outputs))
        ]
        return replace(self, groups=groups)


@dataclass(frozen=True)
class Mixture:
    """Q shapes, white noise first and the constant last, for G groups of up to P outputs."""

    groups: list[Array]
    kinds: tuple[str, ...]
    frequencies: Array  # [Q, D]
    lengthscales: Array  # [G, Q, D]
    shears: Array | None  # [G, Q, D, D]
    matrices: Array  # [G, Q, P, P], complex
    noise: Array  # [G, P], which a repeat of the same output and input does not share
    least_noise: Array  # [G, P]
    means: Array  # [G, P], as last estimated
    learns_shapes: bool  # whether lengthscales and shears are free

    def family(self, member: int, constant: bool = True, white: bool = True) -> Family:
        """Return one group's covariance, perhaps without the constant or white noise."""
        width, kept = len(self.groups[member]), slice(1 - white, None if constant else -1)
        shapes = self.kinds[kept], self.lengthscales[member, kept], self.frequencies[kept]
        shears = None if self.shears is None else self.shears[member, kept]
        return Family(*shapes, self.matrices[member, kept, :width, :width].copy(), shears)

    def split(self, values: Values) -> list[Values]:
        """Return each group's values in order of the first input, with its own output numbers."""
        group, place = np.zeros((2, max(map(max, self.groups)) + 1), int)
        for number, outputs in enumerate(self.groups):
            group[outputs], place[outputs] = number, np.arange(len(outputs))
        order = np.lexsort((values.output, *values.x.T[::-1], group[values.output]))
        ends = np.cumsum(np.bincount(group[values.output], minlength=len(self.groups)))
        local = values._replace(output=place[values.output])
        return [local.take(rows) for rows in np.split(order, ends[:-1])]

    def as_fit(self, num_outputs: int) -> Fit:
        """Return the model with a mean for the constant, and unshared white noise as the noise."""
        fit = Fit([], np.ones(num_outputs), np.zeros(num_outputs))
        shares = self.noise.shape[1] > 1
        for member, outputs in enumerate(self.groups):
            family, width = self.family(member, constant=False, white=shares), len(outputs)
            own = self.matrices[member, 0, 0].real
            if shares:
                family.matrices[0], own = split_own_noise(family.matrices[0].real)
            fit.groups.append((outputs, family))
            fit.noise[outputs] = own + self.noise[member, :width]
            fit.means[outputs] = self.means[member, :width]
        return fit


class Statistics(NamedTuple):
    """A loss and its gradient, which is half the difference along the first axis.

    The two parts are the trace term, from `K⁻¹`, and the fit term, from `K⁻¹ y yᵀ K⁻¹`.
    """

    loss: Array  # [G]
    matrices: Array  # [2, G, Q, P, P]
    noise: Array  # [2, G, P]
    log_lengthscales: Array  # [2, G, Q, D]
    shears: Array  # [2, G, Q, D, D]
    means: Array  # [G, P], the posterior mean of the constant

    @classmethod
    def zeros(cls, mixture: Mixture) -> "Statistics":
        """Return statistics to add to."""
        (G, Q, D), P = mixture.lengthscales.shape, mixture.noise.shape[1]
        shapes = (2, G, P), (2, G, Q, D), (2, G, Q, D, D), (G, P)
        return cls(np.zeros(G), np.zeros((2, G, Q, P, P), complex), *map(np.zeros, shapes))

    def plus(self, other: "Statistics") -> "Statistics":
        """Return the statistics of the sum of both losses."""
        return Statistics(*map(np.add, self, other))


class Engine(Protocol):
    """The likelihood of some values, or an approximation of it."""

    is_sample: bool = False
    """Whether it leaves most of them out."""

    def statistics(self, mixture: Mixture) -> Statistics:
        """Return the negative log likelihood and its gradient."""

    def refresh(self, mixture: Mixture) -> bool:
        """Build the approximation anew around a mixture if it is out of date, and say if it was."""
