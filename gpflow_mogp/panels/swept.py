"""A long unit, by the filter and the smoother. It answers as a batch of one in `dense` does."""

import numpy as np

from .._types import Array
from ..engines.statespace.chain import Cells, Chain
from ..engines.statespace.sweep import State, Sweep
from ..numerics.family import Family
from .model import Readings
from .population import NUM_PROBES, SLIGHT_DOUBT, Belief, Evidence

_ENTRIES = 2**22  # of the columns that go through the filter together


class SweptUnit:
    """The cells `[1, n]` of one unit, in order of time."""

    def __init__(self, family: Family, known: Readings) -> None:
        self._family, self._chain = family, Chain.of(family)
        self._known = Readings(*(array[0] for array in known))

    def _cells(self, columns: Array) -> Cells:
        return Cells.of(self._known.time, self._known.output, columns, self._known.noise)

    def _gathered(self, cells: Readings, to: Evidence, head: State | None) -> Sweep:
        """Add what cells after a state say of their nodes, and return the last part's pass."""
        design, step = cells.design(len(to.pull)), _ENTRIES // len(to.pull) + 1
        for part in (slice(at, at + step) for at in range(0, len(cells.y), step)):
            time, output, y, noise = cells.take(part)[:4]
            columns = np.column_stack([y, design[part].toarray()])
            sweep = Sweep(self._chain, Cells.of(time, output, columns, noise), head)
            head, products = sweep.heads[-1], sweep.whitened.T @ sweep.whitened
            to.add(Evidence(products[1:, 1:], products[0, 1:], sweep.loss))
        return sweep

    def prepared(self) -> "SweptUnit":
        """Do as `DenseUnits.prepared`."""
        known = self._known
        nodes, local = np.unique(known.nodes, return_inverse=True)
        self._evidence = Evidence.none(len(nodes)), nodes
        self._gathered(
            known._replace(nodes=local.reshape(known.nodes.shape)), self._evidence[0], None
        )
        return self

    def add_evidence(self, to: Evidence) -> None:
        """Add what this unit says of the shared part."""
        to.add(*self._evidence)

    def _residuals(self, vectors: Array, first: bool = True) -> Array:
        found = -self._known.read(vectors)
        found[:, 0] += self._known.y * first
        return found

    def gradient(self, vectors: Array) -> tuple[Array, Array]:
        """Do as `DenseUnits.gradient`."""
        family, cells = self._family, self._cells(self._residuals(vectors))
        gradient, solved, precisions = Sweep(self._chain, cells).gradient(len(family.kinds))
        by_cell = precisions, np.sum(solved**2, axis=1)
        noise = [np.bincount(cells.output, own, family.num_outputs) for own in by_cell]
        return gradient.matrices, np.array(noise)

    def innovations(self, mean: Array) -> Array:
        """Do as `DenseUnits.innovations`."""
        return Sweep(self._chain, self._cells(self._residuals(mean[:, None]))).whitened.T

    def _smoothed(self, asked: Readings, vectors: Array, first: bool) -> tuple[Array, Array]:
        """Return `means [m, R]`, and the variances if the shared part were known."""
        known, asked = self._known, Readings(*(array[0] for array in asked))
        order = np.argsort(np.r_[known.time, asked.time], kind="stable")
        at = np.argsort(order)[len(known.y) :]
        y = np.r_[self._residuals(vectors, first), np.zeros((len(at), vectors.shape[1]))]
        parts = np.r_[known.time, asked.time], np.r_[known.output, asked.output], y
        noise = np.r_[known.noise, np.full(len(at), np.inf)]
        cells = Cells.of(*(part[order] for part in (*parts, noise)))
        _, means, variances = Sweep(self._chain, cells).smooth()
        return asked.read(vectors) - means[at], variances[at, 0]

    def _chunks(self, asked: Readings, vectors: Array) -> list[Array]:
        step = max(_ENTRIES // (len(self._known.y) + asked.y.size), len(self._chain.gain))
        return np.split(vectors, range(step, vectors.shape[1], step), axis=1)

    def means(self, asked: Readings, vectors: Array) -> Array:
        """Do as `DenseUnits.means`."""
        chunks = enumerate(self._chunks(asked, vectors))
        return np.hstack([self._smoothed(asked, own, not k)[0] for k, own in chunks])[None]

    def moments(self, asked: Readings, shared: Belief) -> Array:
        """Do as `DenseUnits.moments`."""
        means, variances = self._smoothed(asked, shared.mean[:, None], True)

        def doubt(root: Array) -> Array:
            parts = (self._smoothed(asked, own, False)[0] for own in self._chunks(asked, root))
            return np.asarray(sum(np.sum(own**2, axis=1) for own in parts))

        found = doubt(shared.probes)
        if len(shared.mean) > NUM_PROBES and np.any(found > SLIGHT_DOUBT * variances):
            found = doubt(shared.root)
        return np.array([means.T, (variances + found)[None]])
