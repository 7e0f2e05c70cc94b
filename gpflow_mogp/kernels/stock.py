"""Puts the questions of `traits` to any kernel, and answers them for GPflow's own."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import kernels as stock
from gpflow.kernels import Kernel

from .._parameters import assign_start, start_low_rank
from .._types import Array
from ..numerics.family import MATERNS
from .structure import (
    FORMULA,
    active_columns,
    count_outputs,
    has_default_dims,
    has_formula_of,
    leaves,
    operands,
    summands,
)
from .traits import (
    Component,
    Form,
    Latents,
    Limits,
    Packets,
    PacketTable,
    Peaks,
    Pointwise,
    ShiftInvariant,
    Shrinkable,
    SingleOutputTraits,
    Statistics,
    Traits,
)
from .wave_packets import gaussian_spectrum, matern_spectrum

_Form = TypeVar("_Form", bound=Form)

ENVELOPES = {
    stock.SquaredExponential: "gaussian",
    stock.Matern12: "matern12",
    stock.Matern32: "matern32",
    stock.Matern52: "matern52",
}
# These hand a subclass nothing but the lag, or its length. Periodic does so to its base kernel.
_STATIONARY = (
    stock.IsotropicStationary,
    stock.AnisotropicStationary,
    stock.Periodic,
    stock.Constant,
)
_POINTWISE = (stock.Linear, stock.Polynomial, stock.ArcCosine, stock.Coregion)
_PER_OUTPUT = {
    stock.Coregion: ("W", "kappa"),
    stock.LinearCoregionalization: ("W",),
    stock.SeparateIndependent: ("kernels",),
}


class _Stock(SingleOutputTraits):
    """The answers for any kernel that gives none."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.inner = kernel, getattr(kernel, "base_kernel", kernel)

    def start_from(self, data: Statistics, scale: Array) -> None:
        assign_start(getattr(self.inner, "variance", None), scale[0] ** 2)

    def is_per_output(self, name: str) -> bool:
        return any(isinstance(self.kernel, k) and name in own for k, own in _PER_OUTPUT.items())

    def fast_forms(self) -> Sequence[Form]:
        if has_formula_of(self.kernel, stock.White):
            return [ShiftInvariant()]
        if has_formula_of(self.kernel, *_STATIONARY):
            return [Pointwise(stationary=True)]
        return [Pointwise(stationary=False)] if has_formula_of(self.kernel, *_POINTWISE) else []

    def latent_functions(self) -> Latents | None:
        if isinstance(self.kernel, stock.White):
            return None
        raise ValueError(
            f"The kernel has a {type(self.kernel).__name__}, which has no latent functions"
        )


class _Stationary(_Stock):
    def describe(self, input_dim: int) -> Iterator[Component]:
        yield _single(self.kernel, input_dim)._replace(
            lengthscale=np.asarray(self.kernel.lengthscales)
        )

    def fast_forms(self) -> Sequence[Form]:
        envelope = ENVELOPES.get(type(self.kernel))
        packets = [Packets([envelope], self._table, shared=True)] if envelope else []
        return [*super().fast_forms(), *packets]

    def _table(self, input_dim: int) -> PacketTable:
        half = 0.5 if type(self.kernel) is stock.SquaredExponential else 1.0
        variance, lengthscales = map(_as_tensor, (self.kernel.variance, self.kernel.lengthscales))
        precision = tf.broadcast_to(half / tf.square(lengthscales), [1, 1, 1, input_dim])
        return PacketTable(tf.reshape(variance, [1, 1, 1]), precision)

    def spectrum(self, frequencies: tf.Tensor) -> tf.Tensor:
        kernel, envelope = self.kernel, ENVELOPES.get(type(self.kernel))
        if envelope is None:
            raise NotImplementedError
        lengthscales = kernel.lengthscales * tf.ones_like(frequencies[0])
        if envelope == "gaussian":
            return kernel.variance * gaussian_spectrum(0.5 / tf.square(lengthscales), frequencies)
        nu = len(MATERNS[envelope][1]) - 0.5
        rate = tf.constant(2 * nu, frequencies.dtype)
        density = matern_spectrum(nu, rate, frequencies * lengthscales)
        return kernel.variance * tf.reduce_prod(lengthscales) * density


class _Periodic(_Stock):
    def count_peaks(self) -> int:
        return 1

    def take_peaks(self, peaks: Peaks, data: Statistics, periods: Sequence[float]) -> None:
        span = np.where(data.spans, np.ptp(data.x, axis=0), 1.0)
        found = 1 / np.maximum(np.abs(peaks.frequencies[0]), 0.5 / span)
        given = np.asarray(self.kernel.period)
        if np.all(given == 1):  # GPflow's default, which says nothing about the data
            assign_start(self.kernel.period, found if given.ndim else found.min())
        elif data.input_dim == 1:
            assign_start(self.kernel.period, data.choose_period(given.item(), found[0], periods))

    def describe(self, input_dim: int) -> Iterator[Component]:
        yield _single(self.kernel, input_dim)._replace(frequency=1 / np.asarray(self.kernel.period))


class _Linear(_Stock):
    def start_from(self, data: Statistics, scale: Array) -> None:
        squares = np.mean(data.x**2, axis=0)
        squares = np.where(squares > 0, squares, 1.0)
        per_input = len(squares) * squares if np.ndim(self.kernel.variance) else squares.sum()
        assign_start(
            self.kernel.variance, scale[0] ** (2 / getattr(self.kernel, "degree", 1)) / per_input
        )


_ADAPTERS = {stock.Stationary: _Stationary, stock.Periodic: _Periodic, stock.Linear: _Linear}


def _as_tensor(values: Array) -> tf.Tensor:
    return tf.convert_to_tensor(values, gpflow.default_float())


def _single(kernel: Kernel, input_dim: int) -> Component:
    variance = np.ravel(getattr(kernel, "base_kernel", kernel).variance)
    return Component(type(kernel).__name__, np.arange(1), np.arange(input_dim), variance)


def traits(kernel: Kernel) -> Traits:
    """Return what answers for a kernel that is not a sum or product: itself, if it can."""
    if isinstance(kernel, Traits):
        return kernel
    return next((a for kind, a in _ADAPTERS.items() if isinstance(kernel, kind)), _Stock)(kernel)


def _single_traits(kernel: Kernel) -> SingleOutputTraits:
    own = traits(kernel)
    return own if isinstance(own, SingleOutputTraits) else _Stock(kernel)


def input_columns(kernel: Kernel, width: int) -> Array:
    """Return the columns that a kernel reads as inputs, which its output index is not."""
    columns = active_columns(kernel, width)
    return columns[:-1] if hasattr(kernel, "num_outputs") else columns


def frequency_limits(kernel: Kernel, X: Array) -> Limits:
    """Return each frequency parameter with its limit, for the rows that the kernel is given."""
    parts = [(traits(part), X[:, input_columns(part, X.shape[1])]) for part in leaves(kernel)]
    return [limit for part, x in parts for limit in part.frequency_limits(x)]


def shrinkable_parts(kernel: Kernel, X: Array) -> Shrinkable:
    """Return each part that is made of components, and the inputs that it sees."""
    parts = [(traits(part), X[:, input_columns(part, X.shape[1])]) for part in leaves(kernel)]
    return [found for part, x in parts for found in part.shrinkable_parts(x)]


def describe(kernel: Kernel, width: int) -> Iterator[Component]:
    """Yield the components of a kernel on rows of this width; their inputs count those columns.

    Beside multi-output parts, a single-output one has no outputs of its own, and is left out.
    """
    stacked = count_outputs(kernel) is not None
    for part in leaves(kernel):
        if hasattr(part, "num_outputs") or not stacked:
            columns = input_columns(part, width)
            for component in traits(part).describe(len(columns)):
                yield component._replace(inputs=columns[component.inputs])


def spectral_density(kernel: Kernel, f: tf.Tensor) -> tf.Tensor:
    """Return the two-sided spectral density `[F]` of a single-output kernel at `f [F, D]`."""
    densities = []
    for term in summands(kernel):
        try:
            if not has_default_dims(term) or not speaks_for(term, "spectrum"):
                raise NotImplementedError
            densities.append(_single_traits(term).spectrum(f))
        except NotImplementedError:
            raise TypeError(
                "A spectrum is known for SpectralMixture, SquaredExponential and Matern kernels on "
                f"all inputs, not for this {type(term).__name__}. Take the Fourier transform of "
                "cross_covariance(lags) instead."
            ) from None
    return tf.add_n(densities)


def speaks_for(kernel: Kernel, method: str) -> bool:
    """Whether a method is of the kernel's own formula, and not of one that a subclass replaced."""
    for kind in type(kernel).__mro__ if isinstance(kernel, Traits) else ():
        if method in vars(kind):
            break
        if vars(kind).keys() & FORMULA:
            return False
    return True


def forms(kernel: Kernel, kind: type[_Form]) -> list[_Form]:
    """Return the forms of one kind that a kernel takes; a sum or product has none itself."""
    found = traits(kernel).fast_forms() if speaks_for(kernel, "fast_forms") else []
    return [form for form in found if isinstance(form, kind)]


def is_pointwise(kernel: Kernel, *, stationary: bool = False) -> bool:
    """Whether all parts of a single-output kernel are known to be `Pointwise`."""
    found = [forms(part, Pointwise) for part in operands(kernel)]
    return all(own and (own[0].stationary or not stationary) for own in found)


def is_stationary(kernel: Kernel) -> bool:
    """Whether all parts of a kernel are known to depend on the lag and the outputs alone."""
    return all(forms(k, Packets) or is_pointwise(k, stationary=True) for k in operands(kernel))


def is_shift_invariant(kernel: Kernel, width: int | None = None) -> bool:
    """As `is_stationary`, but a part may be noise that each row has to itself, like `White`.

    :param width: that of the stacked rows, if the kernel is given those. A part that reads only
        their output index, like `Coregion`, then qualifies too.
    """

    def reads_index_alone(part: Kernel) -> bool:
        return width is not None and set(active_columns(part, width)) == {width - 1}

    return all(
        is_stationary(part)
        or forms(part, ShiftInvariant)
        or (is_pointwise(part) and reads_index_alone(part))
        for part in operands(kernel)
    )


def start(kernel: Kernel, data: Statistics, variance: Array) -> None:
    """Start a kernel on stacked rows so that it gives the outputs this `variance [P]`."""
    terms = summands(kernel)
    scale = np.sqrt(variance / len(terms))
    groups: dict[tuple[type[Traits], tuple[int, ...]], list[Traits]] = {}
    for term in terms:
        if isinstance(term, stock.Product):
            factors = sorted(term.kernels, key=lambda factor: count_outputs(factor) is None)
            for position, factor in enumerate(factors):
                start(factor, data, np.ones_like(scale) if position else scale**2)
        elif isinstance(term, stock.Coregion):
            start_low_rank(term, data.loadings(term.rank), scale)
        elif isinstance(term, Traits) and hasattr(term, "num_outputs"):
            columns = tuple(input_columns(term, data.input_dim + 1))
            groups.setdefault((type(term), columns), []).append(term)
        else:  # it counts its columns among the stacked ones, index included
            start_base_kernels([term], data.stacked(), float(np.min(scale) ** 2))
    for kind, columns in sorted(groups, key=lambda key: "start_together" in vars(key[0])):
        kind.start_together(groups[kind, columns], data.restricted(np.array(columns)), scale)


def start_base_kernels(kernels: Sequence[Kernel], data: Statistics, variance: float) -> None:
    """Give each single-output kernel this variance, and spread scales and peaks over them all."""
    parts = [part for kernel in kernels for part in leaves(kernel)]
    stationary = [part for part in parts if isinstance(part, stock.Stationary)]
    for part, lengthscales in zip(stationary, data.lengthscales(len(stationary)), strict=True):
        own = lengthscales[active_columns(part, data.input_dim)]
        shared = np.prod(np.shape(part.lengthscales)) == 1
        assign_start(part.lengthscales, np.sqrt(np.mean(own**2)) if shared else own)
    by_columns: dict[tuple[int, ...], list[Kernel]] = {}
    for part in parts:
        if _single_traits(part).count_peaks():
            by_columns.setdefault(tuple(active_columns(part, data.input_dim)), []).append(part)
    for columns, members in by_columns.items():
        _share_out_peaks(members, data.restricted(np.array(columns)))
    for kernel in kernels:
        _share_out_variance(kernel, data, variance)


def _share_out_peaks(members: list[Kernel], data: Statistics) -> None:
    sizes = [_single_traits(member).count_peaks() for member in members]
    periodic = [member for member in members if isinstance(member, stock.Periodic)]
    peaks = data.peaks(sum(sizes) + 2 * bool(periodic))
    # A period needs a peak that lasts for a cycle, so two spare ones can take up any trend.
    cycles = np.linalg.norm(peaks.frequencies * peaks.lengthscales, axis=1)
    merit = peaks.shares.mean(axis=0) * (np.minimum(cycles, 1) if periodic else 1)
    ranked = np.split(np.argsort(-merit, kind="stable"), np.cumsum(sizes))
    for member, q in zip(members, ranked, strict=False):
        own = Peaks(
            peaks.frequencies[q], peaks.lengthscales[q], peaks.shares[:, q], peaks.measured[q]
        )
        periods = [float(np.min(other.period)) for other in periodic if other is not member]
        _single_traits(member).take_peaks(own, data, periods)


def _share_out_variance(kernel: Kernel, data: Statistics, variance: float) -> None:
    if isinstance(kernel, stock.Sum):
        terms = summands(kernel)
        shares = np.array([0.1 if isinstance(term, stock.White) else 1.0 for term in terms])
        for term, share in zip(terms, shares / shares.sum(), strict=True):
            _share_out_variance(term, data, variance * share)
    elif isinstance(kernel, stock.Product):
        for position, factor in enumerate(kernel.kernels):
            _share_out_variance(factor, data, 1.0 if position else variance)
    else:
        own = data.restricted(active_columns(kernel, data.input_dim))
        traits(kernel).start_from(own, np.sqrt([variance]))
