"""Indicators of one true value."""

import pickle
import re

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import mevs_formula as mf
from tests.support import assert_recovers, fit, quiet, reference, simulated, summary_text

ITEMS = 'me(cbind(i1, i2, i3), kind="items")'
FOUR = 'me(cbind(i1, i2, i3, i4), kind="items")'


def indicators(n=600, seed=0, shape="normal"):
    data = simulated(n, seed, shape=shape)
    random = np.random.default_rng(seed + 1000)
    x = data.x
    e = random.normal(size=(4, n))
    items = {"i1": x + 0.9 * e[0], "i2": 3 + 2 * (x + 0.8 * e[1]), "i3": -0.5 * (x + e[2]), "i4": x + e[3]}
    return data.assign(**items, time=random.exponential(np.exp(-x)), event=1)


@pytest.mark.parametrize("seed", range(4))
def test_three_items_have_a_closed_form(seed):
    data = indicators(200, seed)
    s = np.cov(data[["i1", "i2", "i3", "y"]].T, ddof=0)
    true_variance = s[0, 1] * s[0, 2] / s[1, 2]
    loadings = np.array([1, s[1, 2] / s[0, 2], s[1, 2] / s[0, 1]])
    pulls = loadings / (np.diag(s)[:3] - loadings**2 * true_variance)
    slope = pulls @ s[:3, 3] / (pulls @ loadings) / true_variance
    results = fit(f"y ~ {ITEMS}", data)
    assert results.params.to_numpy() == pytest.approx([data.y.mean() - slope * data.i1.mean(), slope])
    assert results.errors.loc["me(i1)", "var"] == pytest.approx(1 / (pulls @ loadings))


def test_four_items_get_their_maximum_likelihood():
    data = indicators(300)
    s = np.cov(data[["i1", "i2", "i3", "i4"]].T, ddof=0)

    def misfit(params):
        sigma = np.outer(params[:4], params[:4]) + np.diag(params[4:])
        return np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, s))

    best = optimize.minimize(misfit, [1, 2, -0.5, 1, 0.8, 2.5, 0.25, 1], tol=1e-9).x
    variance = best[0] ** 2 / np.sum(best[:4] ** 2 / best[4:])
    assert fit(f"y ~ {FOUR}", data).errors.loc["me(i1)", "var"] == pytest.approx(variance, rel=1e-4)


def test_political_democracy():
    results = fit('y1 ~ me(cbind(x1, x2, x3), kind="items")', reference("poldem.csv"))
    assert abs(results.params["me(x1)"] - 1.33248) < 0.435 / 3
    assert "Loadings: 1, 2.193, 1.824." in summary_text(results)


@pytest.mark.parametrize(
    ("left", "family", "slope"),
    [
        ("y", "gaussian", 1.0),
        ("b", "binomial", 1.0),
        ("count", "poisson", 0.5),
        ("pos", sm.families.Gamma(sm.families.links.Log()), 0.5),
        ("Surv(time, event)", None, 1.0),
    ],
)
def test_every_family_with_blanks_that_follow_the_true_value(left, family, slope):
    data = indicators(6000 if left == "b" else 1200, shape="skewed")
    data.loc[(data.x > 0) & (data.u < 0.5), "i2"] = np.nan
    data.loc[(data.z > 0) & (data.u > 0.4), "i1"] = np.nan
    options = {"family": family} if family else {}
    results = fit(f"{left} ~ {ITEMS} + z", data, **options)
    assert results.nobs == len(data)
    assert_recovers(results, {"me(i1)": slope})


def test_the_ses_are_the_derivative_in_the_weights():
    data = indicators(60, seed=1).assign(id=np.arange(60) // 5)
    data.loc[::4, "i3"] = np.nan
    with quiet():
        results = fit(f"y ~ {ITEMS}", data, groups="id")
        moved = [fit(f"y ~ {ITEMS}", data, weights=1 + 1e-5 * (data.id == k)).params for k in range(12)]
    influence = (np.array(moved) - results.params.to_numpy()) / 1e-5
    assert results.bse.to_numpy() == pytest.approx(np.linalg.norm(influence, axis=0), rel=1e-3)


def test_only_the_first_items_units_and_place_matter():
    data = indicators(300)
    results = fit(f"y ~ {FOUR} + z", data)
    other = fit('y ~ me(cbind(i1, 7 - 1000*i4, i3/1000, i2), kind="items") + z', data)
    assert other.params.to_numpy() == pytest.approx(results.params.to_numpy(), rel=1e-6)
    assert other.bse.to_numpy() == pytest.approx(results.bse.to_numpy(), rel=1e-4)


def test_position_is_no_occasion():
    data = indicators(400)
    e = np.random.default_rng(5).normal(size=(3, 400))
    data = data.assign(a=data.z + e[0], c=data.z + e[1], d=data.z + e[2])
    first, second = (fit(f'y ~ {ITEMS} + me(cbind(a, {rest}), kind="items")', data) for rest in ("c, d", "d, c"))
    assert first.params.to_numpy() == pytest.approx(second.params.to_numpy())
    assert "covariance of the errors" not in summary_text(first)


def test_the_members_of_the_results():
    results = mf.mevs(f"y ~ {ITEMS} + z + noise", indicators(300)).fit()
    assert results.selected == ["me(i1)", "z"]
    assert max(map(len, str(results.summary()).splitlines())) <= 80
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())
    as_fitted = results.sensitivity("i1", var=[results.errors.loc["me(i1)", "var"]])
    assert as_fitted.params["me(i1)"].item() == pytest.approx(results.params["me(i1)"])
    assert results.bootstrap(3, seed=0).n_failed == 0
    assert results.plot_error().axes


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        (FOUR, {"i4": lambda d: d.i4 + 0.6 * (d.i1 - d.x)}, "do not measure just one thing"),
        (FOUR, {"i4": lambda d: d.i4 + 0.6 * (d.y - d.x)}, "related to the response.*item 4"),
        (FOUR, {"i1": lambda d: d.noise}, "Put a stronger item first"),
        (ITEMS, {"i1": lambda d: d.i2 - 3 * d.i3 + d.noise}, "error variance of 0 or less"),
        ("me(cbind(i1, i4, i2))", {"i2": lambda d: 1.6 * d.w}, 'kind="items"'),
    ],
)
def test_cautions(term, change, message):
    with pytest.warns(mf.MEVSWarning) as caught:
        fit(f"y ~ {term}", indicators(1000).assign(**change))
    assert re.search(message, " ".join(str(w.message) for w in caught))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('me(cbind(i1, i2), kind="items")', "3 or more items"),
        ('me(cbind(i1, i2, 2*i1), kind="items")', "copies of each other"),
        ('me(cbind(i1, i2, 0*i3), kind="items")', "Item 3 .* is constant"),
        ('me(cbind(i1, i2, rare), kind="items")', "beside another in 5 rows"),
        ('me(cbind(i1, i2, i3), kind="items", sd=1)', "cannot use sd="),
    ],
)
def test_refusals(term, message):
    data = indicators(100)
    with pytest.raises(mf.MEVSError, match=message):
        fit(f"y ~ {term}", data.assign(rare=data.i3.head(5)))
