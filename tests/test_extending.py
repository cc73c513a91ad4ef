"""A method, a kind of error, a penalty or a loss is one definition and one entry in a table."""

from dataclasses import replace

import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from mevs_formula.measurement.classical import ClassicalError
from mevs_formula.measurement.kinds import KINDS_OF_ERROR
from mevs_formula.methods.continuation import solve_corrected
from mevs_formula.methods.method import Method
from mevs_formula.methods.table import METHODS
from mevs_formula.scores.corrected import GaussianCorrected
from mevs_formula.selection import path
from mevs_formula.selection.losses import LOSSES, Loss
from mevs_formula.selection.penalties import PENALTIES, Penalty
from tests.support import fit, simulated

DATA = simulated()
MODEL = mf.mevs("y ~ me(w, sd=.5) + z + noise + u", DATA)


def test_a_method(monkeypatch):
    def solve(data, seed, tick):
        return solve_corrected(
            data, half, lambda e, _: GaussianCorrected(data.y, *data.dependence.affine(e.scaled(0.5)))
        )

    half = Method("half", "half a correction", "little", solve, corrects="partly")
    monkeypatch.setitem(METHODS, "half", half)
    results = fit("y ~ me(w, var=.25)", DATA, method="half")
    assert_allclose(results.params, fit("y ~ me(w, var=.125)", DATA).params)
    assert "half a correction" in str(results.summary()) and results.bootstrap(2).n_failed == 0


def test_a_kind_of_error():
    class Scaled(ClassicalError):
        ARGUMENTS = ("times",)

        @classmethod
        def read(cls, readings):
            if "times" in readings.arguments:
                error = ClassicalError.read(readings)
                return replace(error, variance=error.variance * readings.arguments["times"])
            return None

    KINDS_OF_ERROR.insert(0, Scaled)
    try:
        assert_allclose(fit("y ~ me(w, var=.1, times=2)", DATA).params, fit("y ~ me(w, var=.2)", DATA).params)
    finally:
        KINDS_OF_ERROR.remove(Scaled)


def test_a_penalty(monkeypatch):
    class Flat(Penalty):
        def corners(self):
            return [0.0], [1.0]

    monkeypatch.setitem(PENALTIES, "flat", Flat)
    assert MODEL.fit("flat").params.equals(MODEL.fit("lasso").params)


def test_a_loss(monkeypatch):
    class Indifferent(Loss):
        def at(self, point, earlier):
            return 0.0

    monkeypatch.setitem(LOSSES, "indifferent", Indifferent)
    assert MODEL.fit(loss="indifferent").selected == []


def test_a_failed_fit_is_remembered(monkeypatch):
    with pytest.warns(mf.MEVSWarning, match="low reliability"):
        model = mf.mevs("b ~ me(w, sd=1.05)", simulated(300), "binomial")
    with pytest.raises(mf.MEVSError, match="No root"):
        model.fit()
    monkeypatch.setattr("mevs_formula.model.solve", None)
    with pytest.raises(mf.MEVSError, match="No root"):
        model.fit(None)


def test_a_small_lambda_solves_only_the_start_of_the_path(monkeypatch):
    first_drop, advance, reached = MODEL.fit().path["lam"][1], path.PathSolver._advance, []
    monkeypatch.setattr(path.PathSolver, "_advance", lambda *args: reached.append(advance(*args)) or reached[-1])
    MODEL.fit(lam=first_drop / 2)
    assert max(point.lam for point in reached) == pytest.approx(first_drop)
