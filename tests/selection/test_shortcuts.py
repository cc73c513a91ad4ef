"""Each way of saving work gives what the plain way does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from benchmarks.simulated_wide import wide
from mevs_formula.scores import base
from mevs_formula.scores.efficient import score
from mevs_formula.selection import criteria, homotopy, selector
from tests.support import quiet


@pytest.mark.parametrize(("family", "levels"), [("gaussian", "abcde"), ("gaussian", "ab"), ("binomial", "ab")])
def test_updated_inverses_give_the_same_path(family, levels, monkeypatch):
    formula, data, _ = wide(0, n=1500, p=66, family=family, slopes={"x1": 1.0, "x9": 0.5})
    data["g"] = np.random.default_rng(0).choice(list(levels), 1500)
    model = mf.mevs(formula, data, family, error_cov={"x1": 0.25})
    updated = model.fit()
    for module in (homotopy, criteria):
        monkeypatch.setattr(module, "MANY", 1000)
    plain = model.fit()
    assert_allclose(updated.coef_path, plain.coef_path, atol=1e-5)
    assert_allclose(updated.path["df"], plain.path["df"], atol=0.05)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_factored_information_is_the_dense_one(family, monkeypatch):
    formula, data, errors = wide(0, n=500, p=6, family=family, slopes={"x1": 0.6}, sd=0.3)
    data["z"] = np.random.default_rng(0).normal(size=500)

    def covariance():
        return (
            mf.mevs(formula + " + x1:z", data, family, error_cov=errors, weights=1 + data["z"] ** 2)
            .fit(None)
            .cov_params()
        )

    factored = covariance()
    monkeypatch.setattr(base, "FEW_BLOCKS", 1000)
    assert_allclose(factored, covariance(), atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_the_hurried_path_and_chebyshev_table_change_no_choice(seed, monkeypatch):
    data = mf.datasets.example1(600, seed)

    def chosen():
        with quiet():
            results = mf.mevs(data.attrs["formula"], data, "binomial").fit()
        return results, results.select("gcv")

    quick, solver = chosen(), selector.PathSolver
    monkeypatch.setattr(selector, "PathSolver", lambda *arguments: solver(*arguments[:3]))
    monkeypatch.setattr(score, "POINTS_PER_UNIT", ())
    for own, plain in zip(quick, chosen()):
        assert own.selected == plain.selected
        assert ((own.refit().params - plain.refit().params) / plain.bse).abs().max() < 0.01
        assert ((own.params - plain.params) / plain.bse).abs().max() < 0.1
