"""Simulated designs with a few real slopes among correlated covariates, of which three have error."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

#: The family, the rows and the slopes of the twelve covariates.
DESIGNS = {
    "Gaussian, n = 300, four slopes of 0.35": ("gaussian", 300, [0.35, 0, 0, 0.35, 0, 0, 0.35, 0, 0, 0.35, 0, 0]),
    "Logistic, n = 1,000, four of 0.45": ("binomial", 1000, [0.45, 0, 0, 0.45, 0, 0, 0.45, 0, 0, 0.45, 0, 0]),
    "Logistic, n = 300, four near 0.9": ("binomial", 300, [1.0, 0, 0, 0.9, 0, 0, -0.9, 0, 0, 0.8, 0, 0]),
    "Logistic, n = 2,000, six from 0.3 to 0.12": (
        "binomial",
        2000,
        [0.3, 0, 0.25, 0, 0.2, 0, 0.18, 0, 0.15, 0, 0.12, 0],
    ),
}


def correlated(seed, family, n, slopes, clusters=None):
    """Neighbours are correlated 0.4, and x1 to x3 have an error SD of 0.5. Gives the arguments of ``mevs``.

    Any ``clusters`` share half the variance of the noise, and the whole of the last covariate.
    """
    random, size = np.random.default_rng([25, seed]), len(slopes)
    shocks = random.normal(size=(n, size))
    shocks[:, 1:] *= np.sqrt(1 - 0.4**2)
    x, noise, options = lfilter([1.0], [1.0, -0.4], shocks), random.normal(size=n), {}
    if clusters:
        options["groups"] = np.arange(n) % clusters
        x[:, -1], noise = x[options["groups"], -1], (noise + random.normal(size=n)[options["groups"]]) / np.sqrt(2)
    data = pd.DataFrame(x + random.normal(0, 0.5, (n, size)) * (np.arange(size) < 3)).rename(
        columns=lambda j: f"x{j + 1}"
    )
    data["y"] = x @ slopes + noise if family == "gaussian" else random.binomial(1, expit(x @ slopes))
    errors = dict.fromkeys(["x1", "x2", "x3"], 0.25)
    return {"formula": "y ~ .", "data": data, "family": family, "error_cov": errors} | options


def true_terms(slopes):
    return [f"me(x{j + 1})" if j < 3 else f"x{j + 1}" for j, slope in enumerate(slopes) if slope]
