"""The solver for sums of Matérn kernels on one input, in time that is linear in the rows."""

from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._tracing import stop_recording
from .._types import Array
from ..engines.statespace.chain import CALL_FLOPS, ORDERS, Cells, Chain, sweep_flops
from ..engines.statespace.posterior import Smoother
from ..engines.statespace.sweep import MAX_KEPT, Sweep
from ..kernels.stock import forms, input_columns
from ..kernels.structure import has_default_dims, require_outputs, summands
from ..kernels.traits import Packets, PerOutput
from ..numerics.family import SAME_INPUT, Family, Values
from ..numerics.grid import by_label
from .bridge import closed_form, to_float64
from .exact import ExactSolver, Problem
from .statespace_conditional import StateSpaceConditional, System

_TENSORS = 4  # per term: in phase, quadrature, precisions and frequencies


class _Term(NamedTuple):
    """Packets whose table's rows stand for these outputs."""

    packets: Packets
    outputs: Array

    def tensors(self) -> list[tf.Tensor]:
        table, (P, Q) = self.packets.table(1), (len(self.outputs), len(self.packets.envelopes))
        zero, in_phase = (
            tf.zeros([Q], table.in_phase.dtype),
            tf.broadcast_to(table.in_phase, [P, P, Q]),
        )
        return [
            in_phase,
            tf.zeros_like(in_phase) if table.quadrature is None else table.quadrature,
            tf.reshape(table.precision, [Q]),
            zero if table.frequency is None else tf.reshape(table.frequency, [Q]),
        ]


def _terms(kernel: Kernel, width: int) -> list[_Term] | None:
    """Return the kernel's terms, or None unless all are Markov and read the first column alone."""
    found, everyone = [], np.arange(require_outputs(kernel))
    for term in summands(kernel):
        parts = [(term, everyone)]
        if per_output := forms(term, PerOutput):
            members = enumerate(per_output[0].kernels)
            parts = [(part, everyone[p : p + 1]) for p, own in members for part in summands(own)]
        for part, outputs in parts:
            packets = forms(part, Packets)
            markov = all(own.shared and set(own.envelopes) <= set(ORDERS) for own in packets)
            if not (packets and markov and (part is term or has_default_dims(part))):
                return None
            found += [_Term(own, outputs) for own in packets]
        if input_columns(term, width).tolist() != [0]:
            return None
    return found


class _Linked(NamedTuple):
    """Outputs that are independent of all others."""

    outputs: Array
    rows: Array
    """Of the data, in order of time."""
    time: Array
    output: Array
    terms: list[tuple[int, tuple[str, ...], Array, Array]]
    """Each term's number and envelopes, its table's rows that belong here, and their places."""

    def family(self, arrays: list[Array]) -> tuple[Family, Array]:
        """Return the covariance under the terms' tensors, and the support of its shapes."""
        kinds = tuple(kind for _, own, _, _ in self.terms for kind in own)
        matrices = np.zeros((len(kinds), len(self.outputs), len(self.outputs)), complex)
        scales, support, q = np.zeros((2, len(kinds), 1)), np.zeros(matrices.shape[:2], bool), 0
        for number, own, rows, places in self.terms:
            real, imaginary, precision, frequency = arrays[_TENSORS * number :][:_TENSORS]
            shapes, table = slice(q, q := q + len(own)), np.ix_(rows, rows)
            matrices[shapes, places[:, None], places] = np.moveaxis(
                real[table] + 1j * imaginary[table], -1, 0
            )
            scales[:, shapes, 0], support[shapes, places] = (precision**-0.5, frequency), True
        if not np.isfinite(matrices.sum() + scales.sum()):
            raise np.linalg.LinAlgError("The kernel's parameters are not finite.")
        return Family(kinds, scales[0], scales[1], matrices), support


class _Factorization:
    def __init__(self, systems: list[_Linked], arrays: list[Array]) -> None:
        self._arrays, self._sweeps = arrays, []
        for system in (system for system in systems if len(system.rows)):
            (family, support), (residual, noise) = system.family(arrays[2:]), arrays[:2]
            time = system.time - system.time[len(system.time) // 2]
            cells = Cells.of(time, system.output, residual[system.rows, None], noise[system.rows])
            self._sweeps.append(
                (system, family, Sweep(Chain.of(family, support), cells, None, True))
            )
        self.log_density = -sum(sweep.loss for _, _, sweep in self._sweeps)

    def gradients(self) -> list[Array]:
        found = list(map(np.zeros_like, self._arrays))
        for system, family, sweep in self._sweeps:
            gradient, solved, precisions = sweep.gradient(len(family.kinds))
            weights = solved[:, 0]
            found[0][system.rows], found[1][system.rows] = -weights, (weights**2 - precisions) / 2
            by_matrices, q = (gradient.matrices[1] - gradient.matrices[0]) / 2, 0
            by_precision = gradient.log_lengthscales * family.lengthscales[:, 0] ** 2 / 2
            for number, own, rows, places in system.terms:
                real, imaginary, precision, frequency = found[2 + _TENSORS * number :][:_TENSORS]
                shapes, table = slice(q, q := q + len(own)), np.ix_(rows, rows)
                part = np.moveaxis(by_matrices[shapes, places[:, None], places], 0, -1)
                real[table], imaginary[table] = part.real, part.imag
                precision += by_precision[shapes]
                frequency -= gradient.frequencies[shapes]
        return found


class StateSpaceSolver(ExactSolver):
    """A Kalman filter and smoother, with gradients by every parameter in closed form."""

    name = "statespace"
    least_flops = CALL_FLOPS

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._terms = _terms(problem.kernel, problem.X.shape[1]) or []
        self._systems = self._split(np.asarray(problem.X, np.float64))
        self.flops = self.floats = 0.0
        phased = [_phased(term.packets) for term in self._terms]
        for system in self._systems:
            size = len(system.rows)
            states = sum(
                len(places) * float(np.dot([ORDERS[kind] for kind in own], 1 + phased[number]))
                for number, own, _, places in system.terms
            )
            # The gradient by lengthscales costs half as much again.
            self.flops += 1.5 * sweep_flops(states, len(np.unique(system.time)), size)
            self.floats += 12 * size + min(size * states**2, MAX_KEPT + 2 * size**0.5 * states**2)

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        if reason := super().obstacle(problem):
            return reason
        if problem.X.shape[1] != 2:
            return f"it takes one input, but X has {problem.X.shape[1] - 1}"
        if (terms := _terms(problem.kernel, 2)) is None:
            return (
                "the kernel is not a sum of ICM, LMC, SLFM, Independent and ShapeMixture over "
                "Matern12, Matern32 and Matern52"
            )
        if any(_blurs_inputs(term.packets, problem.X[:, 0]) for term in terms):
            return "a white shape takes runs of distinct inputs for one; shorten its lengthscale"
        return None

    def _split(self, X: Array) -> list[_Linked]:
        width, pieces = require_outputs(self.problem.kernel), []
        for number, (packets, outputs) in enumerate(self._terms):
            groups = np.zeros(len(outputs), int) if packets.groups is None else packets.groups
            pieces += [(number, rows, outputs[rows]) for _, rows in by_label(groups)]
        ends = np.hstack([[own, np.roll(own, 1)] for _, _, own in pieces])
        label = connected_components(coo_array((np.ones(ends.shape[1]), ends), (width, width)))[1]
        order, systems = np.argsort(X[:, 0], kind="stable"), []
        rows_of = dict(by_label(label[X[order, 1].astype(int)]))
        for number, outputs in by_label(label):
            rows = order[rows_of.get(number, order[:0])]
            systems.append(
                _Linked(outputs, rows, X[rows, 0], np.searchsorted(outputs, X[rows, 1]), [])
            )
        for number, rows, own in pieces:
            system, envelopes = systems[label[own[0]]], tuple(self._terms[number].packets.envelopes)
            system.terms.append((number, envelopes, rows, np.searchsorted(system.outputs, own)))
        return systems

    def _tensors(self) -> list[tf.Tensor]:
        return [tensor for term in self._terms for tensor in term.tensors()]

    def log_density(self, residual: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return closed_form(
            partial(_Factorization, self._systems), [residual, noise, *self._tensors()]
        )

    def conditional(self, residual: tf.Tensor, noise: tf.Tensor) -> StateSpaceConditional:
        y, variances, *arrays = to_float64([residual, noise, *self._tensors()])
        systems = []
        for system in self._systems:
            (family, support), rows = system.family(arrays), system.rows
            values = Values(system.time[:, None], system.output, y[rows], variances[rows])
            systems.append(System(system.outputs, rows, Smoother(family, values, support)))
        return StateSpaceConditional(self.problem, residual, noise, systems)


def _present(packets: Packets, name: str) -> Array:
    """Return a field `[Q]` of the table as it is now, also while tracing."""
    with tf.init_scope(), stop_recording():
        field = getattr(packets.scales() if packets.scales else packets.table(1), name)
    return np.zeros(len(packets.envelopes)) if field is None else np.ravel(field)


def _phased(packets: Packets) -> Array:
    return np.asarray(_present(packets, "frequency") != 0)


def _blurs_inputs(packets: Packets, times: Array) -> bool:
    """Whether a white shape links a run of inputs but not its ends, which is no Markov chain."""
    white = np.array(packets.envelopes) == "white"
    reaches = SAME_INPUT * _present(packets, "precision")[white] ** -0.5 if white.any() else []
    for reach in reaches:
        distinct = np.unique(times)
        opens = np.r_[True, np.diff(distinct) >= reach]
        if np.any(distinct - distinct[opens][np.cumsum(opens) - 1] >= reach):
            return True
    return False
