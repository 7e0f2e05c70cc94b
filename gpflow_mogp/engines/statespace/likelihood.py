"""The exact likelihood of a mixture on one input."""

import numpy as np

from ...mixture.model import MEAN_VARIANCE, Engine, Mixture, Statistics
from ...numerics.family import Values
from .chain import Cells, Chain
from .sweep import Sweep


class StateSpaceEngine(Engine):
    """One sweep per group. It gives no gradient by lengthscales, which on one input are fixed."""

    def __init__(self, mixture: Mixture, values: Values) -> None:
        self._cells = [
            Cells.of(x[:, 0], output, y[:, None], known)
            for x, output, y, known in mixture.split(values)
        ]

    def _sweep(self, mixture: Mixture, member: int) -> Sweep:
        cells = self._cells[member]
        noisy = cells._replace(noise=cells.noise + mixture.noise[member, cells.output])
        return Sweep(Chain.of(mixture.family(member)), noisy)

    def statistics(self, mixture: Mixture) -> Statistics:
        """Return the negative log likelihood and its gradient."""
        found, width = Statistics.zeros(mixture), mixture.noise.shape[1]
        for member, (cells, outputs) in enumerate(zip(self._cells, mixture.groups, strict=True)):
            sweep, size = self._sweep(mixture, member), len(outputs)
            gradient, solved, precisions = sweep.gradient(len(mixture.kinds))
            weights = solved[:, 0]
            sums = [np.bincount(cells.output, v, width) for v in (precisions, weights**2, weights)]
            found.loss[member], found.matrices[:, member, :, :size, :size] = (
                sweep.loss,
                gradient.matrices,
            )
            found.noise[:, member], found.means[member] = sums[:2], MEAN_VARIANCE * sums[2]
        return found

    def refresh(self, mixture: Mixture) -> bool:
        """Say that nothing is out of date."""
        return False
