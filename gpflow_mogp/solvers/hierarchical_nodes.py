"""The few rows, or nodes, at which the shared part of a `Hierarchical` kernel is read."""

from typing import NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from scipy import sparse

from .._types import Array
from ..kernels.hierarchical import Hierarchical
from ..kernels.stock import forms, input_columns
from ..kernels.structure import active_columns, has_default_dims, leaves, summands
from ..kernels.traits import Separable
from ..numerics.grid import distinct_inputs


class Nodes(NamedTuple):
    """The rows at which each set of the shared kernel's terms is read, and Φ `[N, M]`."""

    rows: list[Array]
    design: sparse.csr_array


def _is_linear(term: Kernel) -> bool:
    inner = [form.kernel for form in forms(term, Separable)]
    return bool(inner and type(inner[0]) is gpflow.kernels.Linear and has_default_dims(inner[0]))


def _term_sets(kernel: Hierarchical) -> list[list[Kernel]]:
    """Return each linear term alone, since its nodes are its weights, and all others together."""
    terms = [] if kernel.shared is None else summands(kernel.shared)
    sets = [[term for term in terms if not _is_linear(term)]]
    return [own for own in sets + [[term] for term in terms if _is_linear(term)] if own]


def nodes_of(kernel: Hierarchical, rows: Array) -> Nodes:
    read = [
        (np.asarray(at), np.asarray(weight)) for at, weight in kernel.on_knots(tf.constant(rows))
    ]
    count, width = rows.shape
    found, designs = [], [sparse.csr_array((count, 0))]
    for terms in _term_sets(kernel):
        if _is_linear(terms[0]):
            columns = input_columns(terms[0], width)
            at = np.repeat(np.eye(width, dtype=rows.dtype)[columns], count, axis=0)
            at[:, -1] = np.tile(rows[:, -1], len(columns))
            weights = np.sum([own[:, columns].T * weight for own, weight in read], axis=0).ravel()
        else:
            parts = [
                part
                for term in terms
                for part in (leaves(term) if has_default_dims(term) else [term])
            ]
            used = np.isin(range(width), np.concatenate([active_columns(p, width) for p in parts]))
            at, weights = (np.concatenate(own) for own in zip(*read, strict=True))
            at = at * used
        kept = np.flatnonzero(weights)
        nodes, node = distinct_inputs(at[kept])
        found.append(nodes)
        designs.append(sparse.csr_array((weights[kept], (kept % count, node)), (count, len(nodes))))
    return Nodes(found, sparse.hstack(designs, format="csr"))


def shared_cross(kernel: Hierarchical, nodes: list[Array], rows: tf.Tensor) -> tf.Tensor:
    """Return the covariance `[M, m]` of the nodes with the shared function at some rows."""
    parts = [
        tf.add_n([term(own, at) * weight for term in terms for at, weight in kernel.on_knots(rows)])
        for terms, own in zip(_term_sets(kernel), nodes, strict=True)
    ]
    return tf.concat([tf.zeros([0, tf.shape(rows)[0]], rows.dtype), *parts], axis=0)


def prior_of(kernel: Hierarchical, nodes: list[Array], dtype: tf.DType) -> tf.Tensor:
    """Return the covariance `[M, M]` of the nodes."""
    size, start = sum(map(len, nodes)), 0
    found = tf.zeros([size, size], dtype)
    for terms, own in zip(_term_sets(kernel), nodes, strict=True):
        found += tf.pad(
            tf.add_n([term(own) for term in terms]), [[start, size - start - len(own)]] * 2
        )
        start += len(own)
    return found


def dense_rows(nodes: tf.Tensor, weights: tf.Tensor, size: int) -> tf.Tensor:
    """Return the rows `[..., M]` of Φ, given the nodes and weights `[..., W]` of each."""
    leading = tf.shape(nodes)[:-1]
    count, flat = tf.reduce_prod(leading), tf.reshape(nodes, [-1, nodes.shape[-1]])
    places = flat + (size + 1) * tf.range(count)[:, None]
    found = tf.math.unsorted_segment_sum(
        tf.reshape(weights, tf.shape(flat)), places, count * (size + 1)
    )
    return tf.reshape(found, tf.concat([leading, [size + 1]], 0))[..., :size]
