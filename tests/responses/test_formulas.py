"""The parts of a response, each against a dense formula."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from driver_support import remembered, wander
from gpflow_mogp.numerics.family import Shape
from gpflow_mogp.responses import causes as chunked
from gpflow_mogp.responses import response as responses
from gpflow_mogp.responses.causes import Causes
from gpflow_mogp.responses.filters import Filters, memories_for
from gpflow_mogp.responses.fitting import acting_channels, fit_response
from gpflow_mogp.responses.relevance import Objective
from gpflow_mogp.responses.remainder import Growth, Remainder, fit_remainder
from gpflow_mogp.responses.response import Series

NO_WAVES = np.zeros(0)
SHAPES = [Shape("matern12", 9.0), Shape("matern32", 4.0), Shape("matern52", 20.0, 0.07)]
REMAINDER = Remainder.of(SHAPES, np.array([0.2, 0.1, 0.3, 0.05]))


def causes_of(values, periods=(24.0,)):
    times, width = np.arange(len(values), dtype=float), values.shape[1]
    filters = Filters(times, values, memories_for(1.0, len(times)), 1.0, values.mean(axis=0))
    drivers = list(np.arange(width)[:, None])
    return Causes(filters, drivers, np.array(periods), np.zeros(0, int), np.zeros((0, 0)))


def example(seed=0, rows=150):
    rng = np.random.default_rng(seed)
    values = np.column_stack([wander(rng, rows, 0.5), wander(rng, rows, 0.9)])
    y = 2 * remembered(values[:, 0], 6) + np.tanh(values[:, 1]) + 0.1 * wander(rng, rows, 0.7)
    seen = np.sort(rng.choice(rows, 2 * rows // 3, replace=False))
    return causes_of(values), Series(seen * 1.0, y[seen] - y.mean(), rng.random(len(seen)) / 100)


def dense(remainder, time, other=None):
    other = time if other is None else other
    zeros = [np.zeros(len(own), int) for own in (time, other)]
    return remainder.family.between(time[:, None], zeros[0], other[:, None], zeros[1])


def test_filters_are_integrals_over_held_readings():
    rng = np.random.default_rng(0)
    times, values = np.cumsum(rng.uniform(0.5, 2, 12)), rng.normal(size=(12, 1))
    filters = Filters(times, values, np.array([0.0, 3.0]), 0.5, np.array([0.3]))
    for time in (times[0], times[5], times[7] + 0.3, times[-1] + 4):
        last, end = np.searchsorted(times, time, "right") - 1, time + 0.5

        def weighted(at, last=last, end=end):
            reading = values[min(np.searchsorted(times, at, "right") - 1, last), 0]
            return (reading - 0.3) * np.exp((at - end) / 3) / 3

        expected = integrate.quad(weighted, times[0], end, points=times[: last + 1], limit=200)[0]
        found = filters(np.array([time]))[0]
        np.testing.assert_allclose(found[:, 0], [values[last, 0] - 0.3, expected], atol=1e-9)
        np.testing.assert_allclose(found[:, 1], [0, np.exp((times[0] - end) / 3)], atol=1e-12)


def test_the_gradient_of_the_relevances_is_that_of_their_loss():
    causes, (time, y, _) = example(rows=60)
    objective = Objective(causes(time), y, np.ones(causes.filters.states.shape[1:]), 1.0)
    at = np.random.default_rng(1).normal(size=objective.size) / 2
    expected = optimize.approx_fprime(at, lambda point: objective(point)[0], 1e-7)
    np.testing.assert_allclose(objective(at)[1], expected, atol=2e-4)


@pytest.mark.parametrize("chunk", [4096, 17])
def test_the_weights_and_the_evidence_are_the_dense_ones(chunk, monkeypatch):
    causes, series = example()
    response = replace(fit_response(causes, series, NO_WAVES, np.arange(2))[0], remainder=REMAINDER)
    monkeypatch.setattr(chunked, "_CHUNK", chunk)
    found, loss = response.given(causes, series)
    basis = response.basis(causes(series.time))
    whole = basis @ basis.T + dense(REMAINDER, series.time) + np.diag(series.known + 0.05)
    gain = np.linalg.solve(whole, basis).T
    assert loss == pytest.approx(-stats.multivariate_normal(cov=whole).logpdf(series.y))
    np.testing.assert_allclose(found.weights, gain @ series.y, atol=1e-8)
    assert len(found.weights) <= responses.NUM_DRAWS
    np.testing.assert_allclose(
        found.root @ found.root.T, np.eye(len(gain)) - gain @ basis, atol=1e-8
    )


def test_draws_of_many_weights_give_nearly_their_variance():
    causes, series = example(rows=600)
    response = fit_response(causes, series, NO_WAVES, np.arange(2))[0]
    response = replace(response, remainder=REMAINDER).given(causes, series)[0]
    basis = response.basis(causes(series.time))
    noise = dense(REMAINDER, series.time) + np.diag(series.known + 0.05)
    covariance = np.linalg.inv(np.eye(basis.shape[1]) + basis.T @ np.linalg.solve(noise, basis))
    ratio = np.sum((basis @ response.root) ** 2, axis=1) / np.sum(
        basis @ covariance * basis, axis=1
    )
    assert basis.shape[1] > 2 * responses.NUM_DRAWS
    assert np.sqrt(np.mean(np.log(ratio) ** 2)) / 2 < 1.3 / np.sqrt(2 * responses.NUM_DRAWS)


def test_smoothing_many_columns_is_kriging():
    rng = np.random.default_rng(0)
    time, asked = rng.integers(0, 40, 50) * 1.0, np.r_[-3.0, 7.0, 7.5, 60.0]
    columns, known = rng.normal(size=(50, 3)), rng.random(50)
    weights = np.linalg.solve(dense(REMAINDER, time) + np.diag(known + 0.05), columns)
    expected = dense(REMAINDER, asked, time) @ weights
    np.testing.assert_allclose(REMAINDER.smoothed(time, columns, known, asked), expected, atol=1e-9)


def test_the_errors_from_gaps_are_the_changes_under_each_draw():
    causes, series = example()
    response = fit_response(causes, series, NO_WAVES, np.arange(2))[0]
    draws = np.random.default_rng(0).normal(size=(3, 4))
    causes = replace(causes, gaps=np.array([40, 41, 90]), draws=draws)
    pasts = np.random.default_rng(1).normal(size=(4, *causes.filters.states[0].shape))
    causes, others = replace(causes, pasts=pasts), []
    for draw, past in zip(draws.T, pasts, strict=True):
        values = causes.filters.values.copy()
        values.flat[causes.gaps] = draw
        other = replace(causes, filters=replace(causes.filters, values=values, start=past))
        others.append(response.at(other, series.time, response.gauge))
    expected = (np.array(others) - response.at(causes, series.time, response.gauge)).T
    assert np.abs(expected).max() > 0.3
    np.testing.assert_allclose(2 * response.gap_errors(causes, series.time), expected, atol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_noise_is_found_to_grow_only_where_it_does(seed):
    rng, time = np.random.default_rng(seed), np.arange(1500.0)
    response, slow = np.exp(wander(rng, 1500, 0.8) / 2), 0.3 * wander(rng, 1500, 0.95)
    even, uneven = (
        fit_remainder(REMAINDER, time, slow + size * rng.normal(size=1500), 0 * time, response)
        for size in (0.3, 0.3 * response)
    )
    assert even[1] is None
    assert np.sqrt(even[0].noise) == pytest.approx(0.3, rel=0.12)
    at = np.array([0.7, 1.0, 1.8])
    np.testing.assert_allclose(np.sqrt(uneven[0].noise + uneven[1](at)), 0.3 * at, rtol=0.25)


def test_beyond_its_knots_the_noise_goes_on_rising_and_never_falls():
    growth = Growth(np.array([0.0, 1, 2]), np.array([0.25, 1, 4]))
    np.testing.assert_allclose(growth(np.array([-5.0, 2, 4])), [0.25, 4, 16])


@pytest.mark.slow
def test_the_drivers_that_act_and_their_kin_are_selected_and_seldom_others():
    rows, seeds, counts = 500, 12, np.zeros((4, 6))
    for rng in map(np.random.default_rng, range(seeds)):
        a, b, c, slow, white = (wander(rng, rows, memory) for memory in (0.5, 0.8, 0.8, 0.99, 0))
        causes = causes_of(np.column_stack([a, a + wander(rng, rows, 0.5), b, c, slow, white]))
        rest, time = wander(rng, rows, 0.97), np.arange(rows) * 1.0
        for own, y in zip(
            counts, rest + np.array([0 * a, 2 * remembered(a, 5), b**2 / 2, b * c / 2]), strict=True
        ):
            own[acting_channels(causes, Series(time, y - y.mean(), 0 * y), NO_WAVES)] += 1
    acts = np.zeros((4, 6), bool)
    acts[1, :2] = acts[2, 2] = acts[3, 2:4] = True
    assert np.all(counts[acts] == seeds)
    assert not counts[0].any()
    assert counts[~acts].mean() < 0.02 * seeds


@pytest.mark.parametrize("seed", range(4))
def test_a_cycle_that_changes_its_size_is_not_put_down_to_a_driver(seed):
    rng, time = np.random.default_rng(seed), np.arange(3000.0)
    causes = causes_of(np.column_stack([wander(rng, 3000, memory) for memory in (0, 0.9, 0.99)]))
    y = (1 + wander(rng, 3000, 0.995)) * np.sin(2 * np.pi * time / 24) + 0.3 * rng.normal(size=3000)
    assert not len(acting_channels(causes, Series(time, y - y.mean(), 0 * y), NO_WAVES))


@pytest.mark.parametrize("lasting", [0.0, 0.6])
def test_grown_noise_is_drawn_with_the_memory_that_it_had(lasting, rng):
    time, knots = np.arange(20_000.0), np.array([-1.0, 0.0, 1.0])
    response, true = np.sin(time / 40), Growth(knots, np.array([0.0, 1.0, 4.0]), lasting, 8.0)
    drawn = true.draws(time, 1, rng)[:, 0]
    assert np.mean(drawn[4:] * drawn[:-4]) == pytest.approx(lasting * np.exp(-0.5), abs=0.06)
    y = np.sqrt(true(response)) * drawn + wander(rng, len(time), 0.9)
    found = Growth(knots, true.variances).lasting_as(time, y, response)
    assert found.lasting == pytest.approx(lasting, abs=0.15)
    assert found.memory == 8 or not lasting
