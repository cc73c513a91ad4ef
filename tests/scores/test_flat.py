"""The flat forms of the equations give what the chain rule through local coefficients gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mevs_formula.responses.cox.flat import FlatCoxSystem, cox_system
from mevs_formula.responses.cox.risk_sets import RiskSets
from mevs_formula.responses.cox.scores import CoxScore, CoxSystem
from mevs_formula.scores import system as system_module
from mevs_formula.scores.conditional import CountConditional, LogisticConditional
from mevs_formula.scores.corrected import BothAxesCorrected, GaussianCorrected, LogisticCorrected, PoissonCorrected
from mevs_formula.scores.flat import Flat
from mevs_formula.scores.system import Blocks, System

N = 90
RANDOM = np.random.default_rng(0)
ONES = np.ones((1, N))
MATRICES = [RANDOM.normal(size=(3, N)), ONES, ONES]
BLOCKS = Blocks([np.array([0, 2, 4]), np.array([3]), np.array([1])], MATRICES, MATRICES, RANDOM.normal(size=N) / 5, {})
H = np.vstack([ONES, RANDOM.normal(size=(2, N))])
OMEGA = np.array([[0, 0, 0], [0, 0.3, 0.1], [0, 0.1, 0.2]])[:, :, None]
COUNTS = RANDOM.binomial(4, 0.4, N).astype(float)
TRIALS = np.full(N, 4.0)
PARAMS = np.array([0.2, -0.5, 0.3, 0.7, -0.1])
RIDGE = np.array([0.0, 0.0, 0.1])
WEIGHTS = [np.ones(1), RANDOM.uniform(0.5, 1.5, N)]
SCORES = [
    GaussianCorrected(COUNTS, H, OMEGA),
    PoissonCorrected(COUNTS, H, OMEGA),
    LogisticCorrected(COUNTS, H, OMEGA, TRIALS),
    LogisticConditional(1.0 * (COUNTS > 1), H, OMEGA),
    CountConditional(COUNTS, H, OMEGA, None),
    CountConditional(COUNTS, H, OMEGA, TRIALS),
]


def assert_same(fast, slow):
    assert_allclose(fast.mean(PARAMS), slow.mean(PARAMS), atol=1e-12, rtol=0)
    assert_allclose(fast.rows(PARAMS), slow.rows(PARAMS), atol=1e-12, rtol=0)
    for ours, theirs in zip(fast.linearise(PARAMS), slow.linearise(PARAMS)):
        assert_allclose(ours, theirs, atol=1e-12, rtol=0)
    differences = [slow.mean(PARAMS - step) - slow.mean(PARAMS + step) for step in 1e-6 * np.eye(len(PARAMS))]
    assert_allclose(fast.linearise(PARAMS)[1], np.transpose(differences) / 2e-6, atol=1e-7, rtol=0)


@pytest.mark.parametrize("chunk", [N, 20])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("score", SCORES)
def test_a_flat_glm_is_the_chain_rule(score, weights, chunk, monkeypatch):
    monkeypatch.setattr(system_module, "CHUNK", chunk)
    monkeypatch.setattr(system_module, "FLAT_CHUNK", 2 * chunk)
    # Tests that are a list of their own could be instruments, and so take the long way.
    chained = Blocks(BLOCKS.indices, MATRICES, list(MATRICES), BLOCKS.offset, {})
    assert Flat.of(BLOCKS, score) is not None
    assert Flat.of(chained, score) is None
    assert_same(System(BLOCKS, score, weights, 1.0, RIDGE), System(chained, score, weights, 1.0, RIDGE))


@pytest.mark.parametrize("conditional", [True, False])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("late_entry", [True, False])
@pytest.mark.parametrize(("ties", "decimals"), [("efron", 1), ("breslow", 1), ("efron", 12)])
def test_a_flat_cox_model_is_the_chain_rule(conditional, weights, late_entry, ties, decimals):
    random = np.random.default_rng(1)
    stop = 0.1 + random.exponential(size=N).round(decimals)
    start = stop * random.uniform(0, 0.9, N) if late_entry else None
    sets = RiskSets.of(start, stop, COUNTS > 0, random.integers(2, size=N), weights * np.ones(N), ties)
    arguments = BLOCKS, CoxScore.of(H, OMEGA, conditional), weights, 1.0, RIDGE, sets
    fast = cox_system(*arguments)
    assert isinstance(fast, FlatCoxSystem)
    assert_same(fast, CoxSystem(*arguments))


def test_what_differs_between_rows_is_not_flat():
    interacting = [MATRICES[0], ONES, H[1:2]]
    assert Flat.of(Blocks(BLOCKS.indices, interacting, interacting, BLOCKS.offset, {}), SCORES[0]) is None
    assert Flat.of(BLOCKS, GaussianCorrected(COUNTS, H, OMEGA * WEIGHTS[1])) is None
    assert Flat.of(BLOCKS, BothAxesCorrected(COUNTS, H, OMEGA, TRIALS, 0 * H, WEIGHTS[1])) is None
