"""Less usual ways to write me()."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.support import assert_recovers, fit, simulated

DATA = simulated(500)
NAMED = "y ~ me(cbind(w, w2), name='mean') + I(mean^2)"


@pytest.mark.parametrize("instruments", [["t"], ["t", "u"]])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_model_with_no_constant_has_no_constant_instrument(instruments, weighted):
    data = DATA.assign(y=DATA["y"] + 2, w=DATA["w"] + 1, t=DATA["w2"] + 1)
    weights = data["trials"] if weighted else np.ones(len(data))
    scaled = data[["y", "w", *instruments]].mul(np.sqrt(weights), axis=0)
    first_stage = scaled[instruments] @ np.linalg.lstsq(scaled[instruments], scaled["w"], rcond=None)[0]
    results = fit(f"y ~ 0 + me(w, instrument=cbind({', '.join(instruments)}))", data, weights=weights)
    assert results.params.item() == pytest.approx(first_stage @ scaled["y"] / (first_stage @ scaled["w"]))


@pytest.mark.parametrize("column", [(DATA["w"] + DATA["w2"]) / 2, DATA["x"].where(DATA["u"] < 0.5)])
def test_a_variable_may_be_named_after_a_column_like_its_readings(column):
    assert fit(NAMED, DATA.assign(mean=column)).params.equals(fit(NAMED, DATA).params)


@pytest.mark.parametrize("column", [DATA["z"], DATA["w"] + 10, DATA["g"]])
def test_a_namesake_that_is_unlike_the_readings_warns(column):
    with pytest.warns(mf.MEVSWarning, match="named after the column 'mean'"):
        assert fit(NAMED, DATA.assign(mean=column)).params.equals(fit(NAMED, DATA).params)


def test_misclassified_successes_and_failures():
    data, random = simulated(3000), np.random.default_rng(1)
    data["k"] = random.binomial(data["hits"], 0.85) + random.binomial(data["trials"] - data["hits"], 0.1)
    rest = ", sensitivity=.85, specificity=.9) ~ x + z"
    results = fit("me(cbind(k, trials - k)" + rest, data, "binomial")
    assert_recovers(results, {"Intercept": 0, "x": 1, "z": 0.5})
    assert_allclose(results.params, fit("me(k/trials" + rest, data, "binomial", weights="trials").params)


@pytest.mark.parametrize("formula", ["y ~ me(w, sd=cbind(u, 2*u))", "me(y, sd=cbind(u, 2*u)) ~ x"])
def test_unequal_error_bars_are_refused_with_advice_to_average_them(formula):
    with pytest.raises(mf.MEVSError, match=r"give their mean, as in sd=\(lo \+ hi\)/2"):
        fit(formula, DATA)
