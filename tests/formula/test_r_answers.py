"""Formulas mean what they mean in R, and in statsmodels' patsy interface."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mevs_formula as mf
from tests.support import FIXTURES, fit, reference

DATA = pd.read_csv(FIXTURES / "r_data.csv")
ANSWERS = pd.read_csv(FIXTURES / "r_answers.csv")


@pytest.mark.parametrize("case", list(ANSWERS.itertuples()), ids=ANSWERS["formula"])
def test_matches_r(case):
    results = fit(case.formula, DATA, case.family)
    assert results.nobs == case.nobs
    np.testing.assert_allclose(results.params, np.array(case.coefs.split(), dtype=float), rtol=1e-6, atol=1e-9)
    assert results.deviance == pytest.approx(case.deviance, rel=1e-8)
    assert results.fittedvalues.iloc[0] == pytest.approx(case.first_fitted, rel=1e-8)


@pytest.mark.parametrize("case", list(ANSWERS.itertuples()), ids=ANSWERS["formula"])
def test_one_row_alone_is_predicted_as_it_was_fitted(case):
    results = fit(case.formula, DATA, case.family)
    assert results.predict(DATA.iloc[[0]]).item() == pytest.approx(case.first_fitted, rel=1e-8)


def test_outside_habits():
    data = reference("habits.csv")
    for case in reference("habits_r.csv").itertuples():
        results = fit(case.formula, data, case.family)
        assert (results.nobs, len(results.params)) == (case.nobs, case.ncoef), case.formula
        assert results.deviance == pytest.approx(case.deviance, abs=1e-6), case.formula
        assert results.fittedvalues.iloc[0] == pytest.approx(case.first_fitted, abs=1e-6), case.formula


def double(x):
    return 2 * x


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ np.log(t) + np.power(x, 2) + I(age**2)",
        'y ~ C(g, Treatment("lo"))',
        'y ~ C(g, Treatment(reference="hi")) * x',
        "y ~ C(site, Treatment(3))",
        "y ~ C(site, Sum) + C(h)",
        "y ~ C(site, Helmert)",
        "y ~ C(site, Poly)",
        "y ~ C(site, Diff)",
        'y ~ C(g, levels=["lo", "Mid", "hi"])',
        'y ~ Q("blood pressure") + np.log(Q("body.mass"))',
        "y ~ double(x) + center(t) + standardize(age)",
        "y ~ I((age > 40) & (x < 0)) + np.where(x > 0, x, 0)",
        "y ~ x.clip(0, 1) + I(t - t.mean())",
        "y ~ (x + t + age)**2",
        "y ~ bs(x, df=4)",
        "y ~ h:C(site)",
    ],
)
def test_matches_patsy(formula):
    data = DATA.drop(columns="C")
    ours, theirs = mf.mevs(formula, data).fit(None), smf.ols(formula, data).fit()
    np.testing.assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-9)
    np.testing.assert_allclose(np.sort(ours.params), np.sort(theirs.params), rtol=1e-7)
