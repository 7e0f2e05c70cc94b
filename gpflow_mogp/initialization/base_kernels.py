"""Starting values of single-output kernels."""

import gpflow
import numpy as np
from gpflow.kernels import Kernel

from .._types import Array
from ..kernels import SpectralMixture
from ..kernels.structure import active_columns, leaves, summands
from .assign import assign_start
from .periodogram import find_peaks
from .statistics import DataSummary


def start_base_kernels(kernels: list[Kernel], summary: DataSummary, variance: float) -> None:
    """Give each kernel this variance, and spread scales and spectral peaks over all of them."""
    parts = [part for kernel in kernels for part in leaves(kernel)]
    stationary = [part for part in parts if isinstance(part, gpflow.kernels.Stationary)]
    for part, lengthscales in zip(stationary, summary.lengthscales(len(stationary)), strict=True):
        own = lengthscales[active_columns(part, summary.input_dim)]
        shared = np.prod(part.lengthscales.shape) == 1
        assign_start(part.lengthscales, np.sqrt(np.mean(own**2)) if shared else own)
    _start_oscillations(parts, summary)
    for kernel in kernels:
        _start_variance(kernel, summary, variance)


def _start_oscillations(parts: list[Kernel], summary: DataSummary) -> None:
    by_columns: dict[tuple[int, ...], list[Kernel]] = {}
    for part in parts:
        if isinstance(part, SpectralMixture | gpflow.kernels.Periodic):
            by_columns.setdefault(tuple(active_columns(part, summary.input_dim)), []).append(part)
    for columns, members in by_columns.items():
        own = summary.restricted(np.array(columns))
        sizes = [getattr(member, "num_components", 1) for member in members]
        spare = 2 * any(isinstance(member, gpflow.kernels.Periodic) for member in members)
        peaks = find_peaks(own, sum(sizes) + spare)
        shares = peaks.shares.mean(axis=0)
        cycles = np.linalg.norm(peaks.frequencies * peaks.lengthscales, axis=1)
        free = list(np.argsort(-shares * (np.minimum(cycles, 1) if spare else 1), kind="stable"))
        for member, size in zip(members, sizes, strict=True):
            chosen, free = free[:size], free[size:]
            if isinstance(member, SpectralMixture):
                assign_start(member.frequencies, peaks.frequencies[chosen])
                assign_start(member.lengthscales, peaks.lengthscales[chosen])
                assign_start(member.weights, np.sqrt(shares[chosen]))
            else:
                periods = 1 / np.maximum(np.abs(peaks.frequencies[chosen[0]]), 0.5 / own.span)
                assign_start(member.period, periods if member.period.shape.rank else periods.min())


def _start_variance(kernel: Kernel, summary: DataSummary, variance: float) -> None:
    if isinstance(kernel, gpflow.kernels.Sum):
        terms = summands(kernel)
        shares = np.array([0.1 if isinstance(t, gpflow.kernels.White) else 1.0 for t in terms])
        for term, share in zip(terms, shares / shares.sum(), strict=True):
            _start_variance(term, summary, variance * share)
    elif isinstance(kernel, gpflow.kernels.Product):
        for position, factor in enumerate(kernel.kernels):
            _start_variance(factor, summary, 1.0 if position else variance)
    elif isinstance(kernel, SpectralMixture):
        weights: Array = kernel.weights.numpy()
        assign_start(kernel.weights, weights * np.sqrt(variance / np.sum(weights**2)))
    elif isinstance(kernel, gpflow.kernels.Linear):
        squares = np.mean(summary.x[:, active_columns(kernel, summary.input_dim)] ** 2, axis=0)
        squares = np.where(squares > 0, squares, 1.0)
        per_input = len(squares) * squares if kernel.variance.shape.rank else squares.sum()
        assign_start(kernel.variance, variance ** (1 / getattr(kernel, "degree", 1)) / per_input)
    else:
        assign_start(getattr(getattr(kernel, "base_kernel", kernel), "variance", None), variance)
