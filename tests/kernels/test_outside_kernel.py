"""A kernel and a solver written outside the package get all that its own do."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.kernels import stock, traits
from gpflow_mogp.solvers import choice, dense
from gpflow_mogp.training.coordinates import Coordinates
from gpflow_mogp.training.shrinkage import choose_shrinkage
from support import random_data, stock_twin, value_and_gradient


class Bare(mk.StackedKernel):
    """One damped wave that each output sees with its own gain; it gives the formula alone."""

    def __init__(self, num_outputs):
        super().__init__(num_outputs, input_dim=1)
        self.gains = gpflow.Parameter(np.linspace(1, 2, num_outputs))
        self.frequency = gpflow.Parameter([0.3])
        self.reach = gpflow.Parameter(1.5, transform=gpflow.utilities.positive())

    def covariance(self, x, index, x2, index2):
        x2, index2 = (x, index) if x2 is None else (x2, index2)
        t = x - tf.linalg.matrix_transpose(x2)
        gains = tf.gather(self.gains, index)[..., None] * tf.gather(self.gains, index2)
        return gains * tf.exp(-0.5 * (t / self.reach) ** 2) * tf.cos(2 * np.pi * self.frequency * t)

    def variance(self, x, index):
        return tf.gather(self.gains, index) ** 2


class Told(Bare):
    def start_from(self, data, scale):
        peak = data.peaks(1)
        traits.assign_start(self.gains, scale * np.sign(data.correlation[0]))
        traits.assign_start(self.frequency, peak.frequencies[0])
        traits.assign_start(self.reach, peak.lengthscales[0, 0])

    def frequency_limits(self, x):
        return [(self.frequency, np.array([0.4]))]

    def components(self):
        ones = tf.ones([self.num_outputs, 1, 1], tf.float64)
        weights = tf.reshape(self.gains, [-1, 1, 1])
        return traits.Components(weights, ones * self.reach**2, ones * self.frequency, 0 * ones)

    def shrinkable_parts(self, x):
        return [(self, x)]

    def describe(self, input_dim):
        for part in super().describe(input_dim):
            yield part._replace(frequency=self.frequency.numpy())

    def fast_forms(self):
        def table(input_dim):
            amplitude = tf.tensordot(self.gains, self.gains, 0)[..., None]
            frequency = tf.convert_to_tensor(self.frequency)
            return traits.PacketTable(amplitude, 0.5 / self.reach**2, frequency=frequency)

        return [traits.Packets(["gaussian"], table)]


def test_it_is_started_from_the_data(rng):
    x = np.arange(100.0)
    table = np.sin(0.2 * np.pi * x)[:, None] * [20, -3] + 0.1 * rng.standard_normal((100, 2))
    kernel = Told(2)
    mogp.initialize(kernel, mogp.stack(x, table), seed=0)
    assert_allclose(kernel.frequency, 0.1, rtol=0.05)
    assert_allclose(kernel.gains, table.std(axis=0) * [1, -1], rtol=0.1)


def test_its_frequency_is_limited(rng):
    data = random_data(rng, D=1)
    model = mogp.models.MOGPR(data, Told(3) + mk.ICM(3, gpflow.kernels.Matern32()))
    coordinates, frequency = Coordinates(model, data), model.kernel.kernels[0].frequency
    assert_allclose(coordinates.bounds[coordinates.mask([frequency])], [[-0.7, 0.1]])


def test_it_is_shrunk(rng):
    data = random_data(rng, D=1)
    squared = (2 * np.pi * 0.3 * 1.5) ** 2
    cost = choose_shrinkage(True, mogp.models.MOGPR(data, Told(3)), data)
    assert_allclose(cost(), 8 * squared / (squared + 0.7**2))


def test_it_is_described_inside_a_sum():
    own, bare = stock.describe(Told(2) + Bare(2), width=2)
    assert (own.name, own.frequency, bare.name) == ("Told", 0.3, "Bare")
    assert_allclose([own.variance, bare.variance], [[1, 4], [1, 4]])


def test_its_fast_form_replaces_its_formula(rng, monkeypatch):
    model = mogp.models.MOGPR(random_data(rng, D=1), Told(3))
    wanted = value_and_gradient(stock_twin(model).training_loss, model.trainable_variables)
    monkeypatch.setattr(Bare, "covariance", None)
    found = value_and_gradient(model.training_loss, model.trainable_variables)
    assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-9)


def test_a_kernel_that_tells_nothing_still_trains(rng):
    model = mogp.models.MOGPR(random_data(rng, D=1), Bare(3))
    mogp.initialize(model, seed=0)
    before = model.training_loss()
    mogp.train(model, max_iter=10)
    assert model.training_loss() < before - 1
    assert_allclose(model.training_loss(), stock_twin(model).training_loss())


def test_a_solver_is_chosen_by_what_it_says_of_itself(rng, monkeypatch):
    class Small(dense.DenseSolver):
        name = "small"

        def __init__(self, problem):
            super().__init__(problem)
            self.flops *= len(problem.X) / 20

        @classmethod
        def obstacle(cls, problem):
            return "it has too few rows" if len(problem.X) < 10 else None

    monkeypatch.setattr(choice, "SOLVERS", [*choice.SOLVERS, Small])
    models = [mogp.models.MOGPR(random_data(rng, N, D=1), Bare(3)) for N in (5, 15, 25)]
    assert [model.solver_name for model in models] == ["dense", "small", "dense"]
    with pytest.raises(ValueError, match="Small solver does not apply: it has too few rows"):
        mogp.models.MOGPR(models[0].data, Bare(3), solver="small")
