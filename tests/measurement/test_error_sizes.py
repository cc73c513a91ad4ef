"""Replicates, validation data, instruments, correlated errors, weights and clusters."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.sandbox.regression.gmm import IV2SLS

import mevs_formula as mf
from mevs_formula.measurement.laws import TICKS, empirical_law
from tests.support import assert_recovers, fit, simulated

DATA = simulated(1000).assign(w2=lambda d: d["w2"].mask(d["u"] > 0.2), known=lambda d: d["x"].mask(d["u"] > 0.2))
W, W2, Z, B = (DATA[name].to_numpy() for name in ("w", "w2", "z", "b"))
PAIRED = np.isfinite(W2)


def logistic_rows(observed, variance, beta):
    design = np.column_stack([np.ones(len(B)), observed + (B - 0.5) * variance * beta[1], Z])
    return design * (B - expit(design @ beta))[:, None]


def replicates(at, weights):
    rows = logistic_rows(np.nanmean([W, W2], axis=0), at[3] / (1 + PAIRED), at[:3])
    return np.column_stack([rows, np.where(PAIRED, (W - W2) ** 2 / 2 - at[3], 0)])


def validation(at, weights):
    rows = logistic_rows(np.where(PAIRED, DATA["x"], W), at[3] * ~PAIRED, at[:3])
    return np.column_stack([rows, PAIRED * ((W - DATA["x"]) ** 2 - at[3])])


def reliability(at, weights):
    return np.column_stack([logistic_rows(W, at[3], at[:3]), 0.2 * (W - np.average(W, weights=weights)) ** 2 - at[3]])


@pytest.mark.parametrize(
    ("term", "psi"),
    [("me(cbind(w, w2))", replicates), ("me(w, truth=known)", validation), ("me(w, reliability=.8)", reliability)],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_variances_equation_is_stacked(term, psi, weighted):
    weights, groups = (DATA["trials"].to_numpy(), np.arange(1000) // 5) if weighted else (np.ones(1000), None)
    stacked = mf.EstimatingEquations(lambda at: psi(at, weights) * weights[:, None], [0, 1, 0, 0.2], groups=groups).fit(
        None
    )
    results = fit(f"b ~ {term} + z", DATA, "binomial", weights=weights, groups=groups)
    assert_allclose([*results.params, results.errors["var"].item()], stacked.params, rtol=1e-7)
    assert_allclose([*results.bse, results.errors["var_se"].item()], stacked.bse, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "efficient", "calibration", "simex"])
@pytest.mark.parametrize("smooth", ["", "+ s(u, bs='kernel')"])
def test_an_estimated_variance_widens_the_intervals(method, smooth):
    data = simulated(500).assign(w2=lambda d: d["w2"].mask(d.index >= 20))
    estimated = mf.mevs(f"y ~ me(cbind(w, w2)) + z {smooth}", data, method=method).fit(None, seed=0)
    variance = estimated.errors["var"].item()
    known = mf.mevs(f"y ~ me(cbind(w, w2), var={variance}) + z {smooth}", data, method=method).fit(None, seed=0)
    assert_allclose(estimated.params, known.params, atol=1e-6)
    assert estimated.bse["me(w)"] > 1.3 * known.bse["me(w)"]


def test_unequal_numbers_of_replicates():
    data, random = simulated(20_000), np.random.default_rng(1)
    data["w3"] = data["x"] + random.normal(0, 0.5, len(data))
    data[["w", "w2", "w3"]] = data[["w", "w2", "w3"]].mask(random.uniform(size=(len(data), 3)) < 0.5)
    results = fit("b ~ me(cbind(w, w2, w3)) + z", data, "binomial")
    assert results.nobs == data[["w", "w2", "w3"]].notna().any(axis=1).sum()
    assert abs(results.errors["var"].item() - 0.25) < 3.5 * results.errors["var_se"].item()
    assert_recovers(results, {"me(w)": 1}, far_off="me(w)")


def test_validation_with_the_general_score():
    data = simulated(8000).assign(known=lambda d: d["x"].mask(d["u"] > 0.2))
    assert_recovers(fit("b ~ me(w, truth=known) + I(w^2) + z", data, "binomial"), {"me(w)": 1}, far_off="me(w)")


@pytest.mark.parametrize("law", [stats.norm(), stats.laplace(), stats.uniform(-1, 2)])
def test_the_empirical_law_approaches_the_true_one(law):
    first, second = law.rvs((2, 20_000), np.random.default_rng(0))
    masses = empirical_law(first - second, np.ones(20_000)).masses
    edges = (np.arange(len(masses)) - len(masses) // 2 + 0.5) / TICKS
    assert np.abs(np.cumsum(masses) - law.cdf(edges * law.std())).max() < 0.02


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ me(cbind(w, w2 + 0.3), kind='classical')", "differ systematically"),
        ("y ~ me(w + 0.3, truth=known, kind='classical')", "its mean is"),
        ("y ~ me(0.6 * w, truth=known, kind='classical')", "its slope on the true value"),
        ("y ~ me(w, instrument=noise)", "is weak"),
    ],
)
def test_warnings(formula, message):
    with pytest.warns(mf.MEVSWarning, match=message):
        fit(formula, DATA)


@pytest.mark.parametrize("instruments", [["w2"], ["w2", "count"]])
def test_an_instrument_gives_two_stage_least_squares(instruments):
    data = simulated(2000)
    results = fit(f"y ~ me(w, instrument=cbind({', '.join(instruments)}))*z", data)
    design = np.column_stack([np.ones(2000), data["w"], data["z"], data["w"] * data["z"]])
    tools = np.column_stack([design[:, [0, 2]], data[instruments], data[instruments].mul(data["z"], axis=0)])
    expected = IV2SLS(data["y"].to_numpy(), design, tools).fit()
    assert_allclose(results.params, expected.params, rtol=1e-9)
    fitted = tools @ np.linalg.lstsq(tools, design, rcond=None)[0]
    half = np.linalg.solve(fitted.T @ design, fitted.T * expected.resid)
    assert_allclose(results.cov_params(), half @ half.T, rtol=1e-7)
    assert abs(results.errors["var"].item() - 0.25) < 3.5 * results.errors["var_se"].item() < 0.1


@pytest.mark.parametrize("basis", ["spline", "kernel"])
def test_an_instrument_with_selection_and_a_smooth(basis):
    data = simulated(3000).assign(y=lambda d: d["y"] + np.sin(6 * d["u"]))
    results = mf.mevs(f"y ~ me(w, instrument=w2) + z + noise + s(u, bs='{basis}')", data).fit()
    assert results.dropped == ["noise"]
    assert_recovers(results, {"me(w)": 1}, far_off="me(w)")


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("b", "binomial")])
def test_correlated_errors(response, family):
    data = simulated(40_000).assign(v=lambda d: d["z"] + 0.8 * (d["w"] - d["x"]) + 0.3 * d["noise"])
    formula = f"{response} ~ me(w, sd=.5) + me(v, sd=.5)"
    results = fit(formula, data, family, error_corr={("v", "w"): 0.8})
    assert_recovers(results, {"me(w)": 1, "me(v)": 0.5})
    assert abs(fit(formula, data, family).params["me(v)"] - 0.5) > 3.5 * results.bse["me(v)"]


@pytest.mark.parametrize("formula", ["b ~ me(cbind(w, w2))*z", "b ~ me(w, reliability=.8) + s(u, bs='kernel', bw=.1)"])
def test_whole_weights_repeat_rows(formula):
    repeated = DATA.loc[DATA.index.repeat(DATA["count"])]
    expected = fit(formula, repeated, "binomial", groups=repeated.index.to_numpy())
    results = fit(formula, DATA, "binomial", weights="count")
    assert_allclose(results.params, expected.params, rtol=1e-7)
    assert_allclose(results.bse, expected.bse, rtol=1e-6)
    assert results.deviance == pytest.approx(expected.deviance)


def test_the_scale_of_the_weights_changes_nothing():
    first, second = (mf.mevs("b ~ me(w, sd=.5)*z", DATA, "binomial", weights=k * DATA["pos"]).fit() for k in (1, 500))
    assert_allclose(first.path["bic"], second.path["bic"])


def test_clusters_as_in_statsmodels():
    groups = np.arange(1000) // 10
    expected = smf.glm("b ~ w + z", DATA, family=sm.families.Binomial())
    expected = expected.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}, tol=1e-12)
    assert_allclose(fit("b ~ w + z", DATA, "binomial", groups=groups.astype(str)).bse, expected.bse, rtol=1e-7)
    with pytest.warns(mf.MEVSWarning, match="only 10 clusters"):
        fit("b ~ w", DATA, "binomial", groups=groups // 10)
