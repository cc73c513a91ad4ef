"""A long path that is crossed in strides chooses as the one that finds every drop."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from benchmarks.simulated_wide import wide
from tests.selection.test_optimality import DERIVATIVES
from tests.support import may_drop_real_terms, summary_text

pytestmark = may_drop_real_terms
SPARSE = {"x1": 1.0, "x2": 0.5, "x5": 0.7, "x8": -0.5}


def long_model(seed, family="gaussian", n=500, p=40, slopes=SPARSE, rho=0.6):
    formula, data, _ = wide(seed, n, p, family, slopes, 0.3, rho)
    data["g"] = np.random.default_rng(seed).choice(list("abcd"), n)
    options = {} if family == "cox" else {"family": family}
    return mf.mevs(formula + " + x1:x3", data, **options)


def assert_same_fit(first, second):
    assert first.selected == second.selected
    assert_allclose(first.params, second.params, atol=1e-4)
    assert_allclose(first.bse, second.bse, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"penalty": "mcp"}, {"penalty": "lasso"}, {"relax": True}])
@pytest.mark.parametrize(("seed", "family"), [(0, "gaussian"), (1, "binomial"), (2, "cox")])
def test_the_choice_is_that_of_every_drop(seed, family, options):
    model = long_model(seed, family)
    strides, drops = model.fit(**options), model.fit(solver="drops", **options)
    assert len(strides.path) < len(drops.path)
    assert_same_fit(strides, drops)


@pytest.mark.parametrize("real", [4, 70])
def test_a_leap_passes_over_no_choice(real):
    model = long_model(0, n=1500, p=130, slopes={f"x{j + 1}": 0.5 for j in range(real)}, rho=0.0)
    strides = model.fit()
    assert len(strides.selected) == real
    assert_same_fit(strides, model.fit(solver="drops"))


@pytest.mark.parametrize("penalty", DERIVATIVES)
@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_each_stride_solves_the_equations_as_printed(penalty, rho):
    formula, data, _ = wide(1, 300, 130, "gaussian", SPARSE, 0.0, rho)
    model = mf.mevs(formula, data)
    results = model.fit(penalty, scale="none")
    assert -results.path["n_selected"].diff().min() > 20
    for lam, beta in results.coef_path.iterrows():
        score = model.exog.T @ (model.endog - model.exog @ beta) / 300
        pull = np.sign(beta) * DERIVATIVES[penalty](np.abs(beta), lam)
        pull["Intercept"] = 0
        assert np.abs(score - pull)[beta != 0].max() < 1e-6
        assert np.abs(score[beta == 0]).max(initial=0) <= lam + 1e-6


def test_another_criterion_looks_within_the_strides_and_changes_nothing():
    model = long_model(3, p=90, rho=0.0)
    results, drops = model.fit(), model.fit(solver="drops")
    before = results.path
    assert "<- GCV nearby" in summary_text(results)
    by_aic = results.select("aic")
    assert_same_fit(by_aic, drops.select("aic"))
    assert len(by_aic.path) > len(before)
    assert "GCV nearby" not in summary_text(results.select("gcv")) + summary_text(drops)
    assert by_aic.select("bic").path.equals(before)
    assert pickle.loads(pickle.dumps(results)).select("aic").path.equals(by_aic.path)


def test_a_lambda_within_a_stride_is_solved_and_drawn():
    model = long_model(4, rho=0.0)
    results = model.fit()
    lam = results.path["lam"][1:3].mean()
    assert_same_fit(results.select(lam=lam), model.fit(lam=lam, solver="drops"))
    assert len(results.plot_path().axes[0].lines) > 40
