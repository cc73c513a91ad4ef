"""Simulated studies in which two features of a model meet. Each gives the call of ``mevs`` and a true coefficient."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import mevs_formula as mf


@dataclass
class Case:
    formula: str
    data: pd.DataFrame
    term: str
    truth: float
    options: dict = field(default_factory=dict)

    def fit(self, **options):
        return mf.mevs(self.formula, self.data, **self.options | options).fit(None)


def validated(x, chance, random):
    return np.where(random.uniform(size=len(x)) < chance, x, np.nan)


def follow_up(log_hazard, random):
    failure, censoring = random.exponential(np.exp(-log_hazard)), random.exponential(2, len(log_hazard))
    return {"t": np.minimum(failure, censoring), "e": failure < censoring}


def curves_by_group(n, random):
    z, (own, u, e), group = random.uniform(-2, 2, n), random.normal(size=(3, n)), random.integers(2, size=n)
    x = np.where(group, 1.5, -1.5) * z + 0.7 * own
    data = {"w": 1 + 0.7 * x + 0.5 * u, "x": validated(x, 0.3, random), "z": z, "g": np.array(["a", "b"])[group]}
    y = 0.5 * x + np.sin(z) + 0.5 * e
    return Case("y ~ me(w, truth=x) + g + s(z, by=g)", pd.DataFrame(data).assign(y=y), "me(w)", 0.5)


def wiggly_curve(n, random):
    z, (own, u, e) = random.uniform(-2, 2, n), random.normal(size=(3, n))
    x = np.sin(3 * z) + 0.7 * own
    data = {"w": 1 + 0.7 * x + 0.5 * u, "x": validated(x, 0.3, random), "z": z, "y": 0.5 * x + np.sin(z) + 0.5 * e}
    return Case("y ~ me(w, truth=x) + s(z)", pd.DataFrame(data), "me(w)", 0.5)


def biased_by_stratum(n, random):
    (x, u), centre = random.normal(size=(2, n)), random.integers(4, size=n)
    data = {"w": x + 0.5 * u + 0.5 * centre, "x": validated(x, 0.3, random), "centre": centre}
    data |= follow_up(0.5 * x + 0.3 * centre, random)
    return Case("Surv(t, e) ~ me(w, truth=x) + strata(centre)", pd.DataFrame(data), "me(w)", 0.5)


def exposure_and_a_blank(n, random):
    x, u, own = random.normal(size=(3, n))
    years = np.exp(0.5 * x + 0.5 * own)
    data = pd.DataFrame({"w": 1 + 0.7 * x + 0.5 * u, "x": validated(x, 0.3, random), "years": years})
    data["y"] = np.where(data.index == data["x"].first_valid_index(), np.nan, random.poisson(years * np.exp(0.5 * x)))
    return Case("y ~ me(w, truth=x)", data, "me(w)", 0.5, {"family": "poisson", "exposure": "years"})


def _chosen_on_the_reading(n, random):
    x, u = random.normal(size=(2, n))
    w = 1 + 1.5 * x + 0.6 * u
    return x, pd.DataFrame({"w": w, "x": validated(x, np.where(w > 1, 0.5, 0.15), random)})


def chosen_rows_in_cox(n, random):
    x, data = _chosen_on_the_reading(n, random)
    return Case("Surv(t, e) ~ me(w, truth=x)", data.assign(**follow_up(x, random)), "me(w)", 1.0)


def chosen_rows_beside_another_error(n, random):
    (x, data), (own, u, e) = _chosen_on_the_reading(n, random), random.normal(size=(3, n))
    other = 0.5 * x + own
    data = data.assign(v=other + 0.5 * u, g=random.integers(2, size=n), y=x + 0.5 * other + e)
    return Case("y ~ me(w, truth=x)*g + me(v, sd=.5)", data, "me(w)", 1.0)


def sds_by_site(n, random):
    (own, u), site = random.normal(size=(2, n)), random.integers(2, size=n)
    x, s = np.where(site, 0.6, -0.6) + 0.8 * own, np.where(site, 0.8, 0.2)
    data = pd.DataFrame({"w": x + s * u, "s": s, "y": random.poisson(np.exp(0.5 + 0.5 * x - 0.15 * x**2))})
    return Case("y ~ me(w, sd=s) + I(w^2)", data, "I(me(w) ** 2)", -0.15, {"family": "poisson"})


def visits_with_no_response(n, random):
    """Each subject's readings are on a second row too. The error is large, so that its estimate matters."""
    x, first, second, e = random.normal(size=(4, n))
    data = pd.DataFrame({"a": x + first, "b": validated(x + second, 0.15, random), "y": x + 0.3 * e, "id": range(n)})
    visits = pd.concat([data, data.assign(y=np.nan)], ignore_index=True)
    return Case("y ~ me(cbind(a, b), name='w')", visits, "me(w)", 1.0, {"groups": "id"})


def later_visits_with_no_response(n, random):
    """A subject's second pair of readings has the same error SD as the first, and subjects differ in that."""
    x, e = random.normal(size=(2, n))
    size, repeated = random.lognormal(-0.4, 0.5, n), random.uniform(size=n) < 0.25

    def visit(y):
        a, b = x + size * random.normal(size=(2, n))
        return pd.DataFrame({"a": a, "b": np.where(repeated, b, np.nan), "y": y, "id": range(n)})

    visits = pd.concat([visit(x + 0.3 * e), visit(np.nan)], ignore_index=True)
    return Case("y ~ me(cbind(a, b), name='w')", visits, "me(w)", 1.0, {"groups": "id"})


def fixed_effects(n, random, size=2):
    group, (own, u, e) = np.arange(n) // size, random.normal(size=(3, n))
    level = random.normal(size=n)[group]
    data = pd.DataFrame({"w": level + own + 0.5 * u, "id": group, "y": 2 * level + own + 0.5 * e})
    return Case("y ~ me(w, sd=.5) + factor(id)", data, "me(w)", 1.0)


def replicates(n, random, proportional=False, loadings=(1, 1), survival=False):
    """Of a lognormal true value, with an error that is proportional to it or has one size."""
    x, u = random.lognormal(0, 0.6, n), random.normal(size=(len(loadings), n))
    readings = x * np.exp(0.5 * u - 0.125) if proportional else np.outer(loadings, x) + 0.5 * u
    data = pd.DataFrame(dict(zip("abc", readings)))
    term = f"me(cbind({', '.join(data.columns)}), name='w')"
    if survival:
        return Case(f"Surv(t, e) ~ {term}", data.assign(**follow_up(0.4 * x, random)), "me(w)", 0.4)
    return Case(
        f"y ~ {term}", data.assign(y=random.binomial(1, expit(0.7 * x - 1))), "me(w)", 0.7, {"family": "binomial"}
    )


def indicators(n, random, loadings=(1, 2.2, 1.8)):
    """Of a normal factor, with the variances of Bollen's three measures of industrialisation."""
    x, u = 0.67 * random.normal(size=n), random.normal(size=(3, n))
    readings = np.outer(loadings, x) + np.array([[0.29], [0.35], [0.68]]) * u
    data = pd.DataFrame(dict(zip("abc", readings))).assign(y=1.3 * x + random.normal(0, 2.4, n))
    return Case("y ~ me(cbind(a, b, c), name='w')", data, "me(w)", 1.3)


def scores(n, random, from_readings=True):
    """Test scores whose SD rises at the top. The SD that is given is looked up from the reading, or is the real one."""

    def sd(score):
        return 15 + 37 * np.maximum(0, (score - 250) / 150) ** 2

    x = random.normal(250, 58, n)
    w = x + sd(x) * random.normal(size=n)
    data = pd.DataFrame({"w": w, "s": sd(w if from_readings else x), "y": x + random.normal(0, 30, n)})
    return Case("y ~ me(w, sd=s)", data, "me(w)", 1.0)
