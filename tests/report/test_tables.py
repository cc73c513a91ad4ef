"""The numbers that stand side by side in a table can be compared."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.support import fit, may_drop_real_terms, reference, simulated

DATA = simulated(400)
INFERENCE = ["estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"]


@pytest.mark.parametrize("exponentiate", [False, True])
def test_a_shrunk_row_is_wholly_the_refits(exponentiate):
    results = mf.mevs("b ~ me(w, sd=.5) + z + noise", DATA, "binomial").fit("lasso", lam=0.03)
    table = results.tidy(exponentiate=exponentiate)
    plain = fit("b ~ me(w, sd=.5) + z", DATA, "binomial").tidy(exponentiate=exponentiate)
    assert_allclose(table[INFERENCE][:3], plain[INFERENCE], rtol=1e-5)
    assert_allclose(table["penalized"], np.exp(results.params) if exponentiate else results.params)
    assert table["penalized"][1] < table["estimate"][1]
    assert_allclose(results.summary2().tables[1]["Coef."], plain["refit"].map(np.log if exponentiate else float), 1e-5)


@may_drop_real_terms
def test_a_selected_hazard_ratio_is_in_the_middle_of_its_interval():
    formula = "Surv(t, d) ~ me(cbind(sbp1, sbp2)) + sex + age + smoke + diabetes"
    results = mf.mevs(formula, reference("nhanes3_full.csv")).fit()
    table = results.tidy(exponentiate=True).query("selected")
    assert (table["penalized"] < table["conf.low"]).any()
    assert_allclose(table["estimate"], np.sqrt(table["conf.low"] * table["conf.high"]))
    assert_allclose(table["hazard.ratio"], table["estimate"])
    assert "exp(refit)" in str(results.summary())


def test_a_cox_summary_gives_the_naive_hazard_ratio():
    text = str(fit("Surv(pos) ~ me(w, sd=.5)", DATA).summary())
    heading, row = text.split("Coefficients")[1].splitlines()[2:4]
    assert heading.endswith("naive HR")
    assert float(row.split()[-1]) == pytest.approx(np.exp(fit("Surv(pos) ~ w", DATA).params.item()), abs=1e-4)


def test_the_naive_fit_of_mendelian_randomisation_is_inverse_variance_weighted():
    formula = "me(beta.outcome, sd=se.outcome) ~ 0 + me(beta.exposure, sd=se.exposure)"
    assert fit(formula, reference("mr_bmi_sbp.csv")).naive_params.item() == pytest.approx(0.317, abs=5e-4)


def test_the_naive_fit_joins_error_bars_to_case_weights():
    data = DATA.assign(bar=DATA["u"] + 0.2)
    results = fit("me(y, sd=bar) ~ me(w, sd=.5) + z", data, weights="trials")
    expected = smf.wls("y ~ w + z", data, weights=data["trials"] / data["bar"] ** 2).fit()
    assert_allclose(results.naive_params, expected.params)
