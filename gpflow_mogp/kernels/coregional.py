"""Coregionalization: the intrinsic model, its sums, and the semiparametric latent factor model."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._checks import as_count, as_shaped
from .._parameters import (
    ActiveDims,
    Values,
    assign_start,
    default_weights,
    make_parameter,
    start_low_rank,
)
from .._types import Array
from . import stock
from .base import StackedKernel, Sum, as_points
from .structure import (
    check_kernel,
    count_outputs,
    declared_input_dim,
    has_default_dims,
    least_input_dim,
    summands,
)
from .traits import (
    Component,
    Covariance,
    Form,
    Latents,
    Limits,
    Packets,
    PacketTable,
    Pointwise,
    Separable,
    ShiftInvariant,
    Shrinkable,
    Statistics,
)


def check_base_kernel(kernel: object, name: str = "kernel") -> gpflow.kernels.Kernel:
    """Refuse anything but a single-output kernel on the input columns."""
    if count_outputs(check_kernel(kernel, name)) is not None:
        raise TypeError(
            f"{name} sees the input columns only, so it must be a single-output kernel, but got "
            f"{type(kernel).__name__}. Combine multi-output kernels with + or * instead."
        )
    return kernel


class ICM(StackedKernel):
    """One kernel over the inputs times a covariance between outputs, `B[i, j] · k(x, x')`.

    :param kernel: any single-output GPflow kernel; it sees the D input columns only.
    :param rank: None makes `W [P, P]` the Cholesky factor of a full B, with a positive diagonal.
        An integer R makes `B = W Wᵀ + diag(kappa)` with `W [P, R]`, as in GPflow's `Coregion`.
    :param diagonal: whether a low-rank B has `kappa [P]`; where it has none, `kappa` is None.

    >>> ICM(2, gpflow.kernels.Matern32(), rank=1, W=[[1.0], [-2.0]], kappa=1.0).B.numpy()
    array([[ 2., -2.],
           [-2.,  5.]])

    Wang and Chen 2015, Gaussian Process Regression with Multiple Response Variables.
    """

    def __init__(
        self,
        num_outputs: int,
        kernel: gpflow.kernels.Kernel,
        *,
        rank: int | None = None,
        diagonal: bool = True,
        W: Values | None = None,
        kappa: Values | None = None,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        input_dim = declared_input_dim(check_base_kernel(kernel))
        super().__init__(num_outputs, input_dim, active_dims=active_dims, name=name)
        self.kernel = kernel
        self.rank = None if rank is None else as_count(rank, "rank")
        self.diagonal = bool(diagonal)
        P = self.num_outputs
        if self.rank is None:
            self.W = _cholesky_parameter(np.eye(P) if W is None else W, P)
        else:
            shape = (P, self.rank)
            self.W = make_parameter("W", W, default_weights(shape), shape)
        self.kappa: gpflow.Parameter | None = None
        if self.rank is not None and diagonal:
            self.kappa = make_parameter("kappa", kappa, 0.5, (P,), positive=True)
        elif kappa is not None:
            raise ValueError("kappa needs an integer rank and diagonal=True. Leave it out.")

    @property
    def B(self) -> tf.Tensor:
        """The coregionalization matrix `[P, P]`."""
        W = tf.convert_to_tensor(self.W)
        shared = tf.matmul(W, W, transpose_b=True)
        return shared if self.kappa is None else shared + tf.linalg.diag(self.kappa)

    def covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        index2 = index if index2 is None else index2
        W = tf.convert_to_tensor(self.W)
        mixing = tf.matmul(tf.gather(W, index), tf.gather(W, index2), transpose_b=True)
        if self.kappa is not None:
            same_output = tf.equal(index[..., :, None], index2[..., None, :])
            mixing += tf.cast(same_output, W.dtype) * tf.gather(self.kappa, index)[..., None]
        return mixing * self.kernel(x, x2)

    def variance(self, x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        return tf.gather(self._output_variances(), index) * self.kernel(x, full_cov=False)

    def _output_variances(self) -> tf.Tensor:
        shared = tf.reduce_sum(tf.square(self.W), axis=1)
        return shared if self.kappa is None else shared + self.kappa

    def cross_spectrum(self, frequencies: Values) -> tf.Tensor:
        points = as_points(frequencies, "frequencies", self.input_dim)
        spectrum = stock.spectral_density(self.kernel, points)[:, None, None] * self.B
        return tf.complex(spectrum, tf.zeros_like(spectrum))

    def least_input_dim(self) -> int:
        return least_input_dim(self.kernel)

    def step_scales(self) -> list[tuple[gpflow.Parameter, Array]]:
        steps = np.sqrt(self._output_variances().numpy())[:, None] * np.ones(self.W.shape)
        if self.rank is None:
            np.fill_diagonal(steps, 1.0)  # the diagonal is trained as a logarithm
            steps = tfp.math.fill_triangular_inverse(np.tril(steps)).numpy()
        return [(self.W, steps)]

    def start_from(self, data: Statistics, scale: Array) -> None:
        self.start_together([self], data, scale)

    @classmethod
    def start_together(cls, members: Sequence["ICM"], data: Statistics, scale: Array) -> None:  # type: ignore[override]
        stock.start_base_kernels([icm.kernel for icm in members], data, 1.0)
        ranks = [icm.rank or 0 for icm in members]
        if sum(ranks):
            loadings = data.mixed_loadings(sum(ranks)) * np.sqrt(np.count_nonzero(ranks))
        for icm, end in zip(members, np.cumsum(ranks), strict=True):
            if icm.rank is None:
                shrunk = 0.9 * data.correlation + 0.1 * np.eye(icm.num_outputs)
                assign_start(icm.W, scale[:, None] * np.linalg.cholesky(shrunk))
            elif icm.kappa is not None and len(members) == 1:
                start_low_rank(icm, data.loadings(icm.rank), scale)
            else:
                start_low_rank(icm, loadings[:, end - icm.rank : end], scale)

    def frequency_limits(self, x: Array) -> Limits:
        return stock.frequency_limits(self.kernel, x)

    def shrinkable_parts(self, x: Array) -> Shrinkable:
        return stock.shrinkable_parts(self.kernel, x)

    def describe(self, input_dim: int) -> Iterator[Component]:
        outputs, variances = np.arange(self.num_outputs), self._output_variances().numpy()
        for part in stock.describe(self.kernel, input_dim):
            yield part._replace(outputs=outputs, variance=variances * part.variance)

    def fast_forms(self) -> Sequence[Form]:
        found: list[Form] = []
        if stock.is_pointwise(self.kernel):
            found.append(Separable(lambda: self.B, self.kernel))
            found.append(Pointwise(stock.is_stationary(self.kernel)))
        elif stock.is_shift_invariant(self.kernel):
            found.append(ShiftInvariant())
        terms = [stock.forms(term, Packets) for term in summands(self.kernel)]
        if all(terms) and all(map(has_default_dims, summands(self.kernel))):
            found += [
                Packets(p.envelopes, partial(self._table, p), shared=p.shared)
                for own in terms
                for p in own
            ]
        return found

    def _table(self, packets: Packets, input_dim: int) -> PacketTable:
        table, B = packets.table(input_dim), self.B[..., None]
        quadrature = None if table.quadrature is None else B * table.quadrature
        return table._replace(in_phase=B * table.in_phase, quadrature=quadrature)

    def latent_functions(self) -> Latents:
        """Return the columns of W: output p holds `W[p, r]` times latent r."""
        if self.rank is None:
            raise ValueError(
                "With rank=None there are as many latents as outputs, and they are arbitrary; an "
                "integer rank has fewer"
            )

        def cross(z: tf.Tensor, x: tf.Tensor, index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            weights = tf.gather(tf.transpose(self.W), index, axis=1)
            return tf.expand_dims(self.kernel(z, x), 0), weights[:, None, :]

        return Latents(
            self.rank,
            lambda z, z2: self.kernel(z, z2)[None],
            lambda z: self.kernel(z, full_cov=False)[None],
            cross,
        )

    def private_covariance(self) -> Covariance | None:
        return None if self.kappa is None else self._private_covariance

    def _private_covariance(
        self, x: tf.Tensor, index: tf.Tensor, x2: tf.Tensor | None, index2: tf.Tensor | None
    ) -> tf.Tensor:
        same_output = tf.equal(index[:, None], index if index2 is None else index2)
        kappa = tf.gather(self.kappa, index)[:, None]
        return tf.cast(same_output, x.dtype) * kappa * self.kernel(x, x2)


def _cholesky_parameter(value: Values, size: int) -> gpflow.Parameter:
    factor = as_shaped(value, "W", (size, size))
    if np.triu(factor, 1).any() or np.any(np.diag(factor) <= 0):
        raise ValueError(
            "With rank=None, W must be lower triangular with a positive diagonal. "
            "Pass W=np.linalg.cholesky(B), or an integer rank."
        )
    if isinstance(value, gpflow.Parameter):
        return value
    transform = tfp.bijectors.FillScaleTriL(diag_bijector=tfp.bijectors.Exp(), diag_shift=None)
    return gpflow.Parameter(factor, transform=transform, name="W")


def as_kernel_list(kernels: Iterable[gpflow.kernels.Kernel]) -> list[gpflow.kernels.Kernel]:
    """Return a non-empty list of single-output kernels."""
    if not isinstance(kernels, Iterable):
        raise TypeError(f"kernels must be a list of GPflow kernels, but got {kernels!r}.")
    listed = [check_base_kernel(kernel, f"kernels[{q}]") for q, kernel in enumerate(kernels)]
    if not listed:
        raise ValueError("kernels is empty. Pass at least one GPflow kernel.")
    return listed


class LMC(Sum):
    """A sum of ICMs, `Σ_q B_q[i, j] · k_q(x, x')`; `self.kernels[q]` is the ICM of latent q.

    :param kernels: one single-output GPflow kernel per latent.
    :param rank: as in `ICM`, for every `B_q`.
    :param diagonal: as in `ICM`.

    >>> lmc = LMC(3, [gpflow.kernels.Matern12(), gpflow.kernels.Matern52()], rank=1)
    >>> lmc.kernels[1].W.shape
    TensorShape([3, 1])
    """

    def __init__(
        self,
        num_outputs: int,
        kernels: Iterable[gpflow.kernels.Kernel],
        *,
        rank: int | None = None,
        diagonal: bool = True,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        bases = as_kernel_list(kernels)
        P = as_count(num_outputs, "num_outputs")
        weights = default_weights((P, len(bases), as_count(rank or 1, "rank")))
        parts = [
            ICM(
                P,
                base,
                rank=rank,
                diagonal=diagonal,
                W=np.diag(weights[:, q, 0]) if rank is None else weights[:, q],
                active_dims=active_dims,
            )
            for q, base in enumerate(bases)
        ]
        super().__init__(parts, name=name)


class SLFM(LMC):
    """An LMC of rank one with no diagonal: each output is a weighted sum of the latents.

    Teh, Seeger and Jordan 2005, Semiparametric Latent Factor Models.
    """

    def __init__(
        self,
        num_outputs: int,
        kernels: Iterable[gpflow.kernels.Kernel],
        *,
        active_dims: ActiveDims = None,
        name: str | None = None,
    ) -> None:
        super().__init__(
            num_outputs, kernels, rank=1, diagonal=False, active_dims=active_dims, name=name
        )
