"""What a kernel can say of itself, beyond its covariance. Every answer has a sound default."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import gpflow
import numpy as np
import tensorflow as tf

from .._parameters import assign_start as assign_start
from .._types import Array


@dataclass
class Peaks:
    """Q spectral peaks."""

    frequencies: Array  # [Q, D]
    lengthscales: Array  # [Q, D]
    shares: Array  # [P, Q], the share of each output's variance
    measured: Array  # [Q], False for a broad peak that only stands for a scale of the data


class Statistics(Protocol):
    """What a kernel may ask of the data for its start, in their own units."""

    x: Array  # [N, D]
    input_dim: int
    spans: Array  # [D], whether an input varies
    rng: np.random.Generator

    @property
    def correlation(self) -> Array:
        """A positive definite estimate `[P, P]` of the correlation between outputs."""

    def lengthscales(self, count: int) -> Array:
        """Return `[count, D]` lengthscales, from long to short."""

    def loadings(self, count: int) -> Array:
        """Return distinct columns `[P, count]` whose products are near the correlations."""

    def mixed_loadings(self, count: int) -> Array:
        """Return loadings with unit rows, in which every column has some of each factor."""

    def peaks(self, count: int) -> Peaks:
        """Return spectral peaks that all outputs share."""

    def aligned(self, peaks: Peaks, *, delayed: bool) -> tuple[Array, Array, Array]:
        """Return weights `[P, Q]` with unit rows, delays `[P, Q, D]` and phases `[P, Q]`."""

    def choose_period(self, given: float, found: float, others: Sequence[float]) -> float:
        """Return the given period, unless the data clearly prefer the one found."""

    def restricted(self, columns: Array, output: int | None = None) -> "Statistics":
        """Return the statistics of some input columns, and perhaps of one output."""

    def merged(self, kinds: Array) -> "Statistics":
        """Return the statistics with the outputs of each of `kinds [P]` as one."""

    def stacked(self) -> "Statistics":
        """Return the statistics with the output index as one more input."""


class Component(NamedTuple):
    """A part of a kernel as a summary shows it. NaN stands for what it does not have."""

    name: str
    outputs: Array  # [P]
    inputs: Array  # [D]
    variance: Array  # [P]
    lengthscale: Array | float = np.nan  # this and the rest broadcast to [P, D]
    frequency: Array | float = np.nan
    delay: Array | float = np.nan
    phase: Array | float = np.nan


class Components(NamedTuple):
    """What each output brings to each wave packet; None stands for zeros."""

    weights: tf.Tensor  # [P, Q, R]
    squared_lengthscales: tf.Tensor  # [P, Q, D]
    frequencies: tf.Tensor | None = None  # [P, Q, D]
    phases: tf.Tensor | None = None  # [P, Q, R], given together with frequencies
    delays: tf.Tensor | None = None  # [P, Q, D]

    def map(self, function: Callable[[tf.Tensor], tf.Tensor]) -> "Components":
        """Apply a function to every array."""
        return Components(*(None if field is None else function(field) for field in self))


class PacketTable(NamedTuple):
    """The wave packet of each two outputs and component."""

    in_phase: tf.Tensor  # [..., P, P2, Q]
    precision: tf.Tensor  # [..., P, P2, Q, D]
    quadrature: tf.Tensor | None = None  # [..., P, P2, Q]
    frequency: tf.Tensor | None = None  # [..., P, P2, Q, D]
    delay: tf.Tensor | None = None  # [..., P, P2, Q, D], d_i - d_j


class Packets(NamedTuple):
    """The form `Σ_q envelope_q(Σ precision·t²) · carrier_q(t)`. A kernel is the sum of its own."""

    envelopes: Sequence[str]  # [Q], from `numerics.exact.terms.ENVELOPES`
    table: Callable[[int], PacketTable]  # given the number of inputs
    support: Array | None = None  # [P, Q], the components that reach each output
    shared: bool = False  # whether all outputs have one precision and frequency, and no delay
    groups: Array | None = None  # [P], labels; outputs with different ones are never linked
    scales: Callable[[], PacketTable] | None = None  # the table without its [P, P] parts, if shared


class Separable(NamedTuple):
    """The form `B[i, j] · kernel(x, x')`, with a `Pointwise` kernel."""

    B: Callable[[], tf.Tensor]
    kernel: gpflow.kernels.Kernel


class PerOutput(NamedTuple):
    """The form of one kernel per output, with nothing between outputs."""

    kernels: Sequence[gpflow.kernels.Kernel]


class Pointwise(NamedTuple):
    """A kernel that reads the inputs' values alone, and not which row is which."""

    stationary: bool


class ShiftInvariant:
    """A kernel that is stationary, but may add to each row a variance that it shares with none."""


Form: TypeAlias = Packets | Separable | PerOutput | Pointwise | ShiftInvariant
Covariance: TypeAlias = Callable[
    [tf.Tensor, tf.Tensor, tf.Tensor | None, tf.Tensor | None], tf.Tensor
]
# z, x, index -> [G, M, N] and [L, 1, N], whose product is the covariance of latents with rows
Cross: TypeAlias = Callable[[tf.Tensor, tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
Limits: TypeAlias = list[tuple[gpflow.Parameter, Array]]


class Latents(NamedTuple):
    """L independent latent functions. G is L, or 1 if they share a prior."""

    number: int
    covariance: Callable[[tf.Tensor, tf.Tensor | None], tf.Tensor]  # z, z2 -> [G, M, M2]
    variance: Callable[[tf.Tensor], tf.Tensor]  # z -> [G, M]
    cross: Cross


class HasComponents(Protocol):
    """A kernel that shrinkage can act on."""

    parameters: Sequence[gpflow.Parameter]

    def components(self) -> Components:
        """Return the parameters of each output and component."""


Shrinkable: TypeAlias = list[tuple[HasComponents, Array]]


class Traits:
    """The questions put to a kernel. Inputs x and statistics hold only the columns it reads."""

    ties_units = False
    """Whether the formula fixes the outputs' units to one another, so that none may be rescaled."""

    def start_from(self, data: Statistics, scale: Array) -> None:
        """Assign starting values that give the outputs the deviations `scale [P]`.

        `assign_start` leaves alone what the user has frozen, or a prior rules out.
        """

    @classmethod
    def start_together(cls, members: Sequence["Traits"], data: Statistics, scale: Array) -> None:
        """Start the terms of a sum that are of this class and read the same columns."""
        for member in members:
            member.start_from(data, scale)

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        """Return, for parameters that carry units, a moderate step of the unconstrained value."""
        return []

    def frequency_limits(self, x: Array) -> Limits:
        """Return each parameter that is a frequency, with the greatest size it may reach."""
        return []

    def shrinkable_parts(self, x: Array) -> Shrinkable:
        """Return the parts whose components training may shrink, each with its inputs."""
        return []

    def describe(self, input_dim: int) -> Iterator[Component]:
        """Yield the components for a summary."""
        return iter(())

    def is_per_output(self, name: str) -> bool:
        """Whether the first axis of this attribute runs over the outputs."""
        return False

    def fast_forms(self) -> Sequence[Form]:
        """Return the forms that the covariance takes exactly, which the solvers can exploit."""
        return []

    def latent_functions(self) -> Latents | None:
        """Return the latents that outputs share, or None if they share nothing.

        A kernel whose sharing cannot be put that way raises a ValueError with the reason.
        """
        raise ValueError(f"The kernel has a {type(self).__name__}, which has no latent functions")

    def private_covariance(self) -> Covariance | None:
        """Return the covariance of what belongs to one output alone, beside the latents."""
        return None


class SingleOutputTraits(Traits):
    """The further questions put to a kernel on plain inputs, such as the one inside an ICM."""

    def count_peaks(self) -> int:
        """Return how many spectral peaks it takes at its start."""
        return 0

    def take_peaks(self, peaks: Peaks, data: Statistics, periods: Sequence[float]) -> None:
        """Start at these peaks, beside kernels that have these periods; `start_from` follows."""

    def spectrum(self, frequencies: tf.Tensor) -> tf.Tensor:
        """Return the two-sided spectral density `[F]` at `frequencies [F, D]`."""
        raise NotImplementedError
