"""Bad input gets an error that names the culprit and the fix."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats  # noqa: F401  (used inside formulas)

import mevs_formula as mf
from tests.support import quiet, simulated

DATA = simulated(300).assign(
    one=1.0,
    same="a",
    twice=lambda d: 2 * d["z"] + 1,
    huge=lambda d: d["z"].mask(d.index == 2, np.inf),
    when=pd.Timestamp("2020-01-01"),
    perfect=lambda d: d["b"] + d["u"] / 2,
    rare=lambda d: np.where((d["b"] == 0) & (d["count"] == 0), "never", "often"),
    copy=lambda d: d["w"] + 0.1 * d["noise"],
    Intercept=lambda d: d["u"],
)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ me(w, 0.3)", r"me\(w, sd=0.3\) or me\(w, var=0.3\)"),
        ("y ~ me(w, u)", "sd=u"),
        ("y ~ me(w)", "does not say how large"),
        ("y ~ me(w, sd=-1)", "negative"),
        ("y ~ me(w, sd=.1, var=.1)", "size twice"),
        ("y ~ me(w, sd=.1) + I(me(w, sd=.2)^2)", "conflicting"),
        ("y ~ me(w, sd=.1) + me(exp(w), sd=.2)", "conflict"),
        ("y ~ me(exp(w), sd=.2) + w", "would go uncorrected"),
        ("y ~ me(cbind(w, w2)) + w2", "would go uncorrected"),
        ("y ~ me(w, vars=.1)", "Did you mean 'var'"),
        ("y ~ me(w, reliability=80)", "at most 1"),
        ("y ~ me(w, sd=.1, dist='cauchy')", "'laplace'"),
        ("y ~ me(w, dist=stats.expon())", "mean 0"),
        ("y ~ me(w, dist=stats.cauchy())", "no finite variance"),
        ("y ~ me(w, sd=.1, dist='empirical')", "needs replicates"),
        ("y ~ me(g, sd=.1)", "is a factor, and error in a factor is misclassification"),
        ("y ~ me(factor(b), sd=.1)", "is a factor, and error in a factor is misclassification"),
        ("me(y) ~ z", "on the response"),
        ("y - w ~ me(w, sd=.1)", "part of the response"),
        ("y ~ me(w, sd=2)", "at or above its observed variance, "),
        ("y ~ me(w, sd=.5) + copy", "given the other covariates"),
        ("y ~ me(w, sd=.65) + me(w2, sd=.65)", "together at or above"),
        ("y ~ I(me(w, sd=.5) > 0)", "into categories"),
        ("y ~ ifelse(me(w, sd=.5) > 0, 1, 0)", "jumps where"),
        ("y ~ z + offset(me(w, sd=.5))", "exactly measured"),
        ("y ~ u + s(u)", r"u is not identified beside s\(u\)"),
        ("y ~ I(u^2) + s(u, bs='kernel')", "not identified"),
        ("y ~ z + s(u, by=z)", r"constant in s\(u\):z is collinear with z"),
        ("y ~ z:s(u)", r"s\(z, by=x\)"),
        ("y ~ I(2 * s(u))", "term of its own"),
        ("y ~ s(u, z)", "one variable"),
        ("y ~ s(u, bs='kernel') + s(z, bs='kernel')", "Make the others splines"),
        ("y ~ s(u, bw=.1)", "Drop bw="),
        ("y ~ s(b)", "distinct values"),
        ("y ~ te(u, z)", "two variables"),
        ("y ~ z + (1 | g)", "groups="),
        ("y ~ z | u", "groups="),
        ("y ~ nosie", "Did you mean 'noise'"),
        ("y ~ Z", "Did you mean 'z'"),
        ("y ~ sqr(u)", "Did you mean 'sqrt'"),
        ("y ~ 2*z", r"inside I\(\)"),
        ("y ~ z +", "ends too early"),
        ("y ~ d$z", "Cannot read"),
        ("z + u", "no response"),
        ("y ~ np.log(u, z)", "overwrite"),
        ("y ~ z + twice", "twice is collinear with Intercept, z"),
        ("y ~ z + cr(z, df=3)", "collinear"),
        ("y ~ z + one", "one is constant"),
        ("y ~ same", "only the level 'a'"),
        ("y ~ Intercept", "Two coefficients would be called"),
        ("y ~ huge", "'huge' is infinite in 1 row"),
        ("y ~ log(z)", r"log\(z\) is undefined"),
        ("y ~ log(count)", r"log\(count\) is infinite"),
        ("y ~ when", "datetime"),
        ("y ~ factor(z)", "Too few rows"),
        ("one ~ z", "constant"),
        ("twice ~ z + u", "fits the response exactly"),
        ("g ~ z", 'family="binomial"'),
    ],
)
def test_formulas(formula, message):
    with quiet(), pytest.raises(mf.MEVSError, match=message):
        mf.mevs(formula, DATA).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("b ~ perfect + z", {"family": "binomial"}, "Separation: perfect"),
        ("b ~ me(w, sd=.5) + rare", {"family": "binomial"}, r"Separation: rare\[T.often\]"),
        ("count ~ z + rare", {"family": "poisson"}, "Separation: rare"),
        ("count ~ z", {"family": "binomial"}, "must be 0 or 1"),
        ("y ~ z", {"family": "poisson"}, "0 or more"),
        ("pos ~ me(w, sd=.5) + I(w^2)", {"family": "poisson", "method": "efficient"}, "whole counts"),
        ("b ~ me(w, sd=1.05)", {"family": "binomial", "method": "conditional"}, "No root"),
        ("b ~ z", {"family": "negativebinomial"}, "not be overdispersed"),
        ("pos ~ me(w, sd=.5)", {"family": sm.families.Tweedie(), "method": "efficient"}, "no density"),
        ("b ~ me(w, sd=.5) + I(w^2)", {"family": "binomial", "method": "conditional"}, "linear in the true"),
        ("b ~ me(w, sd=.5)", {"family": "binomial", "method": "corrected"}, "needs a Gaussian"),
        (
            "b ~ me(w, sd=.5)*me(z, sd=.3)*me(u, sd=.1)",
            {"family": "binomial", "method": "efficient"},
            'at most 2.*"structural"',
        ),
        ("b ~ me(w, sd=.5)*me(z, sd=.01)", {"family": "binomial", "method": "efficient"}, "beyond its limits"),
        ("b ~ me(w, instrument=w2)", {"family": "binomial"}, "only for a Gaussian"),
        ("y ~ me(w, instrument=z) + z", {}, "add nothing"),
        ("y ~ me(w, sd=.5)", {"method": "simex"}, "not defined for SIMEX"),
        ("y ~ a*b*exp(z/9)", {"start": {"a": 1, "b": 1}}, "cannot tell a, b apart"),
        ("y ~ a*z", {"start": {"a": 1, "k": 2}}, "does not use"),
        ("pos ~ log(pos) + z", {"family": "quasipoisson"}, "fits the response exactly"),
        ("y ~ z", {"family": "logit"}, "'binomial'"),
        ("y ~ z", {"weight": "u"}, "Did you mean 'weights'"),
        ("y ~ z", {"weights": "z"}, "negative"),
        ("y ~ z", {"weights": [1, 2]}, "each of the 300 rows"),
        ("y ~ z", {"groups": "one"}, "one cluster"),
        ("y ~ z + u + noise", {"groups": "g"}, "3 clusters cannot"),
        ("y ~ me(w, sd=.1) + z", {"error_corr": {("w", "z"): 0.3}}, "'z' is not one of"),
    ],
)
def test_models(formula, options, message):
    with quiet(), pytest.raises(mf.MEVSError, match=message):
        mf.mevs(formula, DATA, **options).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lamda": 1}, "Did you mean 'lam'"),
        ({"lam": -1}, "0 or more"),
        ({"penalty": "ridge"}, "'scad'"),
        ({"penalty": None, "lam": 1}, "no meaning"),
        ({"criterion": "cp"}, "'gcv'"),
        ({"keep": ["nosie"]}, "Did you mean 'noise'"),
        ({"penalty_weights": {"z": -1}}, "0 or more"),
    ],
)
def test_fit_arguments(options, message):
    with pytest.raises(mf.MEVSError, match=message):
        mf.mevs("y ~ z + noise", DATA).fit(**options)


@pytest.mark.parametrize("formula", ["y ~ factor(id)", "y ~ factor(a)*factor(b)", "y ~ .^6", "y ~ s(id, k=9000)"])
def test_an_oversized_design_is_refused_before_it_is_allocated(formula):
    rows = np.arange(20_000)
    data = {"y": np.sin(rows), "id": rows, "a": rows % 97, "b": rows % 89} | {f"x{j}": rows for j in range(30)}
    tracemalloc.start()
    with pytest.raises(mf.MEVSError, match="limit"):
        mf.mevs(formula, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
