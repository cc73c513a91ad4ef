"""Many exact columns absorb part of an error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from benchmarks import simulated_meetings as cases
from tests.support import assert_recovers, fit, quiet, reference


def pairs(n=400, seed=0):
    data = cases.fixed_effects(n, np.random.default_rng(seed)).data
    return data.assign(weight=1 + data["id"] % 3, noise=np.random.default_rng(1).normal(size=n))


@pytest.mark.parametrize("options", [{}, {"groups": "id"}, {"weights": "weight"}])
def test_pairs_give_the_fit_of_their_differences(options):
    data = pairs()
    gaps = data[::2].assign(**{name: np.diff(data[name])[::2] for name in ("w", "y")})
    differenced = fit("y ~ 0 + me(w, var=.5)", gaps, **options)
    # Each fixed effect's own SE rests on one cluster.
    with quiet():
        within = fit("y ~ me(w, sd=.5) + factor(id)", data, **options)
    assert_allclose(within.params["me(w)"], differenced.params["me(w)"])
    assert_allclose(within.bse["me(w)"], differenced.bse["me(w)"])


def test_real_twins():
    results = fit("lw ~ me(own, var=0.81376) + factor(pair)", reference("twins_long.csv"))
    assert_allclose(results.params["me(own)"], 0.160, atol=5e-4)


def test_a_curve_of_the_true_value_beside_fixed_effects():
    random = np.random.default_rng(0)
    (x, u, e), group = random.normal(size=(3, 1500)), np.arange(1500) // 3
    data = {"w": x + 0.4 * u, "id": group, "y": x + 0.5 * x**2 + np.sin(group) + 0.3 * e}
    assert_recovers(fit("y ~ me(w, sd=.4) + I(w^2) + factor(id)", data), {"me(w)": 1, "I(me(w) ** 2)": 0.5})


def test_hc1_does_not_make_up_for_the_fixed_effects_twice():
    model = mf.mevs("y ~ me(w, sd=.5) + factor(id)", pairs())
    assert_allclose(model.fit(None, cov_type="HC1").bse["me(w)"], model.fit(None).bse["me(w)"], rtol=0.01)


def test_copied_rows_share_their_leverage():
    data, formula = pairs(200).assign(row=range(200)), "y ~ me(w, sd=.5) + factor(id)"
    once, thrice = (fit(formula, data.loc[data.index.repeat(k)], groups="row") for k in (1, 3))
    assert_allclose(thrice.params, once.params)
    assert_allclose(thrice.bse["me(w)"], once.bse["me(w)"])


def test_a_selection_allows_for_the_columns_that_it_keeps():
    random = np.random.default_rng(0)
    columns = pd.DataFrame(random.normal(size=(300, 60))).add_prefix("z")
    x, u, e = random.normal(size=(3, 300))
    model = mf.mevs(f"y ~ me(w, sd=.5) + {' + '.join(columns)}", data := columns.assign(w=x + 0.5 * u, y=x + 0.5 * e))
    selected = model.fit()
    alone = fit(f"y ~ me(w, sd=.5) + {' + '.join([*selected.selected[1:], '1'])}", data)
    for kept, expected in ((selected.refit(), alone), (selected.select(lam=0), model.fit(None))):
        assert_allclose(kept.params[expected.params.index], expected.params)
        assert_allclose(kept.bse[expected.params.index], expected.bse)


def test_fixed_effects_that_are_kept_while_other_terms_are_selected():
    results = mf.mevs("y ~ me(w, sd=.5) + noise + factor(id)", pairs()).fit(keep="factor(id)")
    assert results.selected == ["me(w)", "factor(id)"]
    assert_allclose(results.refit().params["me(w)"], fit("y ~ me(w, sd=.5) + factor(id)", pairs()).params["me(w)"])


@pytest.mark.parametrize(("family", "method"), [("poisson", "auto"), ("gaussian", "calibration")])
def test_other_corrections_warn(family, method):
    random = np.random.default_rng(0)
    x, u = random.normal(size=(2, 300))
    data = {"w": x + 0.3 * u, "id": np.arange(300) // 5, "y": random.poisson(np.exp(2 + 0.3 * x))}
    with pytest.warns(mf.MEVSWarning, match="absorbs part of the error"):
        fit("y ~ me(w, sd=.3) + factor(id)", data, family, method=method)
