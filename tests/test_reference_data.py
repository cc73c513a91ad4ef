"""The paper's Table 5 and other programs' answers, on outside data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.support import HEADLINE, PAPER, ROOT, fit, may_drop_real_terms, quiet, reference

STANDARDISED = (
    "chd ~ scale(me(sbp, var=0.0063))*(scale(chol) + scale(age) + smoke) + I(scale(age)**2)"
    " + (scale(chol) + scale(age) + smoke)**2"
)
RAW = "chd ~ me(sbp, var=0.0063)*(chol + age + smoke) + I(age**2) + (chol + age + smoke)**2"
# In the order of params: 1, X, chol, age, smoke, age^2, X:chol, X:age, X:smoke, chol:age, chol:smoke, age:smoke.
EE = [-3.415, 0.643, 0.516, 1.048, 1.060, -0.253, -0.167, -0.059, -0.214, -0.072, -0.161, -0.442]
EE_SE = [0.428, 0.248, 0.212, 0.341, 0.443, 0.125, 0.097, 0.111, 0.249, 0.103, 0.225, 0.336]
GCV = [-3.255, 0.416, 0.332, 1.044, 0.907, -0.262, -0.072, 0, 0, 0, 0, -0.473]


@pytest.fixture
def framingham():
    data = reference("framingham.csv")
    exam2, exam3 = (data.sbp21 + data.sbp22) / 2, (data.sbp31 + data.sbp32) / 2
    logs = {"sbp": exam3, "earlier": exam2, "all_four": (exam2 + exam3) / 2}
    return data.assign(**{name: np.log(v - 50) for name, v in logs.items()}, chol=data.chol3, z=data.chol2)


@pytest.mark.parametrize("options", [{}, {"solver": "lqa"}, {"loss": "plugin"}, {"loss": "wald"}])
def test_table_5(framingham, options):
    results = mf.mevs(STANDARDISED, framingham, "binomial").fit(**options)
    full, gcv = results.select(lam=0), results.select("gcv")
    assert_allclose(full.params, EE, atol=0.03)
    assert_allclose(full.bse, EE_SE, atol=0.005)
    assert (gcv.params != 0).tolist() == [value != 0 for value in GCV]
    assert_allclose(gcv.params, GCV, atol=0.06)
    assert results.selected == ["scale(me(sbp))", "scale(chol)", "scale(age)"]
    assert_allclose(results.params.iloc[1:4], [0.20, 0.10, 0.31], atol=0.03)


@pytest.mark.parametrize("criterion", ["bic", "gcv"])
def test_raw_and_standardised_are_one_problem(framingham, criterion):
    raw, standardised = (mf.mevs(f, framingham, "binomial").fit(criterion=criterion) for f in (RAW, STANDARDISED))
    assert (raw.params != 0).tolist() == (standardised.params != 0).tolist()
    assert_allclose(raw.fittedvalues, standardised.fittedvalues, atol=1e-5)


def test_an_indicators_baseline_can_change_the_choice_of_gcv_as_the_docs_say(framingham):
    first, second = (
        mf.mevs(RAW, framingham.assign(smoke=s), "binomial").fit() for s in (framingham.smoke, 1 - framingham.smoke)
    )
    assert first.selected == second.selected
    assert set(first.select("gcv").selected) ^ set(second.select("gcv").selected) == {"me(sbp):smoke"}
    assert "1 - smoke" in (ROOT / "docs" / "limits.md").read_text()


@may_drop_real_terms
def test_the_papers_settings_to_the_letter_do_not_give_table_5(framingham):
    results = mf.mevs(STANDARDISED, framingham, "binomial").fit(**PAPER)
    assert results.selected != ["scale(me(sbp))", "scale(chol)", "scale(age)"]
    assert (results.select("gcv").params != 0).tolist() != [value != 0 for value in GCV]


def test_headline_formula(framingham):
    results = mf.mevs(HEADLINE, framingham, "binomial").fit()
    assert {"me(sbp)", "age"} <= set(results.selected)
    assert results.path["converged"].all()


def test_refitme(framingham):
    results = fit("chd ~ me(all_four, var=0.006295) + chol3 + age + smoke", framingham, "binomial")
    found = [results.params.iloc[1], results.bse.iloc[1], results.naive_params.iloc[1]]
    assert_allclose(found, [1.943, 0.445, 1.707], atol=1e-3)


def test_mgcv(framingham):
    results = fit("chd ~ sbp + chol3 + smoke + s(age)", framingham, "binomial")
    assert (np.abs(results.params.iloc[1:] - [1.5367, 0.007632, 0.5599]) < 0.1 * results.bse.iloc[1:]).all()
    assert results.smooths["edf"].item() == pytest.approx(2.32, abs=0.1)


def test_mecor():
    results = fit("ir_ln ~ me(wc, var=0.25) + age", reference("vat.csv"))
    assert_allclose(results.params.iloc[1:], [0.32125598, 0.01116984], atol=2e-4)


def test_stata_eivreg():
    results = fit("y ~ me(x1, reliability=.8) + me(x2, reliability=.7) + z", reference("eivreg.csv"))
    assert_allclose(results.params.iloc[1:], [0.7955274843, -0.6175135007, 0.2857792112], atol=1e-8, rtol=0)
    assert_allclose(results.bse.iloc[1:], [0.0356849431, 0.0360752740, 0.0251430370], atol=1e-8, rtol=0)


def test_exams_as_replicates(framingham):
    formula = "chd ~ me(cbind(earlier, sbp), name='bp') + chol3 + age + smoke"
    with quiet():
        results = fit(formula, framingham, "binomial")
        others = [
            mf.mevs(formula, framingham, "binomial", method=m).fit(None, seed=0) for m in ("simex", "calibration")
        ]
    assert results.errors.loc["me(bp)", "var"] == pytest.approx(0.0126, abs=5e-5)  # As Ma and Li state it.
    assert results.params["me(bp)"] == pytest.approx(1.94, abs=0.02)
    assert_allclose([other.params["me(bp)"] for other in others], results.params["me(bp)"], atol=0.1)


@pytest.mark.parametrize(
    ("name", "formula", "family", "nobs"),
    [
        ("framingham641.csv", "disease ~ me(cbind(sbp1, sbp2)) + smoking", "binomial", 641),
        ("fibre.csv", "chd ~ me(cbind(log(fiber1), log(fiber2))) + age + bus", "binomial", 333),
        ("blazars.csv", "y ~ me(x, sd=errx)", "gaussian", 234),
        ("vat.csv", "ir_ln ~ me(wc, truth=vat) + sex + age + tbf", "gaussian", 650),
    ],
)
def test_other_data_fit_in_one_line(name, formula, family, nobs):
    with quiet():
        results = mf.mevs(formula, reference(name), family).fit().select(lam=0)
    assert results.nobs == nobs
    assert results.params.iloc[1] / results.naive_params.iloc[1] > 1
