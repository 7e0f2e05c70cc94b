"""Evaluates a batch of bumps between rows, and carries gradients back to the bumps."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._types import Array
from .batch_points import Bumps

_BUMPS_OF_BLOCK = {(0, 0): slice(0, 2), (1, 1): slice(2, 4)}
_CROSS_BUMP = slice(4, 5)
# Subnormal numbers, from the far tail of a bump, would slow LAPACK many times over.
_LEAST_EXPONENT = -60.0


def row_slices(inputs: Sequence[Array]) -> list[slice]:
    """Return where the rows `[B, n, D]` of each output lie once they are concatenated."""
    ends = list(itertools.accumulate((x.shape[1] for x in inputs), initial=0))
    return [slice(*pair) for pair in itertools.pairwise(ends)]


class BatchCovariance:
    """The `matrix [B, N, N2]` between two sets of rows, each one array `[B, n, D]` per output.

    :param lower: whether to leave the block above the diagonal zero.
    """

    def __init__(
        self, bumps: Bumps, left: Sequence[Array], right: Sequence[Array], lower: bool = False
    ) -> None:
        rows, columns = row_slices(left), row_slices(right)
        size, _, input_dim = left[0].shape
        self.matrix = np.zeros((size, rows[-1].stop, columns[-1].stop))
        self._bumps, self._blocks = bumps, []
        for i, j in itertools.product(range(len(left)), repeat=2):
            block = (slice(None), rows[i], columns[j])
            if (lower and j > i) or not self.matrix[block].size:
                continue
            own = _BUMPS_OF_BLOCK.get((i, j), _CROSS_BUMP)
            lags = left[i].transpose(0, 2, 1)[..., None] - right[j].transpose(0, 2, 1)[:, :, None]
            squares = np.square(lags, out=lags).reshape(size, input_dim, -1)
            decay = -bumps.precision[:, own]
            shapes = decay * squares if input_dim == 1 else decay @ squares
            np.exp(np.maximum(shapes, _LEAST_EXPONENT, out=shapes), out=shapes)
            values = np.einsum("bt,bte->be", bumps.amplitude[:, own], shapes)
            self.matrix[block] = values.reshape(size, *lags.shape[2:])
            self._blocks.append((block, own, squares, shapes))

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        """Return the gradient of `Σ weights · matrix` by the amplitudes and by the precisions."""
        bumps = self._bumps
        by_amplitude, by_precision = np.zeros_like(bumps.amplitude), np.zeros_like(bumps.precision)
        for block, own, squares, shapes in self._blocks:
            flat = weights[block].reshape(len(weights), 1, -1)
            by_amplitude[:, own] += (shapes @ flat.transpose(0, 2, 1))[..., 0]
            by_precision[:, own] -= shapes @ (squares * flat).transpose(0, 2, 1)
        return by_amplitude, by_precision * bumps.amplitude[..., None]
