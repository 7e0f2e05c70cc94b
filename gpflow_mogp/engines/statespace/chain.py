"""A family on one input as a Markov chain, and the cells that observe it.

A Matérn of order d has `k(t) = h · exp(-x) · exp(x S) · g` at `x = rate · t`, where S shifts its d
states and h picks the first. A wave has two such chains, read through a cosine and a sine of the
time. The states are laid out as all first ones, then all second ones, then all third ones, with
the highest orders in front, so that a step in time is a few operations on long vectors.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...numerics.family import MATERNS, SAME_INPUT, Family

ORDERS = {"white": 1} | {kind: len(series) for kind, (_, series) in MATERNS.items()}
CALL_FLOPS = 2e7  # what a sweep costs in Python, however short
ROW_CELLS = 32  # larger rows gain no speed, and cost their cube


class Chain(NamedTuple):
    """J first states, each of one shape and output, among M states in all."""

    shape: Array  # [J]
    output: Array  # [J]
    partner: Array  # [J], the sine of a cosine and the reverse, or else the state itself
    levels: Array  # [3], the numbers of first, second and third states
    rate: Array  # [J]; for white noise, minus the distance at which it ends
    angular: Array  # [J], frequencies in radians
    gain: Array  # [M], g
    loadings: Array  # [2, P, J], the real and imaginary part of B between a state and an output
    members: Array  # [J], the first states by output
    starts: Array  # [P + 1], of each output's among those

    @classmethod
    def of(cls, family: Family, support: Array | None = None) -> "Chain":
        """Return the chain of a family, whose shapes reach the outputs in `support [Q, P]`."""
        kinds, matrices, P = family.kinds, family.matrices, family.num_outputs
        scales, frequencies = family.lengthscales[:, 0], family.frequencies[:, 0]
        orders = np.array([ORDERS[kind] for kind in kinds])
        by_order, turns = np.argsort(-orders, kind="stable"), has_phases(family)
        used = np.ones((len(kinds), 2, P), bool) if support is None else np.stack([support] * 2, 1)
        used[:, 1] &= turns[:, None]
        place, is_sine, output = np.nonzero(used[by_order])
        shape = by_order[place]
        rates, series = zip(*(MATERNS.get(kind, (0.0, (1.0,))) for kind in kinds), strict=True)
        gains = np.array([(*own, 0, 0)[:3] for own in series])[shape] * [1, 1, 2]
        levels = np.sum(orders[shape] > np.arange(3)[:, None], axis=1)
        loadings = matrices[shape, output].T
        return cls(
            shape,
            output,
            np.arange(len(shape)) + (1 - 2 * is_sine) * used[shape, 1].sum(axis=1),
            levels,
            np.where(rates, rates / scales, -SAME_INPUT * scales)[shape],
            2 * np.pi * frequencies[shape],
            np.concatenate([gains[:count, level] for level, count in enumerate(levels)]),
            np.array([loadings.real, loadings.imag], order="C"),
            np.argsort(output, kind="stable"),
            np.r_[0, np.cumsum(np.bincount(output, minlength=P))],
        )


def has_phases(family: Family) -> Array:
    """Return which shapes need a sine beside their cosine, if only for a gradient."""
    return np.asarray(family.oscillates | family.matrices.imag.any(axis=(1, 2)))


class Cells(NamedTuple):
    """Cells `[N]` in order of time. Infinite noise marks one that is asked for."""

    time: Array
    output: Array
    y: Array
    noise: Array
    opens: Array
    """Whether it starts a row: a run of cells at one time, which are taken together."""

    @classmethod
    def of(
        cls, time: Array, output: Array, y: Array, noise: Array, most: int = ROW_CELLS
    ) -> "Cells":
        """Return sorted cells, in rows of at most so many."""
        opens, asked, place = np.ones(len(time), bool), np.isinf(noise), np.arange(len(time))
        opens[1:] = (time[1:] != time[:-1]) | (asked[1:] != asked[:-1])
        if not opens.all():
            opens = (place - np.maximum.accumulate(place * opens)) % most == 0
        # Arrays that are strided or read-only would have the loops compiled again.
        return cls(*(np.require(a, None, ["C", "W"]) for a in (time, output, y, noise, opens)))

    def take(self, part: slice) -> "Cells":
        """Return a stretch of whole rows."""
        return Cells(*(array[part] for array in self))


def sweep_flops(num_states: float, num_rows: float, num_cells: float) -> float:
    """Return the cost of a loss and gradient, in operations at the speed of a large Cholesky."""
    return (
        CALL_FLOPS
        + num_rows * (16 * num_states**2 + 4000)
        + num_cells * (6 * num_states**2 + 500 * num_states)
    )
