"""Covariances of inducing variables: in independent groups, and as GPflow's `Kuu` and `Kuf`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import tensorflow as tf
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Kernel

from .._parameters import Values
from ..stacking import as_rows
from .checks import check_latent_count, check_width
from .latents import private_covariance, shared_latents
from .points import InducingVariable, LatentInducingPoints, OutputInducingPoints


class Group(NamedTuple):
    """L independent sets of M inducing variables; G is L, or 1 if the sets share a prior."""

    num_sets: int
    prior: tf.Tensor  # [G, M, M]
    cross: Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor | None]]  # X -> [G, M, N], [L, 1, N]


def independent_groups(points: InducingVariable, kernel: Kernel) -> list[Group]:
    """Return the diagonal blocks of Kuu, in order, each with its part of Kuf."""
    if not isinstance(points, LatentInducingPoints):
        return [_on_rows(kernel, points)]
    check_latent_count(points, kernel)
    z = tf.convert_to_tensor(points.Z)
    groups = [
        Group(latents.own.number, latents.covariance(z), partial(latents.cross, z))
        for latents in shared_latents(kernel)
    ]
    if points.private_points is not None:
        groups.append(_on_rows(partial(private_covariance, kernel), points.private_points))
    return groups


def _on_rows(covariance: Callable[..., tf.Tensor], points: OutputInducingPoints) -> Group:
    Z = tf.convert_to_tensor(points.Z)
    return Group(1, covariance(Z)[None], lambda X: (tf.expand_dims(covariance(Z, X), 0), None))


def block_diagonal(batches: list[tf.Tensor]) -> tf.Tensor:
    """Return the matrix whose diagonal blocks are the members of these batches `[L, M, M]`."""
    blocks = [block for batch in batches for block in tf.unstack(batch)]
    operators = [tf.linalg.LinearOperatorFullMatrix(block) for block in blocks]
    return tf.linalg.LinearOperatorBlockDiag(operators).to_dense()


def per_set(group: Group, matrices: tf.Tensor) -> tf.Tensor:
    """Repeat matrices `[G, M, M]` so that each of a group's sets has its own."""
    return tf.tile(matrices, [group.num_sets // matrices.shape[0], 1, 1])


def stacked_sets(parts: list[tuple[tf.Tensor, tf.Tensor | None]]) -> tf.Tensor:
    """Turn each group's `[G, M, N]` and weights `[L, 1, N]` into one row per inducing variable."""
    sets = [values if weights is None else values * weights for values, weights in parts]
    rows = [tf.reshape(s, [s.shape[0] * s.shape[1], tf.shape(s)[2]]) for s in sets]
    return tf.concat(rows, axis=0)


# OutputInducingPoints is a GPflow InducingPoints, whose registrations serve it as they are.
# These take any Kernel, since dispatch sees the outermost one only, and that may be a Sum.
def _latent_kuu(points: LatentInducingPoints, kernel: Kernel, *, jitter: float = 0.0) -> tf.Tensor:
    check_width(points, kernel)
    matrix = block_diagonal([per_set(g, g.prior) for g in independent_groups(points, kernel)])
    return tf.linalg.set_diag(matrix, tf.linalg.diag_part(matrix) + jitter)


def _latent_kuf(points: LatentInducingPoints, kernel: Kernel, Xnew: Values) -> tf.Tensor:
    X = as_rows(Xnew, None)
    check_width(points, kernel, X.shape[-1])
    rows = X if X.shape.rank == 2 else tf.reshape(X, [-1, points.shape[1]])
    cross = stacked_sets([group.cross(rows) for group in independent_groups(points, kernel)])
    return tf.reshape(cross, tf.concat([[points.num_inducing], tf.shape(X)[:-1]], axis=0))


Kuu.add((LatentInducingPoints, Kernel), _latent_kuu)
Kuf.add((LatentInducingPoints, Kernel, object), _latent_kuf)
