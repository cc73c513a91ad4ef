"""Newton's method on an exponential tail, and its other shortcuts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mevs_formula.solving.equations import Equations
from mevs_formula.solving.linear import Solver
from mevs_formula.solving.root import MAX_STEPS, Stalled, find_root


class Tail(Equations):
    """psi = level - exp(params), whose root is at minus infinity if the level is 0."""

    nobs = 1

    def __init__(self, level, holds_everywhere):
        self.level = np.array(level)
        self.holds_everywhere = holds_everywhere
        self.linearisations = 0

    def mean(self, params):
        return self.level - np.exp(params)

    def linearise(self, params):
        self.linearisations += 1
        return self.mean(params), np.diag(np.exp(params))

    def rows(self, params):
        return self.mean(params)[None]


def test_a_root_at_infinity_stalls_sooner_at_the_same_place():
    short, long = Tail([0.0], True), Tail([0.0], False)
    reached = []
    for equations in (short, long):
        with pytest.raises(Stalled) as stalled:
            find_root(equations, np.zeros(1))
        reached.append(stalled.value.reached)
    assert_allclose(*reached)
    assert short.linearisations < 5
    assert long.linearisations > MAX_STEPS


@pytest.mark.parametrize("distance", [1, 5, 20, 35, 50])
def test_a_root_far_down_a_tail_is_still_found(distance):
    level = [np.exp(-distance), 2.0]
    short, long = (find_root(Tail(level, holds), np.zeros(2)) for holds in (True, False))
    assert_allclose(short.params, [-distance, np.log(2)])
    assert_allclose(short.params, long.params, rtol=1e-14)
    assert_allclose(short.information, long.information, rtol=1e-14)


def test_the_solver_is_the_inverse_whatever_the_units():
    random = np.random.default_rng(0)
    matrix, mean, units = random.normal(size=(4, 4)), random.normal(size=4), np.geomspace(1e-40, 1e40, 4)
    step = Solver(matrix * np.outer(units, units)).step(mean * units)
    assert_allclose(step * units, np.linalg.solve(matrix, mean))
    with pytest.raises(np.linalg.LinAlgError):
        Solver(np.ones((2, 2)))
