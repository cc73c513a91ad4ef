"""Bias, coverage and time with a proportional error, limits, or an SD that follows the true value (simulated)."""

import re
import warnings
from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np
from common import arguments, covers, publish, replicate, seconds
from simulated_likelihoods import KINDS, SLOPE, readings, sd_at

import mevs_formula as mf

#: Where the assumptions bend: the family, the true value's shape, the rows and the slope.
BENT = [("binomial", "skewed", 200, SLOPE), ("binomial", "normal", 1000, 2.0), ("poisson", "lognormal", 1000, 0.4)]
BENT_KINDS = ["`cv=`", "`sd=` a function", "`below=`"]


def fitted(term, data, family, sd_at=sd_at, penalty=None, **options):
    """The formula finds ``sd_at`` among these variables."""
    return mf.mevs(f"y ~ {term} + z", data, family, **options).fit(penalty)


def one_fit(kind, family, shape, n, slope, seed):
    data = readings(seed, family, shape, n, slope)
    ours, additive = KINDS[kind]
    results = fitted(ours, data, family)
    label = next(name for name in results.params.index if name.startswith("me("))
    as_additive = np.nan
    with suppress(mf.MEVSError):
        as_additive = fitted(additive, data, family).params.iloc[1]
    estimates = results.naive_params[label], as_additive, results.params[label]
    return *estimates, results.bse[label], covers(results, label, slope)


def row(kind, family, shape, n, slope, count):
    outcomes, failed = replicate(partial(one_fit, kind, family, shape, n, slope), count, f"{kind}, {family}, {shape}")
    *estimates, se, covered = np.array(outcomes, dtype=float).T
    means = [f"{np.nanmean(values):.3f}" for values in estimates]
    ours = estimates[-1]
    figures = [f"{(ours.mean() - slope) / se.mean():.2f}", f"{se.mean() / ours.std():.2f}", f"{covered.mean():.1%}"]
    print(kind, family, shape, n, slope, *means, *figures, failed, sep=" | ", flush=True)
    return [*means, *figures, failed]


def cost(kind, family, shape):
    """The median over ten seeds of its time with selection, over the plain structural fit's on those readings."""
    ours, additive = KINDS[kind]
    # Cut at a limit, they would be no fit's plain case.
    plain = re.sub(r"\bl(?=[wpt]2?\b)", "", additive)
    fit = partial(fitted, family=family, penalty="scad", method="structural")
    ratios = []
    for seed in range(10):
        data = readings(seed, family, shape)
        ratios.append(seconds(fit, (ours, data), 1) / seconds(fit, (plain, data), 1))
    return f"{np.median(ratios):.1f}"


def costs(write):
    designs = list(product(("gaussian", "binomial"), ("normal", "skewed")))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MEVSWarning)
        rows = [[kind, *(cost(kind, *design) for design in designs)] for kind in KINDS]
    publish("likelihoods time", ["Error", *(", ".join(design) for design in designs)], rows, write)


def main(count, write):
    header = ["Naive", "Additive", "Ours", "Bias in SEs", "SE / SD", "Coverage", "Failed"]
    cells = product(KINDS, ("gaussian", "binomial"), ("normal", "skewed"))
    rows = [[*cell, *row(*cell, 1000, SLOPE, count)] for cell in cells]
    publish("likelihoods", ["Error", "Family", "X", *header], rows, write)
    rows = [[kind, *design, *row(kind, *design, count)] for kind, design in product(BENT_KINDS, BENT)]
    publish("likelihoods bent", ["Error", "Family", "X", "n", "Truth", *header], rows, write)


if __name__ == "__main__":
    given = arguments(__doc__, only='"time" for the last table alone')
    if given.only != "time":
        main(10 if given.quick else 200, given.write)
    costs(given.write)
