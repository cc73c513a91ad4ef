"""The efficient score's quick algebra gives what the definitions do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from mevs_formula.scores.efficient import integral, table
from mevs_formula.scores.efficient.posterior import LatticeScore
from tests.support import quiet


@pytest.fixture(scope="module")
def lattice_score():
    """The score of a binary response, with one state's coefficients."""
    seen = []
    solve = LatticeScore._solve

    def watched(score, c, *arguments):
        seen.append((score, c))
        return solve(score, c, *arguments)

    with pytest.MonkeyPatch.context() as patch, quiet():
        patch.setattr(LatticeScore, "_solve", watched)
        mf.mevs("y ~ me(w, sd=0.1) + I(w**2) + z1", mf.datasets.example1(500, 0), "binomial").fit(None)
    score, c = seen[-1]
    return score, c[:, :1]


def test_the_banded_solution_is_the_dense_one(lattice_score):
    score, c = lattice_score
    _, mu, gradient, log_mass = score.on_lattice(c, None)
    matrix = score.lattice.axes[0].matrix
    joint = np.vstack([1 - mu, mu]) * np.exp(log_mass)
    scores = [((y - mu) * gradient[:, 0] * score.lattice.taper).T for y in (0, 1)]
    posteriors = [matrix * mass / (matrix @ mass + integral.TINY)[:, None] for mass in joint]
    grams = [(matrix * mass).T @ posterior for mass, posterior in zip(joint, posteriors)]
    gram = sum(grams) * (1 + integral.RIDGE * np.eye(matrix.shape[1]))
    scale = np.sqrt(np.diag(gram))[:, None]
    target = grams[0] @ scores[0] + grams[1] @ scores[1]
    solution = np.linalg.solve(gram / scale / scale.T, target / scale) / scale
    by_cell = np.stack([posterior @ (own - solution) for posterior, own in zip(posteriors, scores)], axis=1)
    assert_allclose(score._solve(c, 1.0, None)[0], solution, atol=1e-7)
    assert_allclose(score._solve(c, 1.0, None, True)[..., 0], by_cell, atol=1e-7)


def test_barycentric_weights_reproduce_a_polynomial_even_on_a_point():
    points, factors = table._chebyshev_rule(7)
    position = np.append(np.linspace(-1, 1, 20), points)
    polynomial = np.polynomial.Polynomial(np.arange(7.0))
    weights = table._barycentric_weights(position, points, factors)
    assert_allclose(polynomial(points) @ weights, polynomial(position), atol=1e-12)
