"""cov_type=, and tests and warnings that depend on the number of rows or clusters behind an estimate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import mevs_formula as mf
from tests.support import FIXTURES, fit, quiet, simulated

D = pd.read_csv(FIXTURES / "r_data.csv")
ANSWERS = pd.read_csv(FIXTURES / "r_covariances.csv").fillna("")
DATA = simulated(150)


@pytest.mark.parametrize("case", list(ANSWERS.itertuples()), ids=ANSWERS["family"] + " " + ANSWERS["type"])
def test_rs_standard_errors(case):
    family = sm.families.Binomial(sm.families.links.Probit()) if case.family == "probit" else case.family.lower()
    groups = np.arange(len(D)) // 3 if "clustered" in case.type else None
    model = mf.mevs(case.formula, D, family, weights=case.weights or None, groups=groups)
    results = model.fit(None, cov_type=case.type.removeprefix("clustered_"))
    assert_allclose(results.params, np.array(case.coefs.split(), dtype=float), rtol=1e-6)
    assert_allclose(results.bse, np.array(case.se.split(), dtype=float), rtol=1e-6)


def test_hc3_of_a_corrected_linear_fit_is_the_jackknife():
    formula = "y ~ me(w, sd=.5)*z"
    results = mf.mevs(formula, DATA).fit(None, cov_type="HC3")
    moves = np.array([fit(formula, DATA.drop(row)).params - results.params for row in DATA.index])
    assert_allclose(results.cov_params(), moves.T @ moves, rtol=1e-7)


def test_hc3_of_a_users_equations():
    x, y = np.column_stack([np.ones(150), DATA["w"]]), DATA["y"].to_numpy()
    own = mf.EstimatingEquations(lambda b: x * (y - x @ b)[:, None], [0, 0]).fit(None, cov_type="HC3")
    assert_allclose(own.bse, smf.ols("y ~ w", DATA).fit(cov_type="HC3").bse, rtol=1e-6)


def test_model_based_errors_of_a_nonlinear_mean():
    results = mf.mevs("pos ~ a*exp(b*x)", DATA, start={"a": 1, "b": 0.3}).fit(None, cov_type="nonrobust")
    cov = curve_fit(lambda x, a, b: a * np.exp(b * x), DATA["x"], DATA["pos"], xtol=1e-13, ftol=1e-13)[1]
    assert_allclose(results.cov_params(), cov, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["HC1", "HC3", "nonrobust"])
def test_the_kind_follows_the_selection_and_does_not_change_it(cov_type):
    model = mf.mevs("y ~ x + z + noise + s(u)", DATA)
    results = model.fit(cov_type=cov_type)
    assert results.cov_type == cov_type and results.path.equals(model.fit().path) and results.dropped == ["noise"]
    assert_allclose(results.bse, model.fit().bse, rtol=0.2)
    parametric = mf.mevs("y ~ x + z + noise", DATA).fit(cov_type=cov_type, lam=0.3).refit()
    assert_allclose(parametric.bse.dropna(), smf.ols("y ~ x + z", DATA).fit(cov_type=cov_type).bse)


@pytest.mark.parametrize(
    ("formula", "options", "cov_type", "message"),
    [
        ("y ~ me(w, sd=.5)", {}, "nonrobust", "correcting the error"),
        ("y ~ w", {"groups": np.arange(150) // 3}, "nonrobust", "ignore groups="),
        ("y ~ s(u, bs='kernel')", {}, "HC3", "kernel"),
        ("y ~ me(w, sd=.5)", {"method": "simex"}, "HC3", "SIMEX"),
        ("y ~ I(u == max(u))", {}, "HC3", "rests on a single"),
        ("y ~ w", {}, "HC2", "'HC3'"),
    ],
)
def test_refusals(formula, options, cov_type, message):
    with pytest.raises(mf.MEVSError, match=message):
        mf.mevs(formula, DATA, **options).fit(None, cov_type=cov_type)


def test_f_and_t_tests_count_clusters():
    with quiet():
        ours = fit("y ~ x + age", D, groups=D["age"] % 8)
    theirs = smf.ols("y ~ x + age", D).fit(
        cov_type="cluster", cov_kwds={"groups": D["age"] % 8, "use_correction": False}
    )
    assert ours.f_test("age = 0.01").df_denom == 7
    assert ours.f_test("age = 0.01").pvalue == pytest.approx(theirs.f_test("age = 0.01").pvalue)
    assert ours.t_test("age = 0.01", use_t=True).pvalue == pytest.approx(theirs.f_test("age = 0.01").pvalue)
    with quiet(), pytest.raises(mf.MEVSError, match="at most 1 constraint"):
        fit("y ~ x + age", D, groups=D["age"] % 2).wald_test("x = 0, age = 0")


@pytest.mark.parametrize("level", ["once", "A"])
@pytest.mark.parametrize("rest", ["z", "me(w, sd=.5) + s(u)", "z + s(u, bs='kernel')"])
def test_a_level_seen_once_warns_without_selection(level, rest):
    data = DATA.assign(g=DATA["g"].replace("a", "d").mask(DATA.index == 0, level))
    with pytest.warns(mf.MEVSWarning, match=r"g\[T.*rests on a single row"):
        fit(f"y ~ g + {rest}", data)


def test_a_level_seen_in_one_cluster_warns():
    with pytest.warns(mf.MEVSWarning, match="treated.*single row or cluster"):
        fit("y ~ z + treated", DATA.assign(treated=DATA.index < 3), groups=np.arange(150) // 3)


def test_a_users_equation_that_one_row_decides_warns():
    x, y = np.column_stack([np.ones(150), DATA["w"], DATA.index == 0]), DATA["y"].to_numpy()
    with pytest.warns(mf.MEVSWarning, match="x3 rests on a single row"):
        mf.EstimatingEquations(lambda b: x * (y - x @ b)[:, None], [0, 0, 0]).fit(None)
