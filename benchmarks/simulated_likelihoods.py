"""Simulated readings with a proportional error, with limits, or with an SD that follows the true value."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import true_covariate

SLOPE = 0.7
#: The true value has this mean and an SD of 1. It is held above 0.3, so that an error can be in proportion to it.
MEAN = 3.0
SD = 0.5
CV = 0.25
#: The share of the readings that lie below the limit.
CENSORED = 0.4


def sd_at(x):
    """A table of SDs, which rise with the true value, as a test's do."""
    return np.interp(x, [1, 2.5, 4, 7], [0.35, 0.3, 0.6, 1.3])


def readings(seed, family="gaussian", shape="normal", n=1000, slope=SLOPE):
    """Two readings that are additive (w), proportional (p) and by the table (t); and each cut at a limit (lw)."""
    random = np.random.default_rng(seed)
    z = random.normal(size=n)
    x = np.maximum(MEAN + 0.4 * z + np.sqrt(0.84) * true_covariate(shape, n, random), 0.3)
    eta = slope * (x - MEAN) + 0.5 * z
    responses = {
        "gaussian": lambda: eta + random.normal(0, 0.7, n),
        "binomial": lambda: random.binomial(1, expit(eta)),
        "poisson": lambda: random.poisson(np.exp(eta)),
    }
    data = pd.DataFrame({"y": responses[family](), "x": x, "z": z, "noise": random.normal(size=n)})
    log_sd = np.sqrt(np.log1p(CV**2))
    pairs = {
        "w": x + random.normal(0, SD, (2, n)),
        "p": x * random.lognormal(-(log_sd**2) / 2, log_sd, (2, n)),
        "t": x + random.normal(size=(2, n)) * sd_at(x),
    }
    for name, pair in pairs.items():
        limit = np.quantile(pair[0], CENSORED).round(1)
        for suffix, reading in zip(("", "2"), pair):
            data[name + suffix] = reading
            data[f"l{name}{suffix}"] = np.maximum(reading, limit)
            data[f"low_{name}{suffix}"] = reading < limit
    return data.assign(known=data["x"].where(random.uniform(size=n) < 0.2))


#: Each kind's declaration, and the additive one that stands nearest to it.
KINDS = {
    "`cv=`": (f"me(p, cv={CV})", f"me(p, sd={CV * np.hypot(MEAN, 1):.3f})"),
    "Proportional replicates": ("me(cbind(p, p2), kind='proportional')", "me(cbind(p, p2))"),
    "Proportional, validated": ("me(p, truth=known, kind='proportional')", "me(p, truth=known)"),
    "`sd=` a function": ("me(t, sd=sd_at)", "me(t, sd=0.48)"),
    "`below=`": (f"me(lw, sd={SD}, below=low_w)", f"me(lw, sd={SD})"),
    "`below=`, the flag a term": (f"me(lw, sd={SD}, below=low_w) + low_w", f"me(lw, sd={SD})"),
    "`below=`, replicates": ("me(cbind(lw, lw2), below=cbind(low_w, low_w2))", "me(cbind(lw, lw2))"),
    "`below=` and `cv=`": (f"me(lp, cv={CV}, below=low_p)", "me(lp, sd=0.5)"),
    "`below=` and a function": ("me(lt, sd=sd_at, below=low_t)", "me(lt, sd=0.48)"),
}
