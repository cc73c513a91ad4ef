"""The ordinary, corrected and conditional scores."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import mevs_formula as mf
from mevs_formula.scores.conditional import CountConditional
from tests.support import assert_recovers, fit, quiet, simulated

DATA = simulated()
families, links = sm.families, sm.families.links


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", families.Gaussian()),
        ("b", families.Binomial()),
        ("count", families.Poisson()),
        ("b", families.Binomial(links.Probit())),
        ("b", families.Binomial(links.CLogLog())),
        ("pos", families.Gamma(links.Log())),
        ("I(pos + 3)", families.Gamma()),
        ("pos", families.Gaussian(links.Log())),
        ("pos", families.InverseGaussian(links.Log())),
        ("pos", families.Tweedie(var_power=1.5)),
        ("count", families.NegativeBinomial(alpha=0.3)),
    ],
)
def test_no_error_is_statsmodels_glm(response, family):
    ours = fit(f"{response} ~ me(w, var=0)*z + g", DATA, family)
    theirs = smf.glm(f"{response} ~ w*z + g", DATA, family=family)
    theirs = theirs.fit(cov_type="HC0", tol=1e-13, tol_criterion="params", maxiter=300)
    order = [name.replace("me(w)", "w") for name in ours.params.index]
    assert_allclose(ours.params, theirs.params[order], atol=1e-8, rtol=0)
    assert_allclose(ours.bse, theirs.bse[order], atol=1e-8, rtol=0)
    assert ours.deviance == pytest.approx(theirs.deviance)


def test_estimated_alpha_is_statsmodels_negative_binomial():
    ours, theirs = fit("count ~ z", DATA, "negativebinomial"), smf.negativebinomial("count ~ z", DATA)
    theirs = theirs.fit(method="newton", disp=False, cov_type="HC0")
    assert_allclose([*ours.params, ours.dispersion], theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse.iloc[:2], rtol=1e-4)


def test_gaussian_is_the_method_of_moments():
    design = np.column_stack([np.ones(len(DATA)), DATA["w"], DATA["z"]])
    expected = np.linalg.solve(design.T @ design - np.diag([0, (DATA["u"] / 2).sum(), 0]), design.T @ DATA["y"])
    assert_allclose(fit("y ~ me(w, var=u/2) + z", DATA).params, expected, rtol=1e-10)


@pytest.mark.parametrize("shape", ["normal", "skewed"])
@pytest.mark.parametrize(
    ("response", "family", "method", "slope"),
    [
        ("y", "gaussian", "corrected", 1),
        ("b", "binomial", "conditional", 1),
        ("cbind(hits, trials - hits)", "binomial", "conditional", 1),
        ("count", "poisson", "corrected", 0.5),
    ],
)
def test_recovers_the_truth(response, family, method, slope, shape):
    results = fit(f"{response} ~ me(w, sd=.5)*z + me(w):g + g", simulated(40_000, shape=shape), family)
    assert results.method == method
    assert_recovers(results, {"me(w)": slope, "z": slope / 2, "me(w):z": 0, "me(w):g[T.b]": 0}, far_off="me(w)")


def test_the_conditional_poisson_score_on_request():
    results = fit("count ~ me(w, sd=.5) + z", simulated(10_000), "poisson", method="conditional")
    assert_recovers(results, {"me(w)": 0.5, "Intercept": 0.5}, far_off="me(w)")


def test_counts_in_the_thousands():
    data = simulated(2000)
    data["count"] = np.random.default_rng(1).poisson(np.exp(8 + 0.5 * data["x"]))
    assert_recovers(
        fit("count ~ me(w, sd=.5)", data, "poisson", method="conditional"),
        {"Intercept": 8, "me(w)": 0.5},
        far_off="me(w)",
    )


@pytest.mark.parametrize("trials", [None, 3, 40, 5000])
def test_the_sum_around_the_mode_is_the_whole_sum(trials):
    random = np.random.default_rng(0)
    eta = random.uniform(-4, 4 if trials else 8.5, 300)
    y = random.binomial(trials, special.expit(eta)) if trials else random.poisson(np.exp(eta))
    variance = 10.0 ** random.uniform(-7, 0.5, 300)
    eta += random.normal(size=300) * np.sqrt(variance)
    k = np.arange((trials or 9000) + 1.0)[:, None]
    exponent = (k - y) * eta - (k - y) ** 2 * variance / 2 - special.gammaln(k + 1)
    exponent -= special.gammaln(trials - k + 1) if trials else 0
    expected = y - (special.softmax(exponent, axis=0) * k).sum(axis=0)
    omega = np.array([[0, 0], [0, 1]])[:, :, None] * variance
    score = CountConditional(y, np.array([np.ones(300), eta]), omega, trials and np.full(300, trials))
    assert_allclose(score.values(np.array([np.zeros(300), np.ones(300)]))[0], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("y ~ me(w, sd=.5)*me(w2, sd=.1) + I(w^3)", "gaussian", "auto"),
        ("b ~ me(w, sd=u/2)*g + me(z, sd=.2)", "binomial", "auto"),
        ("cbind(hits, trials - hits) ~ me(w, sd=.5)*z", "binomial", "auto"),
        ("count ~ me(w, sd=.5)*z", "poisson", "conditional"),
        ("cbind(hits, trials - hits) ~ me(w, sd=.5)*z", "binomial", "corrected"),
        ("count ~ me(w, sd=.5)*z", "poisson", "corrected"),
        ("b ~ me(w, sd=.5) + z + s(u, bs='kernel')", "binomial", "auto"),
        ("y ~ me(w, instrument=w2)*z + me(noise, sd=.1)", "gaussian", "auto"),
    ],
)
def test_jacobians_match_finite_differences(formula, family, method):
    with quiet():
        full = fit(formula, DATA, family, method=method, weights="pos")._selector.full
    at = full.root.params * 0.9
    slope = full.equations.linearise(at)[1]
    steps = 1e-5 * np.eye(len(at))
    numeric = np.transpose([full.equations.mean(at - step) - full.equations.mean(at + step) for step in steps]) / 2e-5
    assert_allclose(slope, numeric, atol=2e-5 * np.abs(slope).max())


@pytest.mark.parametrize("term", ["scale(me(w, sd=.5))", "I(2*me(w, sd=.5) - z)", "log(exp(me(w, sd=.5)))"])
def test_affine_is_judged_from_the_numbers(term):
    results = fit(f"b ~ {term} + z", DATA, "binomial")
    assert results.method == "conditional"
    assert_allclose(results.fittedvalues, fit("b ~ me(w, sd=.5) + z", DATA, "binomial").fittedvalues, atol=1e-9)


@pytest.mark.parametrize("term", ["abs(w)", "pmax(w, 1.5)", "I(w * ifelse(u > .99, w, 0))", "I(1e-6 * w^2)"])
def test_a_bend_anywhere_is_noticed(term):
    assert mf.mevs(f"b ~ me(w, sd=.5) + {term}", DATA, "binomial")._analysis.method.name == "efficient"


def test_polynomial_score_is_the_average_at_imaginary_errors():
    data = DATA.assign(v=DATA["noise"] + DATA["z"])
    t, weights = np.polynomial.hermite_e.hermegauss(5)
    e1, e2 = (grid.ravel()[:, None] for grid in np.meshgrid(t, t))
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    a, b = data["w"].to_numpy() + 0.4j * e1, data["v"].to_numpy() + 0.3j * (0.6 * e1 + 0.8 * e2)
    design = np.array([np.ones_like(a), a, b, a**2, a * b])
    gram = np.einsum("q,jqn,kqn->jk", weights, design, design).real
    expected = np.linalg.solve(gram, np.einsum("q,jqn,n->j", weights, design, data["y"]).real)
    results = fit("y ~ me(w, sd=.4)*me(v, sd=.3) + I(w^2)", data, error_corr={("w", "v"): 0.6})
    assert results.method == "corrected"
    assert_allclose(results.params, expected, rtol=1e-8)


def test_polynomial_score_under_laplace_error():
    random = np.random.default_rng(0)
    x = random.normal(size=200_000)
    data = {"y": x + x**2 + random.normal(size=len(x)), "w": x + random.laplace(0, 0.5**1.5, len(x))}
    results = fit("y ~ me(w, sd=.5, dist='laplace') + I(w^2)", data)
    assert_recovers(results, {"I(me(w) ** 2)": 1, "Intercept": 0}, far_off="I(me(w) ** 2)")
    assert results.params.iloc[2] - fit("y ~ me(w, sd=.5) + I(w^2)", data).params.iloc[2] > 3.5 * results.bse.iloc[2]


def test_implausible_noise_is_reported():
    with pytest.warns(mf.MEVSWarning, match="residual variance is negative"):
        fit("x ~ me(w, sd=.7)", DATA)
    with pytest.warns(mf.MEVSWarning, match='method="corrected"'):
        fit("I(count * trials) ~ me(w, sd=.2)", DATA, "poisson", method="conditional")
