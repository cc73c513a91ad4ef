"""A method, an error, a response, a sampling design, a penalty or a loss is one definition and one entry."""

import ast

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mevs_formula as mf
from mevs_formula.families.family import Family
from mevs_formula.fitting.continuation import solve_corrected
from mevs_formula.formula.left_side import LeftSide
from mevs_formula.formula.syntax import called
from mevs_formula.measurement.continuous import ContinuousError
from mevs_formula.measurement.kinds import KINDS_OF_ERROR
from mevs_formula.measurement.laws import as_law
from mevs_formula.methods.method import Method
from mevs_formula.methods.table import METHODS
from mevs_formula.offers import Offer
from mevs_formula.responses.glm.response import GLM
from mevs_formula.responses.table import RESPONSES
from mevs_formula.sampling.clusters import Clusters
from mevs_formula.scores.base import Affine, Factored
from mevs_formula.selection import path
from mevs_formula.selection.losses import LOSSES, Loss
from mevs_formula.selection.penalties import PENALTIES, Penalty
from tests.support import assert_recovers, fit, may_drop_real_terms, simulated

DATA = simulated()
MODEL = mf.mevs("y ~ me(w, sd=.5) + z + noise + u", DATA)


class GammaScore(Affine):
    """The gamma score h (y exp(-c'h) - 1), corrected for normal error as in Nakamura (1990)."""

    def factored(self, c):
        eta, pull, variance = self.parts(c)
        ratio, shifted = self.y * np.exp(-eta - variance / 2), self.h + pull
        return ratio * shifted - self.h, Factored(((ratio * shifted, shifted),), ratio, self.omega)


class MultiplicativeError(ContinuousError):
    """W = X exp(U), for normal U. The reading is too high on average, and its error grows with X."""

    KIND = "multiplicative"

    @classmethod
    def read(cls, readings):
        if readings.kind is not cls:
            return None
        reading, log_variance = readings.values[0], readings.arguments["sd"] ** 2
        unbiased = reading * np.exp(-log_variance / 2)
        variances = unbiased**2 * (1 - np.exp(-log_variance))
        mean, law = variances.mean(), as_law("normal", readings.label)
        return cls(readings.label, cls.KIND, unbiased, mean, law, variances / mean, reading=reading)

    def check(self, noise, total, left):
        return []

    @property
    def offers(self):
        """The rows' variances are right only on average, which is no distribution for the true value."""
        return frozenset({Offer.VARIANCE})


class Dichotomised(GLM):
    """``atleast(y, k) ~ ...``: whether the response is k or more. It has no closed forms."""

    NAME = "atleast"
    DESCRIPTION = "a dichotomised response"
    OFFERS = frozenset({Offer.ORDINARY_SCORE, Offer.MEAN})

    @classmethod
    def claims(cls, left, family):
        return called(left) == "atleast"

    @classmethod
    def read_left(cls, left, scope):
        variable, cut = left.args
        return LeftSide(scope.bind(ast.Compare(variable, [ast.GtE()], [cut])))

    @classmethod
    def accept(cls, request):
        return Family("binomial"), []


class Scaled(Clusters):
    """Clusters whose meat is scaled by G / (G - 1), as a survey's is."""

    def deviations(self, rows):
        return self.totals(rows) * np.sqrt(self.count / (self.count - 1))


def test_a_response():
    data = simulated(3000, sd=0.8)
    RESPONSES.insert(0, Dichotomised)
    try:
        results = fit("atleast(b, 1) ~ me(w, sd=.8) + z", data)
        assert_recovers(results, {"me(w)": 1, "z": 0.5})
        assert results.method == "efficient" and results.bootstrap(2).n_failed == 0
        with pytest.raises(mf.MEVSError, match="does not allow for a dichotomised response"):
            fit("atleast(b, 1) ~ me(w, sd=.8)", data, method="conditional")
    finally:
        RESPONSES.remove(Dichotomised)


def test_a_sampling_design(monkeypatch):
    formula, groups = "y ~ me(cbind(w, w2)) + z", np.arange(len(DATA)) // 15
    plain = fit(formula, DATA, groups=groups)
    monkeypatch.setattr("mevs_formula.design.complete_cases.Clusters", Scaled)
    scaled = fit(formula, DATA, groups=groups)
    assert_allclose(scaled.bse, plain.bse * np.sqrt(40 / 39))
    assert_allclose(scaled.errors["var_se"], plain.errors["var_se"] * np.sqrt(40 / 39))


def test_a_method(monkeypatch):
    def solve(problem):
        data = problem.data
        return solve_corrected(data, method, lambda errors, _: GammaScore(data.y, *data.dependence.affine(errors)))

    method = Method("gamma", "a gamma score of our own", "the response's mean, and normal error", solve)
    monkeypatch.setitem(METHODS, "gamma", method)
    data, family = simulated(4000, sd=0.8), sm.families.Gamma(sm.families.links.Log())
    results = mf.mevs("pos ~ me(cbind(w, w2)) + z + noise", data, family, method="gamma").fit()
    assert_recovers(results, {"me(w)": 0.5, "z": 0.25})
    assert results.dropped == ["noise"]
    assert "a gamma score of our own" in str(results.summary()) and results.bootstrap(2).n_failed == 0


def test_a_kind_of_error():
    data, formula = simulated(5000), "y ~ me(dose, sd=.3, kind='multiplicative') + z"
    data["dose"] = (data["x"] + 4) * np.exp(0.3 * data["noise"])
    KINDS_OF_ERROR.insert(0, MultiplicativeError)
    try:
        results = fit(formula, data)
        assert_recovers(results, {"Intercept": -4, "me(dose)": 1, "z": 0.5}, far_off="me(dose)")
        assert_allclose(fit(formula, data, method="naive").params, fit("y ~ dose + z", data).params)
        assert "multiplicative" in str(results.summary()) and results.bootstrap(2).n_failed == 0
    finally:
        KINDS_OF_ERROR.remove(MultiplicativeError)


def test_a_penalty(monkeypatch):
    class Flat(Penalty):
        def corners(self):
            return [0.0], [1.0]

    monkeypatch.setitem(PENALTIES, "flat", Flat)
    assert MODEL.fit("flat").params.equals(MODEL.fit("lasso").params)


@may_drop_real_terms
def test_a_loss(monkeypatch):
    class Indifferent(Loss):
        def at(self, point, earlier):
            return 0.0

    monkeypatch.setitem(LOSSES, "indifferent", Indifferent)
    assert MODEL.fit(loss="indifferent").selected == []


def test_a_failed_fit_is_remembered(monkeypatch):
    with pytest.warns(mf.MEVSWarning, match="low reliability"):
        model = mf.mevs("b ~ me(w, sd=1.05)", simulated(300), "binomial", method="conditional")
    with pytest.raises(mf.MEVSError, match="No root"):
        model.fit()
    monkeypatch.setattr("mevs_formula.methods.analysis.solve_each", None)
    with pytest.raises(mf.MEVSError, match="No root"):
        model.fit(None)


def test_a_small_lambda_solves_only_the_start_of_the_path(monkeypatch):
    first_drop, advance, reached = MODEL.fit().path["lam"][1], path.PathSolver._advance, []
    monkeypatch.setattr(path.PathSolver, "_advance", lambda *args: reached.append(advance(*args)) or reached[-1])
    MODEL.fit(lam=first_drop / 2)
    assert max(point.lam for point in reached) == pytest.approx(first_drop)
