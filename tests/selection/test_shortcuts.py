"""Each way of saving work gives what the plain way does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mevs_formula as mf
from benchmarks.common import true_covariate
from benchmarks.simulated_wide import wide
from mevs_formula.scores import base
from mevs_formula.scores.efficient import score
from mevs_formula.selection import criteria, homotopy, penalised
from tests.support import may_drop_real_terms, quiet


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
def test_the_approximate_path_and_chebyshev_table_change_no_choice(seed, monkeypatch):
    data = mf.datasets.example1(600, seed)

    def chosen():
        with quiet():
            results = mf.mevs(data.attrs["formula"], data, "binomial").fit()
        return results, results.select("gcv")

    quick, solver = chosen(), penalised.PathSolver
    monkeypatch.setattr(penalised, "PathSolver", lambda *arguments: solver(*arguments[:4]))
    monkeypatch.setattr(score, "POINTS_PER_UNIT", ())
    for own, plain in zip(quick, chosen()):
        assert own.selected == plain.selected
        assert ((own.refit().params - plain.refit().params) / plain.bse).abs().max() < 0.01
        assert ((own.params - plain.params) / plain.bse).abs().max() < 0.1


@pytest.mark.parametrize("seed", [137, 138, 145, 148])
@may_drop_real_terms
def test_a_close_choice_is_not_left_to_rough_points(seed, monkeypatch):
    """In these data sets a rough point beyond a fold of the path scores best."""
    random = np.random.default_rng([4, seed])
    x = true_covariate("skewed", 1000, random)
    data = {"w": x + random.normal(0, 1 / 3, 1000), "proxy": 0.7 * x + random.normal(0, 0.51**0.5, 1000)}
    data["y"] = random.binomial(1, expit(-0.5 + x + 0.5 * x**2))
    model, solver = mf.mevs("y ~ me(w, var=1/9) + I(w^2) + proxy", data, "binomial"), penalised.PathSolver
    quick = model.fit()
    monkeypatch.setattr(penalised, "PathSolver", lambda *arguments: solver(*arguments[:4]))
    assert_allclose(quick.params, model.fit().params, atol=1e-4)
