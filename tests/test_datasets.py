"""The simulated data sets and the paper's model errors."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mevs_formula as mf
from tests.support import assert_near_truth, assert_recovers, fit


@pytest.mark.parametrize("make", [mf.datasets.heart, mf.datasets.example1, mf.datasets.example2])
def test_seeded(make):
    assert make(50, 1).equals(make(50, 1)) and not make(50, 1).equals(make(50, 2))


@pytest.mark.parametrize("make", [mf.datasets.example1, mf.datasets.example2])
def test_examples_follow_their_stated_model(make):
    data = make(20_000)
    assert (data["w"] - data["x"]).std() == pytest.approx(0.1, rel=0.03)
    assert data.iloc[:, 2:5].corr().iloc[0].tolist() == pytest.approx([1, 0.5, 0.25], abs=0.03)
    # The paper's error is too small to bias a naive fit by much, so this checks the data and not the correction.
    assert_near_truth(fit(data.attrs["formula"], data, "binomial"), data.attrs["params"])


def test_heart_has_the_error_that_it_states():
    results = fit("chd ~ me(sbp, var=0.0126) + chol + age + smoke + s(z)", mf.datasets.heart(50_000), "binomial")
    assert_recovers(results, {"me(sbp)": 2.5, "smoke": 0.7}, far_off="me(sbp)")


@pytest.mark.parametrize("column", ["x", "w"])
def test_ame_approximates_the_squared_error_of_the_probabilities(column):
    data = mf.datasets.example1(400_000, 5)
    truth = pd.Series(data.attrs["params"])
    design = np.column_stack([np.ones(len(data)), data[column], data[column] ** 2, data.filter(regex=r"z\d")])
    gap = np.random.default_rng(0).normal(0, 0.005, 10)
    exact = np.mean((expit(design @ (truth + gap)) - expit(design @ truth)) ** 2)
    assert mf.datasets.ame(truth + gap, 1, observed=column == "w") == pytest.approx(exact, rel=0.02)
    assert mf.datasets.rame(truth + gap, truth + 2 * gap, 1) == pytest.approx(0.25)
