"""The structural score where its assumptions bend: coverage, and a sine of the true value (simulated)."""

from functools import partial

import numpy as np
from common import arguments, covers, publish, replicate, true_covariate
from scipy import special

import mevs_formula as mf

ERROR_SD = 3**-0.5
TERMS = ["me(w)", "I(me(w) ** 2)"]
# The family, the two true coefficients, and a draw of the response from eta and x.
RESPONSES = {
    "binary": ("binomial", [1, 0.5], lambda eta, x, r: r.binomial(1, special.expit(eta - 0.5))),
    "heteroscedastic": (
        "gaussian",
        [1, 0.5],
        lambda eta, x, r: eta + (0.5 + np.abs(x) / 2) * (r.exponential(size=len(x)) - 1),
    ),
    "overdispersed": ("poisson", [0.6, -0.1], lambda eta, x, r: r.poisson(np.exp(1 + eta) * r.gamma(2, 0.5, len(x)))),
}


def sample(shape, n, random):
    """The reliability is 0.75, and z is correlated with x."""
    x = true_covariate(shape, n, random)
    return x, {"w": x + random.normal(0, ERROR_SD, n), "z": 0.4 * x + random.normal(size=n)}


def quadratic(response, shape, n, seed):
    random, (family, truth, draw) = np.random.default_rng([11, seed]), RESPONSES[response]
    x, data = sample(shape, n, random)
    data["y"] = draw(truth[0] * x + truth[1] * x**2 + 0.3 * data["z"], x, random)
    results = mf.mevs(f"y ~ me(w, sd={ERROR_SD}) + I(w^2) + z", data, family, method="structural").fit(None)
    covered = [covers(results, term, value) for term, value in zip([*TERMS, "z"], [*truth, 0.3])]
    return results.params[TERMS[1]], results.bse[TERMS[1]], results.naive_params[TERMS[1]], *covered


def sine(shape, seed):
    """Root mean squared errors of the curve, and the band's coverage, between the 5% and 95% points of x."""
    random = np.random.default_rng([12, seed])
    x, data = sample(shape, 1000, random)
    data["y"] = np.sin(2 * x) + random.normal(0, 0.3, len(x))
    grid = np.linspace(*np.quantile(x, [0.05, 0.95]), 30)
    fits = (mf.mevs(f"y ~ s(me(w, sd={ERROR_SD}))", data, method=method).fit(None) for method in ("auto", "naive"))
    own, naive = (results.get_prediction({"w": grid}).summary_frame() for results in fits)
    errors = [np.sqrt(np.mean((curve["mean"] - np.sin(2 * grid)) ** 2)) for curve in (own, naive)]
    return *errors, np.mean((own["mean_ci_lower"] < np.sin(2 * grid)) & (np.sin(2 * grid) < own["mean_ci_upper"]))


def main(count, write):
    rows, shapes = [], ("normal", "skewed", "lognormal", "bimodal")
    cases = [*((response, shape, 1000) for response in RESPONSES for shape in shapes)]
    for response, shape, n in [*cases, *((response, "skewed", 200) for response in RESPONSES)]:
        outcomes, failed = replicate(partial(quadratic, response, shape, n), count, f"{response}, {shape}, {n}")
        estimate, se, naive, *covered = np.transpose(outcomes)
        figures = (f"{value:.3f}" for value in (naive.mean(), estimate.mean(), estimate.std(ddof=1), se.mean()))
        rows.append(
            [
                response,
                shape,
                n,
                RESPONSES[response][1][1],
                *figures,
                " / ".join(f"{c.mean():.1%}" for c in covered),
                failed,
            ]
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Response", "X", "n", "Truth", "Naive", "Structural", "SD", "Mean SE", "Coverage: x / x² / z", "Failed"]
    publish("structural", header, rows, write)

    rows = []
    for shape in shapes[:2]:
        outcomes, failed = replicate(partial(sine, shape), count // 3, f"sine, {shape}")
        own, naive, covered = np.mean(outcomes, axis=0)
        rows.append([shape, f"{own:.3f}", f"{naive:.3f}", f"{covered:.1%}", failed])
    publish("sine", ["X", "Error of the curve", "Of the naive curve", "Coverage of the band", "Failed"], rows, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    main(30 if given.quick else 300, given.write)
