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


def simulate(effect, shape, reliability, seed):
    """The formula, the data and the right terms."""
    random, n = np.random.default_rng([4, seed]), 1000
    x, variance = true_covariate(shape, n, random), 1 / reliability - 1
    data = {"w": x + random.normal(0, np.sqrt(variance), n), "proxy": 0.7 * x + random.normal(0, 0.51**0.5, n)}
    quadratic = effect == "quadratic"
    data["y"] = random.binomial(1, special.expit(-0.5 + x + 0.5 * x**2 if quadratic else 1.2 * x))
    formula = f"y ~ me(w, var={variance}){' + I(w^2)' * quadratic} + proxy"
    return formula, data, ["me(w)", "I(me(w) ** 2)"][: 1 + quadratic]


def one_fit(scenario, model_options, fit_options, seed):
    """The estimate's error, whether its interval covers, and whether the model is right."""
    formula, data, right = simulate(*scenario, seed)
    truth = 0.5 if scenario[0] == "quadratic" else 1.2
    results = mf.mevs(formula, data, "binomial", **model_options).fit(seed=seed, **fit_options)
    return results.params[right[-1]] - truth, covers(results, right[-1], truth), results.selected == right


def main(count, write):
    rows = []
    for scenario in product(("linear", "quadratic"), ("normal", "skewed"), (0.9, 0.75, 0.6)):
        cells = []
        for method, options in METHODS.items():
            outcomes, failed = replicate(partial(one_fit, scenario, *options), count, f"{scenario}: {method}")
            bias, covered, right = np.mean(outcomes, axis=0)
            cell = f"{bias:+.2f} / {covered:.0%} / " + ("n/a" if method == "SIMEX" else f"{right:.0%}")
            cells.append(cell + (f" ({failed} failed)" if failed else ""))
        rows.append([*scenario, *cells])
        print(*rows[-1], sep=" | ", flush=True)
    publish("matters", ["Effect", "X", "Reliability", *METHODS], rows, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    main(6 if given.quick else 100, given.write)
