"""The efficient score's defining property, E[psi | X = x] = 0, by quadrature at points between its nodes."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import mevs_formula as mf
from mevs_formula.fitting.assemble import blocks_of, likelihood_of
from mevs_formula.scores.efficient.score import efficient_score
from mevs_formula.scores.system import LOG_DISPERSION

# For each response: its family, the coefficients of 1, x and x^2, its law given eta, and its dispersion.
RESPONSES = {
    "binary": ("binomial", [-1, 1.5, 2], lambda eta: stats.bernoulli(expit(eta)), None),
    "probit": (
        sm.families.Binomial(sm.families.links.Probit()),
        [-0.5, 1, 0.5],
        lambda eta: stats.bernoulli(stats.norm.cdf(eta)),
        None,
    ),
    "count": ("poisson", [1, 0.7, -0.2], lambda eta: stats.poisson(np.exp(eta)), None),
    "large count": ("poisson", [5, 0.4, -0.05], lambda eta: stats.poisson(np.exp(eta)), None),
    "overdispersed": ("negativebinomial", [1.5, 0.6, -0.1], lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta))), 0.5),
    "continuous": ("gaussian", [0, 1, 0.5], lambda eta: stats.norm(eta, 0.5), 0.25),
    "gamma": (
        sm.families.Gamma(sm.families.links.Log()),
        [0, 0.5, 0.2],
        lambda eta: stats.gamma(4, scale=np.exp(eta) / 4),
        0.25,
    ),
}
ERRORS = {
    "normal": stats.norm(),
    "laplace": stats.laplace(scale=0.5**0.5),
    "uniform": stats.uniform(-(3**0.5), 12**0.5),
}


def response_rule(law):
    if hasattr(law.dist, "pmf"):
        y = np.arange(max(law.ppf(1e-10), 0), law.ppf(1 - 1e-10) + 2)[: 2 if law.dist.name == "bernoulli" else None]
        return y, law.pmf(y)
    t, weights = np.polynomial.hermite_e.hermegauss(24)
    return np.where(t < 0, law.ppf(stats.norm.cdf(t)), law.isf(stats.norm.sf(t))), weights / weights.sum()


def relative_bias(response, sd, dist="normal", corrected=True):
    """The worst |E[psi | x]| / sd(psi) over x in [-2.3, 2.3], for rows whose levels lie between table nodes."""
    family, coefs, law, dispersion = RESPONSES[response]
    random = np.random.default_rng(0)
    x, level = random.normal(size=2000), random.uniform(-0.5, 0.5, 2000)
    data = {"w": x + sd * ERRORS[dist].rvs(2000, random), "o": level}
    data["y"] = law(np.polyval(coefs[::-1], x) + level).rvs(random_state=random)
    formula = f"y ~ me(w, sd={sd}, dist='{dist}') + I(w^2) + offset(o)"
    data, joint = mf.mevs(formula, data, family, method="efficient")._analysis.data, dispersion is not None
    params = np.append(coefs, np.log([dispersion] if dispersion else []))
    c = blocks_of(data, data.design, [LOG_DISPERSION] * joint).local(params)
    model, errors = (
        likelihood_of(data, data.design, joint, dispersion or 1.0),
        data.errors.scaled(1 if corrected else 0.04),
    )
    score = efficient_score(model, errors, data.errors, data.dependence.plug_in, c, "normal")
    spread = score.values(c).std(axis=1)

    edges = np.linspace(*ERRORS[dist].ppf([1e-9, 1 - 1e-9]), 241)
    u, u_weights = (edges[1:] + edges[:-1]) / 2, ERRORS[dist].pdf((edges[1:] + edges[:-1]) / 2)
    blocks = []
    for true, own in zip(np.linspace(-2.3, 2.3, 14), level):
        y, y_weights = response_rule(law(np.polyval(coefs[::-1], true) + own))
        weights = np.outer(y_weights, u_weights / u_weights.sum()).ravel()
        blocks.append((np.tile(true + sd * u, len(y)), y.repeat(len(u)), np.full(len(weights), own), weights))
    w, y, own, weights = map(np.concatenate, zip(*blocks))
    likelihood = replace(score.likelihood, y=y, trials=np.ones(len(y)))
    likelihood.__dict__["eta_bounds"] = score.likelihood.eta_bounds
    at = np.repeat(params[:, None], len(y), axis=1)
    at[0] += own
    psi = replace(score, likelihood=likelihood, rows=np.arange(len(y)), observed=w[None]).values(at)
    starts = np.cumsum([0] + [len(block[0]) for block in blocks[:-1]])
    return (np.abs(np.add.reduceat(psi * weights, starts, axis=1)) / spread[:, None]).max()


@pytest.mark.parametrize("sd", [0.1, 0.3, 0.6])
@pytest.mark.parametrize("response", RESPONSES)
def test_score_has_mean_zero_given_the_true_value(response, sd):
    assert relative_bias(response, sd) < 1e-3


@pytest.mark.parametrize("dist", ["laplace", "uniform"])
def test_laws_with_corners(dist):
    assert relative_bias("binary", 0.3, dist) < 1e-2


def test_the_check_fails_when_the_error_is_understated():
    assert relative_bias("binary", 0.3, corrected=False) > 0.05
