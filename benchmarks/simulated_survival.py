"""Simulated survival times, for the benchmark and the tests."""

import numpy as np
import pandas as pd

SLOPE, BASELINE = 0.7, 0.3


def cohort(n=1000, seed=0, reliability=0.6, skewed=False, periods=None):
    """The hazard is 0.3 exp(0.7 x + 0.4 z), and about 45% fail. Times are rounded up into ``periods``, if given.

    x is read as w and w2. The proxy is correlated 0.7 with it, and has no effect.
    """
    random = np.random.default_rng([18, seed])
    x = (random.gamma(4, size=n) - 4) / 2 if skewed else random.normal(size=n)
    z, noise = random.normal(size=(2, n))
    w, w2 = x + random.normal(0, np.sqrt(1 / reliability - 1), (2, n))
    failure = random.exponential(1 / (BASELINE * np.exp(SLOPE * x + 0.4 * z)))
    leaving = random.integers(1, 9, n) / 2
    time = np.minimum(failure, leaving)
    time = np.ceil(time * periods / 4) * 4 / periods if periods else time
    columns = {"time": time, "event": failure <= leaving, "x": x, "w": w, "w2": w2, "z": z}
    return pd.DataFrame(columns | {"proxy": 0.7 * x + 0.51**0.5 * noise, "u": random.uniform(size=n)})
