"""Bias and the coverage of 95% intervals, on simulated data."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from common import arguments, covers, publish, replicate, true_covariate
from scipy import special

import mevs_formula as mf

SQUARE = "I(me(w) ** 2)"
PROBIT = sm.families.Binomial(sm.families.links.Probit())
# The formula, the arguments of mevs(), the coefficient to watch and its true value.
MODELS = {
    "quadratic logistic": ("y ~ me(w, sd=.5) + I(w^2)", {"family": "binomial"}, SQUARE, 0.7),
    "the same, Laplace error": ("y ~ me(w, sd=.5, dist='laplace') + I(w^2)", {"family": "binomial"}, SQUARE, 0.7),
    "probit": ("y ~ me(w, sd=.5)", {"family": PROBIT}, "me(w)", 1.0),
    "exponential decay": ("y ~ a*exp(-b*me(w, sd=.5))", {"start": {"a": 1, "b": 0.3}}, "b", 0.5),
}


def efficient_score(model, shape, seed):
    random, n = np.random.default_rng([1, seed]), 2000
    x = true_covariate(shape, n, random)
    w = x + (random.laplace(0, 0.5**1.5, n) if "Laplace" in model else random.normal(0, 0.5, n))
    if model == "exponential decay":
        y = 2 * np.exp(-0.5 * x) + random.normal(0, 0.5, n)
    else:
        y = random.binomial(1, special.ndtr(x - 0.3) if model == "probit" else special.expit(-1 + x + 0.7 * x**2))
    formula, options, term, truth = MODELS[model]
    results = mf.mevs(formula, {"y": y, "w": w}, **options).fit(None)
    return results.naive_params[term], results.params[term], results.bse[term], covers(results, term, truth)


def estimated_error(family, clustered, seed):
    """15% of 2,000 rows have a second reading. Clusters of 10 share half the variance of x and of y's noise."""
    random, n = np.random.default_rng([2, seed]), 2000
    groups = np.arange(n) // 10 if clustered else None

    def normal():
        own = random.normal(size=n)
        return own if groups is None else (own + random.normal(size=n)[groups]) / np.sqrt(2)

    x, noise = normal(), normal()
    w, w2 = x + random.normal(0, 0.7, (2, n))
    w2[random.uniform(size=n) > 0.15] = np.nan
    data = {"w": w, "w2": w2, "y": x + 0.7 * noise if family == "gaussian" else special.ndtr(noise) < special.expit(x)}

    def fit(size="", **options):
        return mf.mevs(f"y ~ me(cbind(w, w2){size})", data, family, **options).fit(None)

    results = fit(groups=groups)
    others = [fit(f", var={results.errors['var'].item()}", groups=groups), fit()]
    return (
        results.naive_params["me(w)"],
        results.params["me(w)"],
        *(covers(each, "me(w)", 1) for each in (results, *others)),
    )


def bands(basis, seed):
    random, n = np.random.default_rng([3, seed]), 1000
    x, z = random.normal(size=n), random.uniform(size=n)
    data = {"w": x + random.normal(0, 0.5, n), "z": z}
    data["y"] = random.binomial(1, special.expit(x + np.sin(2 * np.pi * z)))
    results = mf.mevs(f"y ~ me(w, sd=.5) + s(z, bs='{basis}')", data, "binomial").fit(None)
    curve = results.smooth()
    truth = np.sin(2 * np.pi * curve["z"]) - np.sin(2 * np.pi * z).mean()
    along = truth.between(curve["lower"], curve["upper"]).mean()
    return results.naive_params["me(w)"], results.params["me(w)"], covers(results, "me(w)", 1), along


def main(count, write):
    rows = []
    for model, (*_, truth) in MODELS.items():
        for shape in ("normal", "skewed", "bimodal"):
            outcomes, failed = replicate(partial(efficient_score, model, shape), count // 2, f"{model}, {shape}")
            naive, estimate, se, covered = np.transpose(outcomes)
            figures = (f"{value:.3f}" for value in (naive.mean(), estimate.mean(), estimate.std(ddof=1), se.mean()))
            rows.append([model, shape, truth, *figures, f"{covered.mean():.1%}", failed])
    publish("general", ["Model", "X", "Truth", "Naive", "Ours", "SD", "Mean SE", "Coverage", "Failed"], rows, write)

    rows = []
    for clustered in (False, True):
        for family in ("gaussian", "binomial"):
            outcomes, failed = replicate(partial(estimated_error, family, clustered), count, family)
            naive, slope, *covered = np.mean(outcomes, axis=0)
            shares = [f"{share:.1%}" for share in covered[: 2 + clustered]] + [""] * (not clustered)
            design = "200 clusters" if clustered else "independent"
            rows.append([family, design, f"{naive:.3f}", f"{slope:.3f}", *shares, failed])
    header = ["Family", "Rows", "Naive", "Ours", "Coverage", "Variance taken as known", "Clusters ignored", "Failed"]
    publish("estimated", header, rows, write)

    rows = []
    for basis in ("spline", "kernel"):
        outcomes, failed = replicate(partial(bands, basis), count, basis)
        naive, slope, covered, along = np.mean(outcomes, axis=0)
        rows.append([basis, f"{naive:.3f}", f"{slope:.3f}", f"{covered:.1%}", f"{along:.1%}", failed])
    publish(
        "bands", ["Basis", "Naive", "Ours", "Coverage of the slope", "Of the curve, averaged", "Failed"], rows, write
    )


if __name__ == "__main__":
    given = arguments(__doc__)
    main(20 if given.quick else 1000, given.write)
