import gpflow
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpflow_mogp as mogp
from gpflow_mogp.mean_functions import baseline_of


def test_the_arrays_of_the_fit_agree_with_the_mean_function(rng):
    steps = mogp.OutputSteps(2, [0, 1, 1], [-3.0, 2.0, 40.0], [5.0, 2.0, 41.0], [1.0, -2.0, 4.0])
    profiles = mogp.DailyProfiles(
        rng.normal(size=(3, 2, 6, 2)),
        day=2.5,
        monday=0.7,
        kinds=[0, 0, 1, 0, 0, 1, 1],
        holidays=[[-3, 1], [5, 0], [14, 1]],
        knots=[-10.0, 5.0, 30.0],
        changes=[8.0],
        shifts=[0.0, 1 / 24],
    )
    x, output = rng.uniform(-30, 60, (500, 1)), rng.integers(2, size=500)
    rows, mean = np.column_stack([x, output]), mogp.OutputBaseline(2, [3.0, 7.0], steps, profiles)
    model = mogp.models.MOGPR((rows, x), mogp.kernels.MOSM(2, 1, 1), mean_function=mean)
    expected = np.array([3.0, 7.0])[output] + baseline_of(model)(x, output)
    assert_allclose(mean(rows)[:, 0], expected, atol=1e-10)
    assert_allclose(mean(rows.reshape(5, 100, 2)), expected.reshape(5, 100, 1), atol=1e-10)


def test_a_stock_model_trains_them_to_least_squares(rng):
    x = np.arange(48.0)
    design = np.column_stack([x >= 20, np.eye(4)[np.arange(48) % 4]]).astype(float)
    y = design @ [5.0, 1.0, -1.0, 2.0, 0.0] + 0.1 * rng.standard_normal(48)
    steps, profiles = (
        mogp.OutputSteps(1, [0], [19.5]),
        mogp.DailyProfiles(np.zeros((1, 1, 4, 1)), 4),
    )
    model = gpflow.models.GPR(mogp.stack(x, y[:, None]), gpflow.kernels.White(), steps + profiles)
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    found = np.r_[steps.sizes.numpy(), profiles.table.numpy().ravel()]
    assert_allclose(found, np.linalg.lstsq(design, y, rcond=None)[0], atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mogp.OutputSteps(2, [2], [0.0]), "outputs must be whole numbers from 0 to 1"),
        (lambda: mogp.OutputSteps(2, [0], [1.0], [0.0]), "Swap starts and ends"),
        (lambda: mogp.DailyProfiles(np.zeros((24, 2))), r"\[knots, kinds, slots, outputs\]"),
        (lambda: mogp.DailyProfiles(np.zeros((2, 1, 24, 2))), "knots must rise"),
        (lambda: mogp.DailyProfiles(np.zeros((1, 1, 24, 2)), kinds=1), "kinds must be whole"),
        (lambda: mogp.DailyProfiles(np.zeros((1, 2, 4, 1)), holidays=[3, 9]), "must be pairs"),
        (lambda: mogp.DailyProfiles(np.zeros((1, 1, 4, 1)), holidays=[[3, 1]]), "of holidays"),
        (lambda: mogp.OutputBaseline(3, steps=mogp.OutputSteps(2, [0], [0.0])), "has 2 outputs"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
