"""Starting values of multi-output kernels."""

import gpflow
import numpy as np
from gpflow.kernels import Kernel

from .._types import Array
from ..kernels import CSM, ICM, MOSM, Convolution, Independent, MultiOutputMatern, StackedKernel
from ..kernels.structure import active_columns, count_outputs, summands
from ..pairwise.kernels import ConvolutionPair, SeparablePair
from .alignment import align_outputs
from .assign import assign_start
from .base_kernels import start_base_kernels
from .periodogram import Peaks, find_peaks
from .statistics import DataSummary


def start_kernel(kernel: Kernel, summary: DataSummary, variance: Array) -> None:
    """Start a kernel on stacked rows so that it gives the outputs this `variance [P]`."""
    terms = summands(kernel)
    scale = np.sqrt(variance / len(terms))
    # ICMs on the same inputs start together, so that their scales and columns differ.
    icms: dict[tuple[int, ...], list[ICM]] = {}
    for term in terms:
        if isinstance(term, ICM):
            icms.setdefault(tuple(_input_columns(term, summary)), []).append(term)
        else:
            _start_term(term, summary, scale)
    for columns, members in icms.items():
        _start_icms(members, summary.restricted(np.array(columns)), scale)


def _input_columns(kernel: Kernel, summary: DataSummary) -> Array:
    return active_columns(kernel, summary.input_dim + 1)[:-1]


def _start_term(kernel: Kernel, summary: DataSummary, scale: Array) -> None:
    if isinstance(kernel, gpflow.kernels.Product):
        factors = sorted(kernel.kernels, key=lambda factor: count_outputs(factor) is None)
        for position, factor in enumerate(factors):
            start_kernel(factor, summary, np.ones_like(scale) if position else scale**2)
    elif isinstance(kernel, gpflow.kernels.Coregion):
        _start_low_rank(kernel, summary.loadings(kernel.rank), scale)
    elif isinstance(kernel, Independent):
        for p, member in enumerate(kernel.kernels):
            own = summary.restricted(_input_columns(kernel, summary), output=p)
            start_base_kernels([member], own, scale[p] ** 2)
    elif isinstance(kernel, Convolution):
        _start_convolution(kernel, summary.restricted(_input_columns(kernel, summary)), scale)
    elif isinstance(kernel, MOSM | CSM | MultiOutputMatern):
        _start_spectral(kernel, summary.restricted(_input_columns(kernel, summary)), scale)
    elif isinstance(kernel, ConvolutionPair | SeparablePair):
        _start_pair(kernel, summary.restricted(_input_columns(kernel, summary)), scale)
    elif not isinstance(kernel, StackedKernel):
        # A stock kernel here counts its columns among the stacked ones, index included.
        rows = np.column_stack([summary.x, summary.index])
        stacked = DataSummary(
            rows, summary.y, summary.index, summary.num_outputs, summary.rng, summary.fine
        )
        start_base_kernels([kernel], stacked, float(np.min(scale) ** 2))


def _start_icms(icms: list[ICM], summary: DataSummary, scale: Array) -> None:
    start_base_kernels([icm.kernel for icm in icms], summary, 1.0)
    ranks = [icm.rank or 0 for icm in icms]
    if sum(ranks):
        loadings = summary.mixed_loadings(sum(ranks)) * np.sqrt(np.count_nonzero(ranks))
    for icm, end in zip(icms, np.cumsum(ranks), strict=True):
        if icm.rank is None:
            shrunk = 0.9 * summary.correlation + 0.1 * np.eye(icm.num_outputs)
            assign_start(icm.W, scale[:, None] * np.linalg.cholesky(shrunk))
        elif icm.kappa is not None and len(icms) == 1:
            _start_low_rank(icm, summary.loadings(icm.rank), scale)
        else:
            _start_low_rank(icm, loadings[:, end - icm.rank : end], scale)


def _start_low_rank(kernel: ICM | gpflow.kernels.Coregion, loadings: Array, scale: Array) -> None:
    if kernel.kappa is not None:
        loadings = 0.9 * loadings
        assign_start(kernel.kappa, scale**2 * np.maximum(1 - np.sum(loadings**2, axis=1), 0.1))
    assign_start(kernel.W, scale[:, None] * loadings)


def _start_convolution(kernel: Convolution, summary: DataSummary, scale: Array) -> None:
    if kernel.connections.all():
        weights = summary.mixed_loadings(kernel.num_latents)
        lengthscales = summary.lengthscales(kernel.num_latents)
    else:
        # Each latent takes its signs from the correlations with the first output it reaches.
        related = summary.correlation[:, np.argmax(kernel.connections, axis=0)]
        weights = np.copysign(0.3 + np.abs(related), related)
        reached = np.linalg.norm(weights * kernel.connections, axis=1, keepdims=True)
        weights /= np.where(reached > 0, reached, 1.0)
        lengthscales = np.concatenate([summary.lengthscales(1) for _ in weights.T])
    assign_start(kernel.weights, scale[:, None] * weights)
    latent_share = 0.0 if kernel.latent_lengthscales is None else 0.5
    assign_start(kernel.latent_lengthscales, lengthscales * np.sqrt(latent_share))
    assign_start(kernel.smoothing_lengthscales, lengthscales * np.sqrt((1 - latent_share) / 2))


def _start_pair(
    kernel: ConvolutionPair | SeparablePair, summary: DataSummary, scale: Array
) -> None:
    # Zero is a local minimum of a penalised pair, so the link starts away from it.
    correlation = summary.correlation[0, 1]
    share = np.clip(abs(correlation), 0.1, 0.9)
    if isinstance(kernel, SeparablePair):
        start_base_kernels([kernel.kernel], summary, float(np.mean(scale**2)))
        assign_start(kernel.sharing, np.copysign(share, correlation))
        return
    assign_start(kernel.sharing, np.sqrt(share * np.mean(scale**2)))
    assign_start(kernel.angle, np.copysign(np.arctan2(scale[1], scale[0]), correlation))
    assign_start(kernel.private_weights, scale * np.sqrt(1 - share))
    for widths in (kernel.private_lengthscales, kernel.shared_lengthscales):
        assign_start(widths, summary.lengthscales(1) / np.sqrt(2))


def _start_spectral(
    kernel: MOSM | CSM | MultiOutputMatern, summary: DataSummary, scale: Array
) -> None:
    peaks = find_peaks(summary, kernel.num_components)
    delays, phases = align_outputs(summary, peaks, delayed=not isinstance(kernel, CSM))
    weights = scale[:, None] * _signed_weights(summary, peaks)
    assign_start(kernel.frequencies, peaks.frequencies)
    if isinstance(kernel, CSM):
        # Signals beyond the first start weak, and out of step with it.
        strength = np.append(1.0, np.full(kernel.rank - 1, 0.3))
        offsets = summary.rng.uniform(-np.pi, np.pi, (*phases.shape, kernel.rank))
        assign_start(kernel.weights, weights[..., None] * strength / np.linalg.norm(strength))
        assign_start(kernel.phases, phases[..., None] + offsets * (strength < 1))
        assign_start(kernel.lengthscales, peaks.lengthscales)
        return
    if not kernel.phases.trainable:  # then a sign is all that can stand for the phase
        weights *= np.where(np.cos(phases) < 0, -1, 1)
    assign_start(kernel.weights, weights)
    assign_start(kernel.phases, phases)
    assign_start(kernel.delays, delays)
    if isinstance(kernel, MOSM):
        assign_start(kernel.lengthscales, peaks.lengthscales)
    else:
        varying = (
            peaks.lengthscales[:, summary.spans] if summary.spans.any() else peaks.lengthscales
        )
        assign_start(kernel.lengthscales, np.sqrt(np.mean(varying**2, axis=1)))


def _signed_weights(summary: DataSummary, peaks: Peaks) -> Array:
    """A measured peak has its sign in its phase; broad ones take theirs from the correlations."""
    weights = np.sqrt(peaks.shares)
    broad = ~peaks.measured
    if broad.any():
        share = peaks.shares[:, broad].sum(axis=1, keepdims=True)
        weights[:, broad] = np.sqrt(share) * summary.mixed_loadings(int(broad.sum()))
    return np.asarray(weights)
