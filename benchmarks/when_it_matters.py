"""What each method makes of a logistic model with an error-prone covariate and a proxy for it (simulated)."""

import time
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
    "structural": ({"method": "structural"}, {}),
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
    """The estimate's error, whether its interval covers, whether the model is right, any fallback, and the seconds."""
    formula, data, right = simulate(*scenario, seed)
    truth = 0.5 if scenario[0] == "quadratic" else 1.2
    start = time.process_time()
    try:
        results = mf.mevs(formula, data, "binomial", **model_options).fit(seed=seed, **fit_options)
    except mf.MEVSError:
        return np.nan, np.nan, np.nan, False, time.process_time() - start
    seconds, fell_back = time.process_time() - start, results.method == "structural" and not model_options
    return (
        results.params[right[-1]] - truth,
        covers(results, right[-1], truth),
        results.selected == right,
        fell_back,
        seconds,
    )


def main(count, write):
    rows, times = [], []
    for scenario in product(("linear", "quadratic"), ("normal", "skewed"), (0.9, 0.75, 0.6)):
        cells = []
        for method, options in METHODS.items():
            outcomes, failed = replicate(partial(one_fit, scenario, *options), count, f"{scenario}: {method}")
            *scored, fell_back, seconds = np.array(outcomes, dtype=float).T
            (bias, covered, right), failed = np.nanmean(scored, axis=1), failed + np.isnan(scored[0]).sum()
            times.append((seconds.max() / np.median(seconds), seconds.max(), np.median(seconds), *seconds))
            cell = f"{bias:+.2f} / {covered:.0%} / " + ("n/a" if method == "SIMEX" else f"{right:.0%}")
            cells.append(
                cell
                + f" ({failed} failed)" * bool(failed)
                + f" ({fell_back.sum():.0f} structural)" * bool(fell_back.any())
            )
        rows.append([*scenario, *cells])
        print(*rows[-1], sep=" | ", flush=True)
    publish("matters", ["Effect", "X", "Reliability", *METHODS], rows, write)
    worst, every = max(times), np.concatenate([own[3:] for own in times])
    spread = [
        ["Within the cell where they differ most", *worst[2:0:-1], worst[0]],
        ["Over all fits", np.median(every), every.max(), every.max() / np.median(every)],
    ]
    spread = [[label, f"{median:.3f}", f"{most:.2f}", f"{ratio:.0f}"] for label, median, most, ratio in spread]
    publish("waits", ["Fits", "Median (s)", "Slowest (s)", "Ratio"], spread, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    main(6 if given.quick else 100, given.write)
