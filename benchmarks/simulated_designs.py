"""Simulated studies that learn their error in ways other than the textbook's. The tests use them too.

Each takes a family and a seed, and gives the formula, the data and the other arguments of ``mevs``. The slope is 1.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

VALIDATED, REPEATED = "y ~ me(w, truth=known) + z", "y ~ me(cbind(w, w2)) + z"


def _study(family, seed, n, sd=0.7, level=0.0, skewed=False):
    random = np.random.default_rng([15, *np.atleast_1d(seed)])
    z = random.normal(size=n)
    x = 0.3 * z + 0.91**0.5 * ((random.gamma(4, size=n) - 4) / 2 if skewed else random.normal(size=n))
    eta = level + x + 0.3 * z
    y = {
        "gaussian": lambda: eta + random.normal(size=n),
        "binomial": lambda: random.binomial(1, special.expit(eta)),
        "poisson": lambda: random.poisson(np.exp(eta - 1)),
    }[family]()
    w, w2 = x + random.normal(0, sd, (2, n))
    return pd.DataFrame({"x": x, "z": z, "y": y, "w": w, "w2": w2, "u": random.uniform(size=n)}), random


def _keeping(data, formula, chosen, **options):
    return formula, data.assign(known=data["x"].where(chosen), w2=data["w2"].where(chosen)), options


def textbook(formula, family, seed, n=2000, share=0.15):
    data, _ = _study(family, seed, n)
    return _keeping(data, formula, data["u"] < share)


def correlated_repeats(family, seed):
    """A second variable, with no effect, is read on the same two occasions with errors correlated 0.7."""
    data, random = _study(family, seed, 4000, 0.5**0.5)
    other = 0.5 * data["x"] + random.normal(0, 0.75**0.5, len(data))
    for first, second in (("w", "v"), ("w2", "v2")):
        data[second] = other + 0.7 * (data[first] - data["x"]) + random.normal(0, 0.255**0.5, len(data))
    return "y ~ me(cbind(w, w2)) + me(cbind(v, v2)) + z", data, {}


def cases(formula, family, seed, others=0.05):
    """All the cases, or the top 15% of a Gaussian response, and a share of the rest."""
    data, _ = _study(family, seed, 20_000, level=-2.0)
    high = data["y"] > (0 if family == "binomial" else data["y"].quantile(0.85))
    return _keeping(data, formula, high | (data["u"] < others))


def better_repeat(family, seed, shift=0.0):
    data, random = _study(family, seed, 4000, 0.8)
    data["w2"] = data["x"] + random.normal(shift, 0.3, len(data))
    return _keeping(data, REPEATED, data["u"] < 0.15)


def extremes(formula, family, seed, skewed=False):
    data, _ = _study(family, seed, 3000, skewed=skewed)
    return _keeping(data, formula, data["w"].abs() > data["w"].abs().quantile(0.85))


def by_both(formula, family, seed):
    data, _ = _study(family, seed, 4000)
    high = data["y"] > data["y"].median() - 0.5 * (data["y"].median() == 1)
    return _keeping(data, formula, data["u"] < special.expit(-2.3 + high + 0.6 * data["w"]))


def surrogate(family, seed, n=5000, skewed=False, sd=0.8, **options):
    """The naive slope is about 0.6. At an ``sd`` of 0.4 the noise and the scale would cancel, and leave it at 1."""
    data, random = _study(family, seed, n, skewed=skewed)
    data["w"] = 0.8 * data["x"] + random.normal(0, sd, n)
    return _keeping(data, VALIDATED, data["u"] < 0.1, **options)


def external(formula, family, seed, slope=1.0, spread=1.0):
    """300 further rows with a blank response. Their true values may be more ``spread`` out than the main ones."""
    data, random = _study(family, seed, 3300)
    outside = data.index >= 3000
    data["x"] *= np.where(outside, spread, 1.0)
    data["w"], data["w2"] = slope * data["x"].to_numpy() + random.normal(0, 0.6, (2, len(data)))
    return _keeping(data.assign(y=data["y"].mask(outside)), formula, outside)


def error_bars(family, seed, n=100, response=0.0, correlation=0.0):
    """Lognormal row SDs, and an intrinsic scatter of SD 0.3."""
    random = np.random.default_rng([16, seed])
    x, first, second, scatter = random.normal(size=(4, n))
    sd, own = np.exp(random.normal(np.log(0.25), 1, (2, n))) * [[1], [response]]
    y = x + 0.3 * scatter + own * (correlation * first + (1 - correlation**2) ** 0.5 * second)
    data = pd.DataFrame({"y": y, "w": x + sd * first, "sd": sd, "own": own, "r": correlation})
    return "me(y, sd=own) ~ me(w, sd=sd)", data, {"error_corr": {("y", "w"): "r"}} if correlation else {}


DESIGNS = {
    "Two variables repeated together, errors correlated": correlated_repeats,
    "Validation of the cases and 5% of the rest": partial(cases, VALIDATED),
    "Repeats of the cases only": partial(cases, REPEATED, others=0.0),
    "A better second reading in 15%": better_repeat,
    "The same, higher by 0.3": partial(better_repeat, shift=0.3),
    "Validation of the most extreme 15% of readings": partial(extremes, VALIDATED),
    "Repeats of the same": partial(extremes, REPEATED),
    "Validation by the response and the reading": partial(by_both, VALIDATED),
    "Repeats by the same": partial(by_both, REPEATED),
    "A surrogate of slope 0.8, 10% validated": surrogate,
    "The same, skewed X": partial(surrogate, skewed=True),
    "The same, normal X, by calibration": partial(surrogate, method="calibration"),
    "External validation": partial(external, VALIDATED),
    "External repeats": partial(external, REPEATED),
    "External validation of a surrogate": partial(external, VALIDATED, slope=1.6),
    "The same, in a wider population": partial(external, VALIDATED, slope=1.6, spread=1.5),
}
ERROR_BARS = {
    "Lognormal row SDs, n = 100": error_bars,
    "The same in the response too, correlated 0.5": partial(error_bars, response=1.0, correlation=0.5),
}
