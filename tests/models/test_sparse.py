import copy
import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32, SquaredExponential

import gpflow_mogp as mogp
from gpflow_mogp import kernels as mk
from gpflow_mogp.inducing import LatentInducingPoints, OutputInducingPoints
from gpflow_mogp.models import MOGPR, SparseMOGPR
from gpflow_mogp.solvers.sparse import row_blocks
from sparse_support import assert_predicts, dense_reference, kernel_and_points
from support import KERNELS, grid_data, make_kernel, random_data, random_rows, value_and_gradient

VARIANTS = {
    "dtc": {"approximation": "dtc"},
    "fitc": {"approximation": "fitc"},
    "vfe": {"approximation": "vfe"},
    "pitc": {},
    "pitc-inputs": {"blocks": "inputs"},
    "pic": {"local_prediction": True},
}
each_variant = pytest.mark.parametrize("variant", VARIANTS)


def noise_and_mean(num_rows):
    rng = np.random.default_rng(1)
    return {
        "noise_variance": [0.05, 0.2, 0.1],
        "known_variance": rng.uniform(0, 0.1, num_rows),
        "noise_factors": rng.uniform(0.5, 2, num_rows),
        "mean_function": mogp.OutputConstant(3, [0.3, -0.2, 0.1]),
    }


def make_model(rng, name, variant, data=None):
    data = grid_data(rng) if data is None else data
    kernel, points = kernel_and_points(name, rng, private=variant == "vfe")
    return SparseMOGPR(data, kernel, points, **VARIANTS[variant], **noise_and_mean(len(data[1])))


def assert_matches_dense(model, Xnew):
    objective, mean, covariance = dense_reference(model, Xnew)
    assert float(model.log_marginal_likelihood()) == pytest.approx(objective, rel=1e-7)
    assert_predicts(model, Xnew, mean, covariance)


@each_variant
@pytest.mark.parametrize("name", ["mosm", "latent"])
def test_equals_the_dense_formula(rng, name, variant):
    assert_matches_dense(make_model(rng, name, variant), random_rows(rng, 13))


@pytest.mark.parametrize("name", sorted(set(KERNELS) - {"mosm"}))
def test_blocks_work_with_every_kernel(rng, name):
    assert_matches_dense(make_model(rng, name, "pic"), random_rows(rng, 8))


def test_unequal_blocks_in_several_batches(rng, monkeypatch):
    monkeypatch.setattr(row_blocks, "_CHEAP_PADDING", 0)
    index = rng.permutation(np.repeat([0, 1, 2, 3], [20, 1, 17, 4]))
    assert len(row_blocks.batch_blocks(index)) == 3
    data = np.c_[rng.uniform(-2, 2, 42), index], rng.standard_normal((42, 1))
    kernel, points = make_kernel("convolution", 5, 1), LatentInducingPoints([-1.0, 0.2, 1.5], 2)
    with pytest.warns(UserWarning, match="Output 4 has no observations"):
        model = SparseMOGPR(data, kernel, points, local_prediction=True)
    Xnew = np.c_[rng.uniform(-2, 2, 30), rng.choice([0, 3, 4], 30, p=[0.1, 0.8, 0.1])]
    assert_matches_dense(model, Xnew)
    traced = tf.function(model.predict_f, input_signature=[tf.TensorSpec([None, 2], tf.float64)])
    np.testing.assert_allclose(traced(Xnew), model.predict_f(Xnew), atol=1e-12)
    assert model.predict_f(Xnew[:0])[0].shape == (0, 1)


@each_variant
def test_points_at_the_data_give_the_exact_model(rng, variant):
    data, kernel, Xnew = grid_data(rng), make_kernel("sum"), random_rows(rng, 6)
    options = noise_and_mean(len(data[0]))
    exact = MOGPR(data, kernel, **options)
    model = SparseMOGPR(data, kernel, data[0], **VARIANTS[variant], **options)
    variables = exact.kernel.trainable_variables
    found, expected = (value_and_gradient(m.training_loss, variables) for m in (model, exact))
    assert found[0] == pytest.approx(expected[0], abs=1e-6)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-5)
    np.testing.assert_allclose(model.predict_y(Xnew), exact.predict_y(Xnew), atol=1e-6)


@pytest.mark.parametrize("name", ["csm", "matern", "white", "latent"])
def test_vfe_rises_with_more_points_but_never_past_the_exact_likelihood(rng, name):
    data, (kernel, points) = random_data(rng), kernel_and_points(name, rng, private=True)
    more = np.vstack([points.Z, (data[0][:, :-1] if name == "latent" else data[0])[:15]])
    if name == "latent":
        more = LatentInducingPoints(more, 4, private_points=points.private_points)
    bounds = [SparseMOGPR(data, kernel, Z, approximation="vfe") for Z in (points, more)]
    values = [float(m.log_marginal_likelihood()) for m in (*bounds, MOGPR(data, kernel))]
    assert values[0] < values[1] < values[2]


@each_variant
def test_variance_returns_to_the_prior_far_away(rng, variant):
    model, far = make_model(rng, "convolution", variant), mogp.at_output([[90.0, -70.0]], 1)
    assert_predicts(model, far, -0.2, model.kernel(far).numpy())


def test_traced_gradient_matches_finite_differences(rng):
    model = make_model(rng, "latent", "pitc")
    variables, loss = model.trainable_variables, model.training_loss_closure()
    _, gradient = value_and_gradient(loss, variables)
    direction, scipy = 1e-6 * rng.standard_normal(len(gradient)), gpflow.optimizers.Scipy
    start, values = scipy.pack_tensors(variables), []
    for sign in (1, -1):
        scipy.assign_tensors(variables, scipy.unpack_tensors(variables, start + sign * direction))
        values.append(float(loss()))
    assert (values[0] - values[1]) / 2 == pytest.approx(gradient @ direction, rel=1e-5)


def test_local_prediction_brings_the_private_part_to_the_mean():
    x = np.linspace(0, 6, 60)
    table = np.sin(x)[:, None] + 0.5 * np.c_[np.sin(7 * x), np.cos(9 * x)]
    shared = mk.ICM(2, SquaredExponential(lengthscales=2), rank=1, diagonal=False)
    kernel = shared + mk.Independent(2, [SquaredExponential(0.2, 0.2)] * 2)
    X, Y = mogp.stack(x, table)
    points = LatentInducingPoints(x[::8])
    model = SparseMOGPR((X[::2], Y[::2]), kernel, points, noise_variance=1e-3)
    assert np.std(model.predict_f(X[1::2])[0] - Y[1::2]) > 0.3
    model.local_prediction = True
    assert np.std(model.predict_f(X[1::2])[0] - Y[1::2]) < 0.05


def test_graph_does_not_grow_with_the_outputs_and_has_nothing_square(rng):
    def operations(P):
        index = np.repeat(np.arange(P), 2 + np.arange(P) % 5)
        data = np.c_[rng.random(len(index)), index], rng.random((len(index), 1))
        kernel = mk.Convolution(P, 1, 1) + mk.ICM(P, Matern32(), rank=1)
        model = SparseMOGPR(data, kernel, LatentInducingPoints([0.2, 0.8], 2))
        return tf.function(model.training_loss).get_concrete_function().graph.get_operations()

    few, many = operations(300), operations(700)
    assert len(many) == len(few)
    sizes = [t.shape.num_elements() for op in many for t in op.outputs]
    assert max(filter(None, sizes)) < 700**2 / 10


@pytest.mark.parametrize("variant", ["vfe", "pic"])
def test_units_do_not_matter(rng, variant):
    (X, Y), Z, Xnew = random_data(rng, D=1), random_rows(rng, 9, D=1), random_rows(rng, 5, D=1)

    def fit(stretch, offset, scale):
        kernel = mk.Convolution(
            3,
            1,
            1,
            weights=scale[:, None],
            smoothing_lengthscales=stretch * np.reshape([0.2, 0.3, 0.5], (3, 1, 1)),
            latent_lengthscales=0.5 * stretch,
        )
        x, z, new = (rows * [stretch, 1] + [offset, 0] for rows in (X, Z, Xnew))
        per_row, per_new = (scale[rows[:, -1:].astype(int)] for rows in (X, Xnew))
        noise = 0.1 * scale**2
        model = SparseMOGPR((x, Y * per_row), kernel, z, noise_variance=noise, **VARIANTS[variant])
        mean, variance = model.predict_f(new)
        objective = model.log_marginal_likelihood() + np.log(per_row).sum()
        return np.r_[objective, np.ravel(mean / per_new), np.ravel(variance / per_new**2)]

    rescaled = fit(3600.0, 1.7e9, np.array([1e-7, 1.0, 1e6]))
    np.testing.assert_allclose(rescaled, fit(1.0, 0.0, np.ones(3)), atol=1e-6)


@pytest.mark.parametrize("variant", ["fitc", "vfe", "pitc"])
def test_repeated_points_and_more_points_than_data_change_nothing(rng, variant):
    data, kernel, Z = random_data(rng, N=6), make_kernel("slfm"), rng.uniform(-2, 2, (8, 2))
    once, thrice = (
        SparseMOGPR(data, kernel, LatentInducingPoints(z, 2), **VARIANTS[variant])
        for z in (Z, np.tile(Z, (3, 1)))
    )
    found, expected = (
        value_and_gradient(m.training_loss, kernel.trainable_variables) for m in (thrice, once)
    )
    assert found[0] == pytest.approx(expected[0], abs=1e-7)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-4)


def test_set_data_finds_the_new_blocks(rng):
    model = make_model(rng, "convolution", "pic")
    model.set_data(random_data(rng, N=31))
    assert_matches_dense(model, random_rows(rng, 4))
    with pytest.raises(ValueError, match=r"must have shape \[M, 2\]"):
        model.set_data(random_data(rng, D=1))
    assert len(model.data[0]) == 31


def test_a_changed_index_in_variable_data_is_noticed(rng):
    X, Y = random_data(rng)
    model = make_model(rng, "convolution", "pitc", data=(tf.Variable(X), Y))
    assert np.isfinite(model.training_loss())
    model.data[0].assign(X[::-1])
    with pytest.raises(tf.errors.InvalidArgumentError, match="Call set_data"):
        model.training_loss()


def test_posterior_and_copies_keep_their_predictions(rng):
    model, Xnew = make_model(rng, "convolution", "pic"), random_rows(rng, 5)
    expected, posterior = model.predict_y(Xnew), model.posterior()
    copies = [posterior, copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    model.kernel.weights.assign(2 * model.kernel.weights)
    for other in copies:
        np.testing.assert_allclose(other.predict_y(Xnew), expected, atol=1e-12)
    np.testing.assert_allclose(posterior.fused_predict_f(Xnew), model.predict_f(Xnew))
    posterior.update_cache()
    found, expected = (m.predict_y(Xnew, full_cov=True)[1] for m in (posterior, model))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_training_moves_the_locations_but_not_the_index(rng):
    data, Z = random_data(rng, N=40, D=1), random_rows(rng, 6, D=1)
    model = SparseMOGPR(data, mk.Convolution(3, 1, 1), gpflow.inducing_variables.InducingPoints(Z))
    before = float(model.training_loss())
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 15}
    )
    moved = model.inducing_variable.Z.numpy() - Z
    assert model.training_loss() < before - 10
    assert moved[:, 0].all()
    assert not moved[:, 1].any()


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.zeros((4, 3)), {"approximation": "pic"}, "must be one of"),
        (np.zeros((4, 3)), {"approximation": "vfe", "blocks": "inputs"}, "has no blocks"),
        (np.zeros((4, 3)), {"approximation": "dtc", "local_prediction": True}, "needs approx"),
        (np.zeros((4, 3)), {"blocks": "inputs", "local_prediction": True}, "blocks='outputs'"),
        (np.full((4, 2), 0.5), {}, "pass mogp.inducing.LatentInducingPoints"),
        (np.full((4, 3), 3.0), {}, "whole numbers from 0 to 2"),
        (OutputInducingPoints(np.zeros((4, 2))), {}, r"\[M, 3\], the inputs and then"),
        (LatentInducingPoints(np.zeros((4, 3)), 2), {}, r"\[M, 2\], the inputs with no"),
        (LatentInducingPoints(np.zeros((4, 2))), {}, "Pass num_latents=2"),
    ],
)
def test_bad_arguments_are_explained(rng, points, options, message):
    with pytest.raises(ValueError, match=message):
        SparseMOGPR(random_data(rng), mk.Convolution(3, 2, 2), points, **options)


def test_vfe_warns_of_private_parts_without_points(rng):
    with pytest.warns(UserWarning, match="shrink them to zero"):
        SparseMOGPR(random_data(rng), *kernel_and_points("latent", rng), approximation="vfe")


def test_blocks_too_large_for_memory_are_refused():
    data = mogp.stack(np.arange(400_000.0), np.zeros(400_000))
    with pytest.raises(mogp.ProblemTooLargeError, match="approximation='fitc'"):
        SparseMOGPR(data, mk.Convolution(1, 1, 1), LatentInducingPoints([0.0]))
