"""Seeded draws of a kind of error, a family, terms and options, each written in two ways that must agree."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mevs_formula as mf
from tests.support import quiet

N = 500
LEARNT = [
    "me(cbind(w, w2))",
    "me(cbind(w, sometimes))",
    "me(w, truth=known)",
    "me(biased, truth=known)",
    "me(biased, truth=chosen)",
    "me(label, truth=gold)",
]
STATED = ["me(w, sd=.5)", "me(by_site, sd=size)", "me(w, reliability=.8)"]
RESPONSES = {"gaussian": "y", "binomial": "b", "poisson": "count", "cox": "Surv(start, stop, event)"}
TERMS = ["z", "z + g", "s(u, k=5)", "g + s(u, by=g, k=4)", "me(v, sd=.4)", "{x}:z + z"]


def subjects(random, n):
    (own, z, e, first, second, third), (u, pick, flip) = random.normal(size=(6, n)), random.uniform(size=(3, n))
    g, site = random.integers(2, size=(2, n))
    x, years = 0.9 * own + 0.3 * z + 0.4 * site, np.exp(0.3 * own + 0.3 * random.normal(size=n))
    eta, w = 0.5 * x + 0.3 * z + np.log(years), x + 0.5 * first
    size, failure = np.where(site, 0.6, 0.3), random.exponential(np.exp(-eta))
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "z": z,
            "u": u,
            "g": np.array(["a", "b"])[g],
            "centre": site,
            "years": years,
            "log_years": np.log(years),
            "weight": random.uniform(0.5, 2, n),
            "w": w,
            "w2": x + 0.5 * second,
            "sometimes": np.where(pick < 0.4, x + 0.5 * second, np.nan),
            "v": z + random.normal(size=n) + 0.4 * third,
            "size": size,
            "by_site": x + size * first,
            "biased": 1 + 2 * w,
            "known": np.where(pick < 0.4, x, np.nan),
            "chosen": np.where(pick < np.where(w > 0, 0.7, 0.25), x, np.nan),
            "label": ((x > 0) != (flip < 0.1)) * 1.0,
            "gold": np.where(pick < 0.4, x > 0, np.nan),
            "y": eta + e,
            "b": random.binomial(1, expit(eta)),
            "count": random.poisson(np.exp(eta)),
            "start": 0.0,
            "stop": np.minimum(failure, 2),
            "event": 1.0 * (failure < 2),
        }
    )


@dataclass
class Draw:
    random: np.random.Generator
    family: str
    error: str
    formula: str
    options: dict
    data: pd.DataFrame

    @property
    def variable(self):
        return self.error.removeprefix("me(").removeprefix("cbind(").split(",")[0]

    def fit(self, data=None, more="", penalty=None, **options):
        with quiet():
            data = self.data if data is None else data
            return mf.mevs(self.formula + more, data, self.family, **self.options | options).fit(penalty)

    def with_blank_response(self, rows):
        return rows.assign(**dict.fromkeys(["y", "b", "count", "event"], np.nan))


def draw(seed, errors=LEARNT + STATED, families=tuple(RESPONSES)):
    """Errors and families take turns, so that few seeds meet them all."""
    random = np.random.default_rng([22, seed])
    error, family = errors[seed % len(errors)], families[(seed + seed // len(errors)) % len(families)]
    found = Draw(random, family, error, "", {}, subjects(random, N))
    terms = random.choice(TERMS).format(x=found.variable)
    if family == "cox" and random.uniform() < 0.5:
        terms += " + strata(centre)"
    if family == "poisson" and "label" not in error and "me(v" not in terms and random.uniform() < 0.5:
        terms += f" + I({found.variable}^2)"
    found.formula = f"{RESPONSES[family]} ~ {error} + {terms}"
    if random.uniform() < 0.4:
        found.options["weights"] = "weight"
    if "label" not in error and random.uniform() < 0.25:
        found.options["method"] = "calibration"
    return found


def assert_same(first, second, tolerance=1e-6):
    """The tolerance is in SEs. A search for a smoothness or a mixture stops sooner than one for a root."""
    searched = "s(" in first.model.formula or first.method == "structural"
    tolerance = max(tolerance, 2e-3 * searched)
    assert first.method == second.method
    assert_allclose((first.params - second.params).fillna(0) / first.bse.fillna(1), 0, atol=tolerance)
    assert_allclose(first.bse, second.bse, rtol=tolerance)


@pytest.mark.parametrize("seed", range(18))
def test_an_offset_is_the_same_however_it_is_given(seed):
    own = draw(seed)
    data = pd.concat([own.data[:400], own.with_blank_response(own.data[400:])])
    expected = own.fit(data, " + offset(log(years))")
    assert_same(expected, own.fit(data, " + offset(log_years)"))
    assert_same(expected, own.fit(data, offset=own.random.choice(["log_years", None]) or data["log_years"]))
    if own.family == "poisson":
        assert_same(expected, own.fit(data, exposure="years"))


@pytest.mark.parametrize("seed", range(18))
def test_copying_rows_within_their_clusters_changes_nothing(seed):
    own = draw(seed)
    options = {"groups": "id"}
    if own.family == "cox":
        # Copies of an event are tied. Efron's rule and the conditional score would take them as different subjects.
        options |= {"ties": "breslow", "method": own.options.get("method", "corrected")}
    penalty = "scad" if seed % 2 else None
    once = own.fit(penalty=penalty, **options)
    thrice = own.fit(own.data.loc[own.data.index.repeat(3)], penalty=penalty, **options)
    assert once.selected == thrice.selected
    assert_same(once, thrice, 1e-4)


@pytest.mark.parametrize("seed", range(9))
def test_splitting_follow_up_changes_nothing(seed):
    own = draw(seed, families=["cox"])
    # The smoothness is chosen by how much more the clusters vary than the rows, which is an estimate.
    own.formula = own.formula.replace("k=", "fx=TRUE, k=")
    # A curve is centred on the rows, which decides what a factor beside curves by its levels means.
    own.formula = own.formula.replace("g + s(u, by=g", "s(u, by=z")
    data, pieces = own.data, []
    for start in (0, 0.5, 1, 1.5):
        stop = np.minimum(data["stop"], start + 0.5)
        piece = data.assign(start=start, stop=stop, event=data["event"] * (stop == data["stop"]))
        pieces.append(piece[data["stop"] > start])
    assert_same(own.fit(groups="id"), own.fit(pd.concat(pieces), groups="id"), 1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_a_validation_study_is_the_same_rows_with_a_blank_response(seed):
    own = draw(seed, LEARNT)
    main, outside = own.data[:350], own.data[350:]
    options = [{}, {"offset": "log_years"}, {"groups": "id"}][own.random.integers(3)]
    outside = outside.assign(id=own.random.integers(300, 400, len(outside)))
    together = own.fit(pd.concat([main, own.with_blank_response(outside)]), **options)
    assert_same(together, own.fit(main, validation=outside, **options))


@pytest.mark.parametrize("seed", range(16))
def test_sensitivity_at_the_fitted_size_is_the_fit(seed):
    own = draw(seed, [error for error in LEARNT + STATED if "label" not in error])
    results = own.fit()
    error = results.errors.loc[f"me({own.variable})"]
    size = "reliability" if seed % 2 else "var"
    with quiet():
        again = results.sensitivity(own.variable, **{size: [error[size]]})
    assert_allclose((again.params.iloc[0] - results.params) / results.bse, 0, atol=1e-4)
