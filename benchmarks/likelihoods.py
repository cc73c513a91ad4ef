"""Bias, coverage and time with a proportional error, limits, or an SD that follows the true value (simulated)."""

import time
from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np
from common import arguments, covers, publish, replicate
from simulated_likelihoods import KINDS, SD, SLOPE, readings, sd_at

import mevs_formula as mf

#: Where the assumptions bend: the family, the true value's shape, the rows and the slope.
BENT = [("binomial", "skewed", 200, SLOPE), ("binomial", "normal", 1000, 2.0), ("poisson", "lognormal", 1000, 0.4)]
BENT_KINDS = ["`cv=`", "`sd=` a function", "`below=`"]


def timed(term, data, family, sd_at=sd_at, **options):
    """The formula finds ``sd_at`` among these variables."""
    start = time.process_time()
    results = mf.mevs(f"y ~ {term} + z", data, family, **options).fit(None)
    return results, time.process_time() - start


def one_fit(kind, family, shape, n, slope, seed):
    data = readings(seed, family, shape, n, slope)
    ours, additive = KINDS[kind]
    results, seconds = timed(ours, data, family)
    label = results.params.index[1]
    as_additive = plain_seconds = np.nan
    with suppress(mf.MEVSError):
        as_additive = timed(additive, data, family)[0].params.iloc[1]
    # A tenth of the data sets are enough for the time.
    if seed % 10 == 0:
        plain = "me(cbind(w, w2))" if "cbind" in ours else f"me(w, sd={SD})"
        plain_seconds = timed(plain, data, family, method="structural")[1]
    estimates = results.naive_params[label], as_additive, results.params[label]
    return *estimates, results.bse[label], covers(results, label, slope), seconds, plain_seconds


def row(kind, family, shape, n, slope, count):
    outcomes, failed = replicate(partial(one_fit, kind, family, shape, n, slope), count, f"{kind}, {family}, {shape}")
    *estimates, se, covered, seconds, plain_seconds = np.array(outcomes, dtype=float).T
    means = [f"{np.nanmean(values):.3f}" for values in estimates]
    ours = estimates[-1]
    figures = [f"{(ours.mean() - slope) / se.mean():.2f}", f"{se.mean() / ours.std():.2f}", f"{covered.mean():.1%}"]
    cells = [*means, *figures, f"{np.median(seconds) / np.nanmedian(plain_seconds):.1f}", failed]
    print(kind, family, shape, n, slope, *cells, sep=" | ", flush=True)
    return cells


def main(count, write):
    header = ["Naive", "Additive", "Ours", "Bias in SEs", "SE / SD", "Coverage", "Time over plain", "Failed"]
    cells = product(KINDS, ("gaussian", "binomial"), ("normal", "skewed"))
    rows = [[*cell, *row(*cell, 1000, SLOPE, count)] for cell in cells]
    publish("likelihoods", ["Error", "Family", "X", *header], rows, write)
    rows = [[kind, *design, *row(kind, *design, count)] for kind, design in product(BENT_KINDS, BENT)]
    publish("likelihoods bent", ["Error", "Family", "X", "n", "Truth", *header], rows, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    main(10 if given.quick else 200, given.write)
