"""Every point of a path solves the penalised equations."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mevs_formula as mf
from tests.support import quiet

DERIVATIVES = {
    "scad": lambda t, lam: np.where(t <= lam, lam, np.maximum(3.7 * lam - t, 0) / 2.7),
    "mcp": lambda t, lam: np.maximum(lam - t / 3, 0),
    "lasso": lambda t, lam: np.full_like(t, lam),
}


def random_problem(seed):
    random = np.random.default_rng(seed)
    n, p = random.integers(200, 700), random.integers(3, 9)
    x = random.normal(size=(n, p)) + random.uniform(0, 1.2) * random.normal(size=(n, 1))
    eta = x @ (random.normal(size=p) * random.integers(0, 2, p)) * 0.6
    family = ["gaussian", "binomial", "poisson"][seed % 3]
    y = [eta + random.normal(size=n), random.binomial(1, expit(eta)), random.poisson(np.exp(eta / 3))][seed % 3]
    x[:, 0] += random.normal(0, 0.4, n)
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(p)]).assign(y=y, g=random.choice(list("abcd"), n))
    return data, family, str(random.choice(list(DERIVATIVES))), random


def mean_score(family, design, y, beta):
    """The published equations, for an error of variance 0.16 in column 1."""
    shift = np.eye(len(beta))[1] * 0.16 * beta[1]
    if family == "gaussian":
        return design.T @ (y - design @ beta) / len(y) + shift
    if family == "binomial":
        statistic = design + np.outer(y - 0.5, shift)
        return statistic.T @ (y - expit(statistic @ beta)) / len(y)
    statistic, k = design + np.outer(y, shift), np.arange(200)
    log_mass = np.outer(statistic @ beta, k) - k**2 * (shift @ beta) / 2 - np.cumsum(np.log(np.maximum(k, 1)))
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    mean = mass @ k / mass.sum(axis=1)
    return (statistic - np.outer(mean, shift)).T @ (y - mean) / len(y)


@pytest.mark.parametrize("solver", ["auto", "lqa"])
@pytest.mark.parametrize("seed", range(30))
def test_equations_as_printed(seed, solver):
    data, family, penalty, _ = random_problem(seed)
    model = mf.mevs("y ~ me(x0, sd=0.4) + . - g", data, family, method="conditional" if family == "poisson" else "auto")
    with quiet():
        results = model.fit(penalty, scale="none", hierarchy=False, solver=solver)
    assert results.path["converged"].all()
    assert results.path["n_selected"].iloc[[0, -1]].tolist() == [model.exog.shape[1] - 1, 0]
    for lam, beta in results.coef_path.iterrows():
        beta = beta.to_numpy()
        score = mean_score(family, model.exog, model.endog, beta)
        pull = np.sign(beta) * DERIVATIVES[penalty](np.abs(beta), lam)
        pull[0] = 0
        assert np.abs(score - pull)[beta != 0].max() < 1e-6
        assert np.abs(score[beta == 0]).max(initial=0) <= lam + 1e-6


def check_scaled_path(seed):
    data, family, penalty, random = random_problem(seed)
    extras = ["g", "x0:x1", "I(x1^2)", "x1:g", "x1:x2", "s(u)", "ns(v, df=3)", "I(x0^2)"]
    terms = [term for term in extras if random.random() < (0.1 if term == "I(x0^2)" else 0.5)]
    data = data.assign(u=random.uniform(size=len(data)), v=random.normal(size=len(data)))
    with quiet():
        results = mf.mevs(" + ".join(["y ~ me(x0, sd=0.4) + . - g - u - v", *terms]), data, family).fit(penalty)
    path = results._selector.penalised
    coordinates, equations = path.coordinates, path.full.equations
    assert results.path["converged"].all()
    assert results.path["n_selected"].iloc[-1] == 0
    assert (np.diff(results.path["lam"]) > 0).all()
    for point in path.drops:
        # The efficient score's path solves a point in full only when it is asked for.
        point = path.solver.polished(point, point.lam) if point.rough and point.lam else point
        score = equations.mean(coordinates.matrix @ point.gamma) @ coordinates.mixing
        kept = coordinates.norms(point.gamma)[:-1] > 0
        assert not (coordinates.parents[kept].any(axis=0) & ~kept).any()
        for group, weight in enumerate(point.weights):
            gamma, own = point.gamma[coordinates.group == group], score[coordinates.group == group]
            if size := np.linalg.norm(gamma):
                pull = DERIVATIVES[penalty](np.array(size), point.lam * weight) * gamma / size
                assert np.abs(own - pull).max() < 1e-6
            else:
                assert np.linalg.norm(own) <= point.lam * weight + 1e-6


@pytest.mark.parametrize("seed", range(60))
def test_scaled_equations_with_groups_and_hierarchy(seed):
    check_scaled_path(seed)
