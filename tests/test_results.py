"""The statsmodels interface."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary2 import summary_col

import mevs_formula as mf
from tests.support import fit, simulated

DATA = simulated()
SELECTED = mf.mevs("b ~ me(w, sd=.5) + z + noise", DATA, "binomial").fit()
OURS = fit("b ~ me(w, sd=0)*z + g + I(u^2)", DATA, "binomial")
THEIRS = smf.glm("b ~ w*z + g + I(u**2)", DATA, family=sm.families.Binomial()).fit(cov_type="HC0", tol=1e-12)


def test_classes():
    assert isinstance(SELECTED, LikelihoodModelResults) and isinstance(SELECTED, mf.MEVSResults)
    assert isinstance(SELECTED.model, Model) and mf.mevs == mf.MEVS.from_formula
    assert repr(SELECTED).startswith("<MEVSResults b ~ me(w") and "2 of 3 terms" in repr(SELECTED)


def test_a_dropped_coefficient():
    assert SELECTED.dropped == ["noise"] and SELECTED.params["noise"] == 0
    assert np.isnan([SELECTED.bse["noise"], SELECTED.pvalues["noise"], *SELECTED.conf_int().loc["noise"]]).all()
    assert SELECTED.t_test("z = 0").pvalue == pytest.approx(SELECTED.pvalues["z"])
    assert SELECTED.wald_test_terms().table.index.tolist() == ["Intercept", "me(w)", "z"]
    for test in (SELECTED.t_test, SELECTED.wald_test):
        with pytest.raises(mf.MEVSError, match="noise was dropped"):
            test("noise = 1")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("me(w) = 1", "w = 1"),
        ("z : me( w, sd=0 ) = 0", "w:z = 0"),
        ("2*I(u^2) - (g[T.b] + w)/4 = 1e-1", "2*I(u ** 2) - (g[T.b] + w)/4 = 0.1"),
        ("`me(w):z` = z, (Intercept) = 0", "w:z = z, Intercept = 0"),
        (["g[T.b]", "g[T.c]"], ["g[T.b]", "g[T.c]"]),
        ({"z": 0.5}, {"z": 0.5}),
    ],
)
def test_hypotheses_however_they_are_spelt(ours, theirs):
    assert_allclose(OURS.t_test(ours).pvalue, THEIRS.t_test(theirs).pvalue, rtol=1e-6)
    assert_allclose(OURS.wald_test(ours).statistic, THEIRS.wald_test(theirs, scalar=True).statistic, rtol=1e-6)


def test_terms_are_tested_whole():
    expected = THEIRS.wald_test_terms(scalar=True).table.loc["g"]
    assert_allclose(OURS.wald_test_terms().table.loc["g"], expected.astype(float), rtol=1e-6)
    assert "P>chi2" in str(OURS.wald_test_terms())


def test_prediction_as_in_statsmodels():
    ours, theirs = (results.get_prediction(DATA.head(20)).summary_frame(alpha=0.1) for results in (OURS, THEIRS))
    assert_allclose(ours, theirs[ours.columns], rtol=1e-6)
    assert_allclose(OURS.predict(which="linear"), THEIRS.predict(which="linear"), atol=1e-8)
    assert_allclose(OURS.resid_response, THEIRS.resid_response, atol=1e-8)
    assert_allclose(OURS.model.predict(OURS.params), THEIRS.fittedvalues, atol=1e-8)


@pytest.mark.parametrize(
    ("term", "new"),
    [
        ("me(w, sd=u/2)", {"w": [2.0]}),
        ("me(w, truth=x)", {"w": [2.0]}),
        ("me(w, instrument=w2)", {"w": [2.0]}),
        ("me(cbind(w, w2))", {"w": [2.0]}),
        ("me(cbind(w, w2))", {"w": [1.0], "w2": [3.0]}),
        ("me(cbind(w, w2), name='bp')", {"bp": [2.0]}),
        ("me(w / 2, sd=.2, name='half')", {"w": [4.0]}),
        ("me(w / 2, sd=.2, name='half')", {"half": [2.0]}),
    ],
)
def test_new_data_hold_true_values_and_no_error_columns(term, new):
    results = fit(f"y ~ {term}", DATA)
    assert results.predict(new).item() == pytest.approx(results.params @ [1, 2])


def test_there_is_no_likelihood():
    for name in ("llf", "aic"):
        assert not hasattr(SELECTED, name)
        with pytest.raises(mf.MEVSError, match="no likelihood"):
            getattr(SELECTED, name)


def test_tidy():
    plain, ratios = (SELECTED.tidy(exponentiate=flag).set_index("term") for flag in (False, True))
    assert_allclose(plain["estimate"], SELECTED.params)
    assert_allclose(ratios[["conf.low", "conf.high"]], np.exp(SELECTED.conf_int()))
    assert ratios["std.error"].equals(plain["std.error"])


def test_summary_col():
    text = summary_col([SELECTED, smf.ols("y ~ z", DATA).fit()], stars=True).as_text()
    assert f"{SELECTED.params['me(w)']:.4f}***" in text and f"({SELECTED.bse['me(w)']:.4f})" in text


def test_errors_table():
    row = SELECTED.errors.loc["me(w)"]
    assert (row["var"], row["sd"]) == (0.25, 0.5) and np.isnan(row["var_se"])
    assert row["reliability"] == pytest.approx(1 - 0.25 / DATA["w"].var(ddof=0))
