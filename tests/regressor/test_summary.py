import dataclasses
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import gpflow_mogp as mogp
from series_support import fit, hours, stepped

TAG = "<img src=x>$a$"


@pytest.fixture(scope="module")
def regressor():
    rng = np.random.default_rng(0)
    table = stepped(rng, 200, a=(120, 40)).rename(columns={"a": TAG})
    table["meter"] = rng.gamma(1, 1, 200).cumsum()
    table["day"] = np.sin(np.arange(200) * np.pi / 12) + rng.normal(0, 0.1, 200)
    table["skewed"] = np.exp(2 * table["b"] / table["b"].std())
    return fit(table, output_transform={"skewed": "log"})


def test_one_screen_has_the_errors_and_then_the_findings(regressor):
    lines = repr(regressor.summary()).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    scores = regressor.validation_.loc["c", ["error", "interpolation_error"]]
    (row,) = [line for line in lines if line.startswith("c ")]
    assert [float(word) for word in row.split()[1:3]] == pytest.approx(list(scores), rel=0.01)
    found = {line.split()[0]: line for line in lines[lines.index(row) :] if line}
    assert f"{TAG} by +" in found["breaks"]
    assert "2024-01-06" in found["breaks"]
    assert "log of skewed" in found["transforms"]
    assert "meter" in found["rules"]
    assert "days" in found["periods"]


def test_a_wide_table_shows_its_worst_outputs(regressor):
    summary, names = regressor.summary(), [f"s{number}" for number in range(300)]
    scores = pd.DataFrame({"error": np.arange(300.0), "interpolation_error": 500, "coverage": 1})
    wide = dataclasses.replace(
        summary, validation=scores.set_axis(names), correlations=pd.DataFrame(0, names, names)
    )
    text = repr(wide)
    assert len(text.splitlines()) <= 30
    assert "s299" in text
    assert "s289" not in text


def test_names_stay_text_in_html(regressor):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(regressor.summary()._repr_html_())
    assert "table" in tags
    assert "img" not in tags
    assert TAG in texts
    assert "failure" not in texts


def test_aic_is_twice_the_loss_and_the_number_of_parameters():
    table = pd.DataFrame({"a": np.sin(np.arange(30) / 3), "b": np.cos(np.arange(30))}, hours(30))
    regressor = fit(table + np.random.default_rng(0).normal(0, 0.1, (30, 2)))
    count = regressor.candidates_.loc["mixture", "aic"] / 2 - regressor.model_.training_loss()
    assert count > 0
    assert float(count) == pytest.approx(round(float(count)), abs=1e-4)


def test_each_output_has_its_own_share_of_each_input():
    X = pd.DataFrame(qmc.LatinHypercube(3, seed=0).random(80) * 2 - 1, columns=["u", "v", "idle"])
    Y = pd.DataFrame({"sum": X.u + 2 * X.v, "product": X.u * X.v, "one": np.sin(2 * X.u)})
    summary = mogp.MOGPRegressor(random_state=0).fit(X, Y).summary()
    total_effects = [[0.2, 0.8, 0], [1, 1, 0], [1, 0, 0]]
    np.testing.assert_allclose(summary.relevance, total_effects, atol=0.06)
    assert list(summary.relevance) == list(X)
    assert "involves each input" in repr(summary)
