"""The naive search's part in a screen, and intervals by double selection."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from benchmarks.simulated_wide import wide
from tests.support import FIXTURES, fit, summary_text


def test_a_path_among_both_searches_terms_says_what_it_charges():
    formula, data, errors = wide(0, rho=0.8)
    results = mf.mevs(formula, data, error_cov=errors).fit()
    assert "or in a naive one" in summary_text(results)
    assert results.lam == results.path["lam"][results.path["ebic"].idxmin()]
    assert_allclose(pickle.loads(pickle.dumps(results)).refit().params, results.params, atol=1e-8)


def test_a_screen_saved_by_release_0_2_takes_no_naive_terms():
    results = mf.MEVSResults.load(FIXTURES / "release_0_2" / "screened.pickle")
    again = mf.mevs(*wide(0, n=100, p=105, rho=0.8)[:2], error_cov=wide(0, n=100, p=105)[2]).fit()
    assert again.selected != results.selected
    assert_allclose(results.refit().params, results.params, atol=1e-8)
    assert results.all_terms()["term"][1:].tolist() == results.selected


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_a_term_is_fitted_beside_the_neighbours_that_predict_it(family):
    formula, data, errors = wide(1, n=400, p=410, family=family, slopes={"x10": 0.8}, rho=0.7, sd=0.3)
    results = mf.mevs(formula, data, family, error_cov=errors).fit()
    row = results.all_terms("x50").iloc[0]
    by_hand = fit(formula.replace(".", "x10 + x49 + x50 + x51"), data, family, error_cov=errors)
    assert results.selected == ["me(x10)"] and not row["selected"]
    expected = by_hand.tidy().set_index("term").loc["me(x50)"]
    for column in ("estimate", "std.error", "naive"):
        assert row[column] == pytest.approx(expected[column], rel=1e-6)


def test_factors_interactions_smooths_weights_and_clusters():
    formula, data, errors = wide(2, n=150, p=160, slopes={"x1": 2.0}, sd=0.3)
    data = data.assign(g=np.array(list("abc"))[data.index % 3], u=np.linspace(0, 1, 150), weight=1 + data.index % 2)
    model = mf.mevs(f"{formula} + x1:g + s(u)", data, error_cov=errors, weights="weight", groups=data.index // 2)
    table = model.fit().all_terms(["x1", "g", "x1:g"])
    assert len(table) == 5
    assert (np.abs(table["estimate"] - [2, 0, 0, 0, 0]) < 3.5 * table["std.error"]).all()


def test_what_needs_a_full_fit_or_the_data_is_refused_by_name():
    formula, data, errors = wide(0, n=60, p=70, slopes={"x1": 2.0}, sd=0.3)
    results = mf.mevs(formula, data, error_cov=errors).fit()
    assert results.all_terms()["term"].tolist() == ["Intercept", "me(x1)"]
    with pytest.raises(mf.MEVSError, match="were screened"):
        results.test_dropped()
    results.remove_data()
    with pytest.raises(mf.MEVSError, match="needs the data"):
        results.all_terms()
