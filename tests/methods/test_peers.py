"""Corrected fits beside those of R's lavaan and deming, on simulated data. fixtures/r_errors.R made the answers."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import FIXTURES, fit

DATA = pd.read_csv(FIXTURES / "r_errors_data.csv")
ANSWERS = pd.read_csv(FIXTURES / "r_errors.csv", index_col=["case", "term"]).sort_index()
STATED = "y ~ me(w, var=0.25) + me(u, var=0.36) + z"
#: R's answers come from optimisers, which stop about this near the maximum.
OPTIMISER = 2e-5


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("variances", STATED, {}),
        ("correlated", STATED, {"error_corr": {("w", "u"): 0.4}}),
        ("instrument", "y ~ me(w, instrument=proxy)", {}),
    ],
)
def test_a_line_and_its_sandwich_are_lavaans(case, formula, options):
    results, answer = fit(formula, DATA, **options), ANSWERS.loc[case]
    assert_allclose(results.params[answer.index], answer["estimate"], atol=OPTIMISER)
    assert_allclose(results.bse[answer.index], answer["se"], atol=OPTIMISER)


def test_reliabilities_give_lavaans_slopes():
    """The SEs differ: lavaan takes the variances that the reliabilities imply as known."""
    results = fit("y ~ me(w, reliability=0.8) + me(u, reliability=0.75) + z", DATA)
    answer = ANSWERS.loc["reliabilities"]
    assert_allclose(results.params[answer.index], answer["estimate"], atol=OPTIMISER)


def test_items_have_lavaans_factor_model_and_nearly_its_slopes():
    """The slopes differ a little, since lavaan learns the loadings from the response too."""
    results, answer = fit('y ~ me(cbind(i1, i2, i3, i4), kind="items") + z', DATA), ANSWERS.loc["items"]
    variance = ANSWERS.loc[("score", "me(i1)"), "estimate"]
    assert results.errors.loc["me(i1)", "var"] == pytest.approx(variance, abs=OPTIMISER)
    assert ((results.params[answer.index] - answer["estimate"]).abs() < answer["se"] / 10).all()
    assert_allclose(results.bse[answer.index], answer["se"], rtol=0.05)


@pytest.mark.parametrize(
    ("case", "formula"), [("deming", "b ~ me(a, ratio=0.25)"), ("york", "me(b, sd=sy, scatter=0) ~ me(a, sd=sx)")]
)
def test_a_line_with_error_on_both_axes_is_that_of_the_deming_package(case, formula):
    answer = ANSWERS.loc[case]
    assert_allclose(fit(formula, DATA).params[answer.index], answer["estimate"], atol=OPTIMISER)


def test_demings_ses_are_nearly_the_packages_jackknife():
    answer = ANSWERS.loc["deming"]
    assert_allclose(fit("b ~ me(a, ratio=0.25)", DATA).bse[answer.index], answer["se"], rtol=0.01)
