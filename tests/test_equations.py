"""A user's own estimating equations."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mevs_formula as mf
from tests.support import fit, simulated

DATA = simulated(800)
X = np.column_stack([np.ones(800), DATA[["w", "z"]], 1e4 * DATA["noise"]])
START = dict.fromkeys(["Intercept", "w", "z", "noise"], 0.0)


def corrected(beta):
    return X * (DATA["y"].to_numpy() - X @ beta)[:, None] + np.diag([0, 0.25, 0, 0]) @ beta


@pytest.mark.parametrize("sign", [1, -1])
def test_same_selection_as_the_formula(sign):
    own = mf.EstimatingEquations(lambda beta: sign * corrected(beta), START).fit()
    formula = mf.mevs("y ~ me(w, sd=.5) + z + I(1e4*noise)", DATA).fit()
    assert own.selected == ["w", "z"]
    assert_allclose(own.params, formula.params, atol=1e-7)
    assert_allclose(own.bse, formula.bse, rtol=1e-6)
    assert_allclose(own.path["bic"], formula.path["bic"], rtol=1e-6)
    assert "GCV/BIC path" in str(own.summary())


def test_nonlinear_equations_with_clusters():
    groups = np.arange(800) // 4
    model = mf.EstimatingEquations(lambda b: X * (DATA["b"].to_numpy() - expit(X @ b))[:, None], [0] * 4, groups=groups)
    own, formula = model.fit(None), fit("b ~ w + z + I(1e4*noise)", DATA, "binomial", groups=groups)
    assert own.params.index.tolist() == ["x1", "x2", "x3", "x4"]
    assert_allclose(own.params, formula.params, rtol=1e-7)
    assert_allclose(own.bse, formula.bse, rtol=1e-5)


def test_equations_in_any_order():
    assert mf.EstimatingEquations(lambda beta: corrected(beta)[:, ::-1], START).fit().selected == ["w", "z"]


def test_saving():
    results = mf.EstimatingEquations(corrected, START).fit()
    assert_allclose(pickle.loads(pickle.dumps(results)).refit().params, results.refit().params)
    results.remove_data()
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


def test_refusals():
    with pytest.raises(mf.MEVSError, match="one column for each"):
        mf.EstimatingEquations(lambda beta: X[:, :2], START)
    with pytest.raises(mf.MEVSError, match="No root"):
        mf.EstimatingEquations(lambda beta: X**2 + beta**2, START).fit()
    with pytest.raises(mf.MEVSError, match="needs a deviance"):
        mf.EstimatingEquations(corrected, START).fit(loss="plugin")
    with pytest.raises(mf.MEVSError, match="needs a formula"):
        mf.EstimatingEquations(corrected, START).fit().predict(DATA)
