import gpflow
import numpy as np
import pytest
import tensorflow_probability as tfp
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from support import ALL_KERNELS, KERNELS, random_data, sizes

IN_TIME = [(name, 1) for name in ("mosm", "matern", "sm-lmc", "force")]


def packet(rng, frequency):
    omega, phase = rng.normal(2 * np.pi * frequency, 1, 300), rng.uniform(0, 2 * np.pi, 300)
    return lambda x: np.cos(np.outer(x, omega) + phase).sum(axis=1) / np.sqrt(150)


def started(kernel, data, seed=0):
    mogp.initialize(kernel, data, seed=seed)
    return kernel


def awkward_data(rng, D):
    """Repeated times, a constant column, and outputs that are constant, single and absent."""
    x = np.column_stack([rng.integers(6, size=30), np.full((30, D - 1), 2.0)])
    index = np.repeat([0, 1, 2], [20, 9, 1])
    return np.column_stack([x, index]), np.where(index == 0, rng.standard_normal(30), 3.0)[:, None]


@pytest.mark.filterwarnings("ignore:Output .* has no observations")
@pytest.mark.parametrize("name", [*KERNELS, "force"])
def test_awkward_data_give_a_finite_start_of_their_own_size(name, rng):
    for D, rows in [(1, slice(None)), (3, slice(None)), (2, slice(1))]:
        X, Y = awkward_data(rng, sizes(name, 4, D)[1])
        model = started(mogp.models.MOGPR((X[rows], 1e4 * Y[rows]), ALL_KERNELS[name](4, D)), None)
        assert all(np.isfinite(variable).all() for variable in model.trainable_variables)
        variance = model.kernel(X[rows], full_cov=False) + model.row_noise()
        share = variance / np.square(1e4 * Y[rows, 0]).mean()
        assert np.all((share > 0.1) & (share < 10))


@pytest.mark.parametrize(("name", "D"), [*((name, 2) for name in KERNELS), *IN_TIME])
def test_the_start_follows_the_units(name, D, rng):
    X, Y = random_data(rng, 60, D=D)
    per_output = np.array([1e-4, 1.0, 1e5])[X[:, -1].astype(int), None]
    X2 = X * ([1e6] * D + [1])
    plain, scaled = ALL_KERNELS[name](3, D), ALL_KERNELS[name](3, D)
    if name == "mixture":  # it keeps the frequencies that it is given
        scaled.frequencies.assign(plain.frequencies / 1e6)
    plain, scaled = started(plain, (X, Y)), started(scaled, (X2, Y * per_output))
    assert_allclose(scaled(X2) / (per_output * per_output.T), plain(X), atol=1e-6)


def test_the_seed_decides(rng):
    data = random_data(rng, 40)
    first, again, other = (
        started(mk.MOSM(3, 2, 2), data, seed).weights.numpy() for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("kind", [mk.MOSM, mk.CSM, mk.MultiOutputMatern])
def test_frequencies_are_found_below_nyquist_and_matched_across_outputs(kind, rng):
    x = np.arange(120.0)
    waves = np.sin(2 * np.pi * np.outer(x, [0.07, 0.41]))
    table = waves @ [[2.0, 1.0], [1.0, -2.0]] + 0.1 * rng.standard_normal((120, 2))
    kernel = started(kind(2, 2, 1), mogp.stack(x, table))
    frequencies = kernel.frequencies.numpy().reshape(-1, 2)
    assert_allclose(np.sort(frequencies), [[0.07, 0.41]] * len(frequencies), atol=0.005)
    assert np.ptp(frequencies, axis=0).max() == 0
    assert_allclose(np.sign(np.real(kernel.cross_spectrum([0.07, 0.41])[:, 0, 1])), [1, -1])


def test_a_plane_wave_is_found(rng):
    x = rng.uniform(0, 10, (300, 2))
    wave = np.sin(2 * np.pi * x @ [0.3, -0.5])
    found = started(mk.CSM(2, 1, 2), mogp.stack(x, np.column_stack([wave, -wave]))).frequencies[0]
    assert_allclose(found * np.sign(found[0]), [0.3, -0.5], atol=0.04)


@pytest.mark.parametrize("lag", [-4.0, 2.5])
def test_a_lag_is_found_on_samples_that_share_no_input(lag, rng):
    signal, x = packet(rng, 0.2), {p: rng.uniform(0, 50, 150) for p in (0, 1)}
    y = {p: signal(x[p] - p * lag) + 0.05 * rng.standard_normal(150) for p in x}
    model = started(mogp.models.MOGPR(mogp.stack(x, y), mk.MOSM(2, 1, 1)), None)
    assert_allclose(np.diff(model.kernel.delays.numpy().ravel()), lag, atol=0.7)
    mogp.train(model)
    assert_allclose(np.diff(model.kernel.delays.numpy().ravel()), lag, rtol=0.05)


def test_an_output_that_ends_early_starts_in_step(rng):
    x = {p: rng.uniform(0, end, 200) for p, end in enumerate([5.0, 2.5])}
    y = {p: x[p] + np.sin(2 * np.pi * x[p]) + 0.05 * rng.standard_normal(200) for p in x}
    kernel = started(mk.MOSM(2, 2, 1), mogp.stack(x, y))
    assert_allclose(kernel.delays.numpy(), 0, atol=0.15)
    assert_allclose(kernel.phases.numpy(), 0, atol=0.6)


@pytest.mark.parametrize("name", ["icm", "icm-low-rank", "lmc", "slfm", "convolution"])
def test_correlations_are_taken_from_the_data(name, rng):
    signal, x = packet(rng, 0.0), {p: rng.uniform(0, 40, 200) for p in range(3)}
    y = {p: gain * signal(x[p]) for p, gain in enumerate([1.0, -3.0, 0.5])}
    covariance = started(KERNELS[name](3, 1), mogp.stack(x, y)).output_covariance().numpy()
    deviation = np.sqrt(covariance.diagonal())
    assert_allclose(covariance[0] / deviation / deviation[0], [1, -1, 1], atol=0.3)
    assert_allclose(deviation, [values.std() for values in y.values()], rtol=0.2)


@pytest.mark.parametrize("base", [None, gpflow.kernels.Matern32])
def test_a_penalised_pair_starts_linked_in_the_units_of_the_data(base, rng):
    x = rng.uniform(0, 40, 200)
    data = mogp.stack(1e4 * x, packet(rng, 0.0)(x)[:, None] * [300.0, -300.0])
    pair = mogp.models.PenalizedPairGPR(data, base and base(), penalty=mogp.penalties.Lasso(1.0))
    near, far = started(pair, None).kernel.cross_covariance([1e3, 1e5]).numpy() / data[1].var()
    assert_allclose(near, [[1, -0.9], [-0.9, 1]], atol=0.1)
    assert_allclose(far, 0, atol=0.01)


def test_latents_differ_in_scale_and_in_weights(rng):
    first, second = started(KERNELS["slfm"](3, 2), random_data(rng, 60)).kernels
    assert np.all(first.kernel.lengthscales.numpy() > 1.5 * second.kernel.lengthscales.numpy())
    assert np.linalg.matrix_rank(np.hstack([first.W.numpy(), second.W.numpy()]), tol=0.01) == 2


def test_a_period_is_found(rng):
    x = rng.uniform(0, 60, 150)
    table = np.sin(2 * np.pi * x[:, None] / 7 + [0, 1])
    kernel = started(mk.ICM(2, gpflow.kernels.Periodic(gpflow.kernels.RBF())), mogp.stack(x, table))
    assert_allclose(kernel.kernel.period, 7, rtol=0.03)


@pytest.mark.parametrize(("given", "wanted"), [(7.05, 7.05), (14.0, 14.0), (3.1, 7.0)])
def test_a_given_period_is_kept_unless_the_data_object(given, wanted, rng):
    x = rng.uniform(0, 40, 150)
    table = np.sin(2 * np.pi * x[:, None] / 7 + [0, 1]) + 0.3 * rng.standard_normal((150, 2))
    periodic = gpflow.kernels.Periodic(gpflow.kernels.RBF(), period=given)
    started(mk.ICM(2, periodic), mogp.stack(x, table))
    assert_allclose(periodic.period, wanted, rtol=1e-9 if given == wanted else 0.03)


@pytest.mark.parametrize("offset", [1e-9, 1e-4])
def test_near_repeats_set_no_frequency(offset):
    x = np.linspace(0, 12, 15)
    x = np.r_[x, x + offset]
    X, Y = mogp.stack(x, np.c_[np.sin(x), 2 * np.sin(x)])
    kernel = started(mk.CSM(2, 1, 1), (X, Y))
    assert_allclose(kernel.frequencies, 1 / (2 * np.pi), rtol=0.1)
    assert_allclose(kernel.frequency_limits(X[:, :1])[0][1], 0.5 * 14 / 12)


def test_a_model_gets_its_noise_and_mean_and_keeps_what_is_fixed(rng):
    X, Y = random_data(rng, 60)
    kernel = mk.MOSM(3, 1, 2, frequencies=0.123, lengthscales=50.0)
    gpflow.set_trainable(kernel.frequencies, False)
    kernel.lengthscales.prior = tfp.distributions.Uniform(np.float64(40), 60)
    Y = 1000 * X[:, -1:] + 0.01 * Y
    model = started(mogp.models.MOGPR((X, Y), kernel, mean_function=mogp.OutputConstant(3)), None)
    assert_allclose(model.mean_function.c, [0, 1000, 2000], atol=0.02)
    assert np.all(model.noise_variance.numpy() < 1e-4)
    assert_allclose(kernel.frequencies, 0.123)
    assert_allclose(kernel.lengthscales, 50.0)


def test_a_kernel_needs_data():
    with pytest.raises(ValueError, match="holds no data"):
        mogp.initialize(mk.MOSM(2, 1, 1))
