"""Every argument of every function is honoured as in R, or refused by name."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mevs_formula as mf
from mevs_formula.formula.functions import FUNCTIONS
from mevs_formula.formula.syntax import Parser, called
from tests.support import FIXTURES, assert_plain_words, fit, quiet

D = pd.read_csv(FIXTURES / "r_data.csv")
D["v"] = np.array(["low", "mid", "high"])[D["site"] % 3]
D["o"] = pd.Categorical(D["v"], ["low", "mid", "high"], ordered=True)
D["min_date"] = pd.Timestamp("2019-12-25")
D["date"], D["time"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(D["age"], unit) for unit in "Dh")
D["wave"] = D["y"] + 2 * np.sin(np.pi * D["t"]) + (D["o"] == "high") * D["s"] ** 2
CASES, SMOOTHS = (pd.read_csv(FIXTURES / f"r_{name}.csv") for name in ("arguments", "smooths"))
FORMALS = pd.read_csv(FIXTURES / "r_formals.csv").fillna("").set_index("name")["formals"].str.split()
REFUSED = [
    *("use = ", "digits = 2", "along.with", "recursive", "use.names", "deparse.level", "exclude = 2", "nmax"),
    *("contrasts = FALSE", "sparse", "coefs"),
]
NOT_RS = {"exp2", "exp10", "center", "standardize", "cr", "cc", "Treatment", "Sum", "Helmert", "Poly", "Diff"}


@pytest.mark.parametrize("case", list(CASES.itertuples()), ids=CASES["term"])
def test_as_in_r_or_refused_by_name(case):
    if refused := [text for text in REFUSED if text in case.term]:
        with pytest.raises(mf.MEVSError, match=f"{refused[0].split()[0]}= is not supported"):
            fit(f"y ~ {case.term}", D)
        return
    before, results = D.copy(), fit(f"y ~ {case.term}", D)
    assert_allclose(results.params, np.array(case.coefs.split(), dtype=float), rtol=1e-6, atol=1e-9)
    assert results.deviance == pytest.approx(case.deviance, rel=1e-8)
    # New data need not declare the factor's order again.
    assert_allclose(results.predict(D.astype({"o": str}).head(2)), results.fittedvalues.head(2))
    pd.testing.assert_frame_equal(D, before)


def test_the_cases_name_every_argument_of_every_function():
    used = set()
    for term in CASES["term"]:
        calls = ast.walk(Parser(f"y ~ {term}", FUNCTIONS.__contains__).formula()[1])
        used |= {(called(call), option.arg) for call in calls if called(call) for option in call.keywords}
    assert set(FUNCTIONS) - NOT_RS <= set(FORMALS.index)
    assert {(name, formal) for name, formals in FORMALS.drop("s").items() for formal in formals} <= used


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_arguments_give_a_fit_or_plain_words(name):
    values = ["t", "g", "2", "-1", "'a'", "NULL", "c(1, 2)", "cbind(x, t)", "date"]
    calls = ["", *values, *(f"{first}, {value}" for first in ("t", "g") for value in values), "t, t, t, t, t, t, t, t"]
    calls += [f"t, {formal}={value}" for formal in FORMALS.get(name, []) for value in values[1:]]
    for arguments in calls:
        try:
            with quiet():
                mf.mevs(f"y ~ {name}({arguments})", D)
        except mf.MEVSError as error:
            assert_plain_words(error)
    with pytest.raises(mf.MEVSError, match=r"out=|named and unnamed"):
        mf.mevs(f"y ~ {name}(t, out=x)", D)


@pytest.mark.parametrize("option", ["m=2", "xt=1", "id=1", "sp=0.1", "pc=0"])
def test_mgcvs_other_options_are_refused_by_name(option):
    with pytest.raises(mf.MEVSError, match=f"no argument '{option.split('=')[0]}'"):
        mf.mevs(f"y ~ s(t, {option})", D)


@pytest.mark.parametrize("case", list(SMOOTHS.itertuples()), ids=SMOOTHS["term"])
def test_mgcvs_smooths(case):
    results, expected = fit(f"wave ~ x + {case.term}", D), np.array(case.fitted.split(), dtype=float)
    assert len(results.smooths) == case.curves
    if re.fullmatch(r"s\([^)]*fx[^)]*\)", case.term):
        assert_allclose(results.fittedvalues, expected, atol=1e-6)
    # A penalised basis is not mgcv's own, so the fits agree only to a fraction of their SEs.
    assert np.sqrt(np.mean(((results.fittedvalues - expected) / results.get_prediction().se_mean) ** 2)) < 0.25
    assert results.nobs - results.df_resid == pytest.approx(case.edf, rel=0.1)


def test_a_cyclic_smooth_repeats():
    results = fit("wave ~ me(x, sd=.2) + s(t, bs='cc', knots=c(0.9, 3.1))", D)
    curve = results.smooth(at=[0.9, 3.1, 1.5, 3.7])["fit"]
    assert_allclose(curve[::2], curve[1::2])


@pytest.mark.parametrize(
    "term", ["cr(x, df=4)", "cc(x, df=4)", "h*cr(x, df=3)", "C(site, Sum(omit=1))", "C(g, Sum('lo'))"]
)
def test_as_in_patsy(term):
    data = D.drop(columns="C")
    ours, theirs = fit(f"y ~ {term}", data), smf.ols(f"y ~ {term}", data).fit()
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-8)
    if "Sum" in term:
        assert_allclose(np.sort(ours.params), np.sort(theirs.params))


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("site.astype(str)", "factor(site)"),
        ("site.map({1: 0, 2: 1, 3: -1, 4: 1 + 1})", "ifelse(site == 3, -1, site %/% 2)"),
        ("g.map({'hi': 'a', 'lo': 'b', 'Mid': 'a'})", "I(g == 'lo')"),
        ("factor(long)", "factor(site)"),
        ("factor(sixteen)", "factor(site)"),
        ("me(log(cbind(t, t + s^2)))", "me(cbind(log(t), log(t + s^2)))"),
        ("C(g, contr.treatment('lo'))", "relevel(g, 'lo')"),
    ],
)
def test_other_spellings(term, same):
    data = D.assign(long=10**18 + D["site"], sixteen=10**15 + D["site"])
    with quiet():
        assert_allclose(fit(f"y ~ {term}", data).params, fit(f"y ~ {same}", data).params)


def test_parameters_inside_a_distribution_function():
    start = {"a": 4, "k": 3, "m": 0, "sc": 1}
    written_out = fit("y ~ a + k/(1 + exp(-(x - m)/sc))", D, start=start)
    assert_allclose(fit("y ~ a + k*plogis(x, m, sc)", D, start=start).params, written_out.params, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(x > quantile(x)[2])", "R counts from 1"),
        ("y ~ I(x - x[1])", "R counts from 1"),
        ("y ~ np.log(t, out=x)", "overwrite"),
        ("y ~ I(factor(g) > 'hi')", "no order"),
        ("y ~ C(factor(site), contr.treatment(2))", "for 2 levels, and 4 occur"),
        ("y ~ pmax(dose, t, na.rm=TRUE)", "na.rm= cannot keep"),
        ("y ~ cbind(a=x, t)", "named and unnamed"),
        ("y ~ log(date)", "as.numeric"),
        ("y | se(t) ~ x", r"brms's y \| se\(\)"),
        ("y ~ me(x, sd=t - 1.05)", r"t - 1.05 is below 0 in \d of the rows, first at index \d"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(mf.MEVSError, match=message):
        mf.mevs(formula, D)
