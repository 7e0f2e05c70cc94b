"""Vecchia's approximation in blocks: values in a coarse-to-fine order, each given earlier ones.

Guinness 2018, Permutation and Grouping Methods for Sharpening Gaussian Process Approximations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._types import Array
from ...numerics.grid import distinct_inputs

_CHUNK_ENTRIES = 2**21
_MAX_RARE_OUTPUTS = 16
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill a circle evenly, in step with no lattice


class Block(NamedTuple):
    """Positions of values whose density is taken together, given their neighbours'."""

    neighbours: Array
    own: Array


def coarse_to_fine(x: Array, rng: np.random.Generator | None) -> Array:
    """Return an order of values in which every beginning is spread evenly over the inputs.

    Values at one input stay together. The inputs are taken from a k-d tree's order at ever
    smaller strides, which is nearly the max-min order at a small part of its cost.
    """
    sites, place = distinct_inputs(x)
    along = np.argsort(KDTree(sites, leafsize=1).indices)
    along = (along + (len(sites) // 3 if rng is None else rng.integers(len(sites)))) % len(sites)
    rank = np.zeros(len(sites), np.int64)
    for bit in range(len(sites).bit_length()):
        rank = 2 * rank + (along >> bit & 1)
    return np.argsort(rank[place], kind="stable")


def compact_parts(x: Array, size: int) -> list[Array]:
    """Split the positions of `x [N, D]` into even, compact parts of at most `size`."""
    count = 1 << (-(-len(x) // size) - 1).bit_length()
    order = KDTree(x, leafsize=max(size // 4, 1)).indices
    return [part for part in np.array_split(order, count) if len(part)]


def vecchia_blocks(
    x: Array,
    output: Array,
    size: int,
    num_neighbors: int,
    rng: np.random.Generator | None,
    keep: Callable[[int], int] | None = None,
) -> list[Block]:
    """Return blocks of `size` values whose conditional densities multiply to a joint density.

    :param x: inputs `[N, D]` in the metric that decides who is near.
    :param keep: given the number of blocks at one level of detail, how many of them to keep.
        They are spread evenly, so that no part of a map is left to chance, and as many
        more are kept of those that hold a rare output.
    """
    order, stop = coarse_to_fine(x, rng), min(size + num_neighbors, len(x))
    is_rare = np.isin(output, rare_outputs(output))
    blocks = [Block(order[:0], order[:stop])]
    while stop < len(x):
        start, stop = stop, min(stop + (size << (stop // size).bit_length() - 1), len(x))
        parts = compact_parts(x[order[start:stop]], size)
        order[start:stop] = order[start:stop][np.concatenate(parts)]
        edges = start + np.cumsum([0, *map(len, parts)])
        chosen = np.arange(len(parts))
        if keep is not None and keep(len(parts)) < len(parts):
            spread = np.arange(keep(len(parts))) * _GOLDEN % 1
            with_rare = np.flatnonzero(
                np.add.reduceat(is_rare[order[start:stop]], edges[:-1] - start)
            )
            sets = [own for own in (chosen, with_rare) if len(own)]
            chosen = np.unique([own[(spread * len(own)).astype(int)] for own in sets])
        first, last, seen = edges[chosen], edges[chosen + 1], order[:stop]
        found = _nearest_earlier(x[seen], output[seen], first, last, num_neighbors)
        blocks += [Block(seen[n], seen[a:b]) for n, a, b in zip(found, first, last, strict=True)]
    return blocks


def rare_outputs(output: Array) -> Array:
    """Return the outputs with so few values that the nearest of all might hold none of theirs."""
    counts = np.bincount(output)
    rare = np.flatnonzero((counts > 0) & (counts < counts.max() / 3))
    return rare[np.argsort(counts[rare], kind="stable")][:_MAX_RARE_OUTPUTS]


def _nearest_earlier(x: Array, output: Array, first: Array, last: Array, count: int) -> list[Array]:
    """Return for each run of values the `count` before it that are nearest to any of its own."""
    size, rare = int((last - first).max()), rare_outputs(output)
    members = x[np.minimum(first[:, None] + np.arange(size), last[:, None] - 1)]
    centres, reach = members.mean(axis=1), min(3 * count + size, len(x))
    nearest = KDTree(x).query(centres, reach)[1].reshape(len(first), reach)
    reserved = [nearest[:, :0]]
    for p in rare:
        own = np.flatnonzero(output == p)
        share = min(max(count // (3 * len(rare)), 1), len(own))
        reserved.append(own[KDTree(x[own]).query(centres, share)[1].reshape(len(first), share)])
    found, step = [], max(_CHUNK_ENTRIES // (reach * size), 1)
    for at in range(0, len(first), step):
        part = slice(at, at + step)
        near, inner = x[nearest[part]] - centres[part, None], members[part] - centres[part, None]
        apart = np.sum(inner**2, axis=2)[:, None] - 2 * near @ inner.swapaxes(1, 2)
        distance = apart.min(axis=2) + np.sum(near**2, axis=2)
        ranked = np.take_along_axis(nearest[part], np.argsort(distance, 1, kind="stable"), 1)
        ranked = np.hstack([*(places[part] for places in reserved), ranked])
        for row, limit in zip(ranked, first[part], strict=True):
            row = row[row < limit]
            if len(rare):
                row = row[np.sort(np.unique(row, return_index=True)[1])]
            found.append(row[:count])
    return found
