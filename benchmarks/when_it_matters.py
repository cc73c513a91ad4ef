"""What each method makes of a logistic model with an error-prone covariate and a proxy for it (simulated)."""

from functools import partial
from itertools import product

import numpy as np
from common import arguments, covers, publish, replicate, true_covariate
from scipy import special

import mevs_formula as mf

# The arguments of mevs() and of fit().
METHODS = {
    "default": ({}, {}),
    "plug-in deviance": ({}, {"loss": "plugin"}),
    "naive": ({"method": "naive"}, {}),
    "calibration": ({"method": "calibration"}, {}),
    "SIMEX": ({"method": "simex"}, {"penalty": None}),
}
# Some of these fits have no root, and search for minutes before they say so.
TOO_SLOW = ("quadratic", "skewed", 0.6)


def one_data_set(effect, shape, reliability, seed):
    """For each method: the estimate's error, whether its interval covers, and whether the model is right."""
    random, n = np.random.default_rng([4, seed]), 1000
    x, variance = true_covariate(shape, n, random), 1 / reliability - 1
    data = {"w": x + random.normal(0, np.sqrt(variance), n), "proxy": 0.7 * x + random.normal(0, 0.51**0.5, n)}
    quadratic = effect == "quadratic"
    data["y"] = random.binomial(1, special.expit(-0.5 + x + 0.5 * x**2 if quadratic else 1.2 * x))
    formula = f"y ~ me(w, var={variance}){' + I(w^2)' * quadratic} + proxy"
    right = ["me(w)", "I(me(w) ** 2)"][: 1 + quadratic]
    truth = 0.5 if quadratic else 1.2
    rows = []
    for model_options, fit_options in METHODS.values():
        try:
            results = mf.mevs(formula, data, "binomial", **model_options).fit(seed=seed, **fit_options)
            rows.append(
                [results.params[right[-1]] - truth, covers(results, right[-1], truth), results.selected == right]
            )
        except mf.MEVSError:
            rows.append([np.nan] * 3)
    return rows


def main(count, write):
    rows = []
    for scenario in product(("linear", "quadratic"), ("normal", "skewed"), (0.9, 0.75, 0.6)):
        if scenario == TOO_SLOW:
            continue
        outcomes = np.array(replicate(partial(one_data_set, *scenario), count, str(scenario))[0], dtype=float)
        cells = []
        for method, own in zip(METHODS, outcomes.transpose(1, 0, 2)):
            bias, covered, right = np.nanmean(own, axis=0)
            failed = np.isnan(own[:, 0]).sum()
            cell = f"{bias:+.2f} / {covered:.0%} / " + ("n/a" if method == "SIMEX" else f"{right:.0%}")
            cells.append(cell + (f" ({failed} failed)" if failed else ""))
        rows.append([*scenario, *cells])
    publish("matters", ["Effect", "X", "Reliability", *METHODS], rows, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    main(6 if given.quick else 100, given.write)
