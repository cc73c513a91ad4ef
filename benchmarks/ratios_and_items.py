"""Bias, coverage and cost of Deming's and York's fits, of items, and of stated sizes that vary (simulated)."""

import time
from functools import partial

import numpy as np
import pandas as pd
from common import arguments, covers, publish, replicate, true_covariate
from scipy import special

import mevs_formula as mf

SHAPES = ("normal", "skewed")
FAMILIES = ("gaussian", "binomial")
ITEMS = 'me(cbind(w, w2, w3), kind="items")'
YORK = "me(y, sd=sy, scatter=0) ~ me(w, sd=sx)"


def response(family, eta, random):
    if family == "binomial":
        return random.binomial(1, special.expit(eta))
    return eta + random.normal(0, 0.7, len(eta))


def points(seed, n, shape, sd):
    """A line of slope 1, with errors of about that ``sd`` on both axes: one size in w0 and y0, by row in w and y."""
    random = np.random.default_rng(seed)
    x = true_covariate(shape, n, random)
    sx, sy = sd * random.uniform(0.5, 1.5, (2, n))
    u, v = random.normal(size=(2, n))
    return pd.DataFrame({"w": x + sx * u, "y": x + sy * v, "sx": sx, "sy": sy, "w0": x + sd * u, "y0": x + sd * v})


def indicators(seed, n, shape, family, slope=1.0, blank=0.0):
    """Three items of reliability 0.67, 0.74 and 0.5. Blanks in the last two are likelier where z is high.

    The scaled items have the first's mean and SD, as they would be given to be taken as replicates.
    """
    random = np.random.default_rng(seed)
    x = true_covariate(shape, n, random)
    z = 0.5 * x + random.normal(size=n)
    errors = random.normal(size=(3, n))
    data = pd.DataFrame({"w": x + 0.7 * errors[0], "w2": 3 + 2 * x + 1.2 * errors[1], "w3": 0.5 * (x + errors[2]) - 1})
    for item in ("w2", "w3"):
        data.loc[random.uniform(size=n) < 2 * blank * special.expit(2 * z), item] = np.nan
        standardised = (data[item] - data[item].mean()) / data[item].std()
        data[f"scaled_{item}"] = data["w"].mean() + data["w"].std() * standardised
    return data.assign(z=z, y=response(family, slope * x + 0.5 * z, random))


def stated(seed, n, shape, family):
    """The reliability of w is r, by row. That of w2 is 0.7, and the column ``told`` has it with an SE of 0.04."""
    random = np.random.default_rng(seed)
    x = true_covariate(shape, n, random)
    z = random.normal(size=n)
    r = random.uniform(0.5, 0.95, n)
    w = x + random.normal(size=n) * np.sqrt(1 / r - 1)
    w2 = x + random.normal(size=n) * np.sqrt(1 / 0.7 - 1)
    y = response(family, x + 0.5 * z, random)
    return pd.DataFrame({"w": w, "w2": w2, "r": r, "told": random.normal(0.7, 0.04), "z": z, "y": y})


def slope_of(results):
    return next(name for name in results.params.index if name.startswith("me("))


def one_fit(simulate, formula, rival, family, truth, cov_type, seed):
    """The error, SE and coverage; whether it warned; the naive error; and the rival's error and coverage."""
    data = simulate(seed)
    results = mf.mevs(formula, data, family).fit(None, cov_type=cov_type)
    term = slope_of(results)
    ours = results.params[term] - truth, results.bse[term], covers(results, term, truth), bool(results._record.cautions)
    try:
        other = mf.mevs(rival, data, family).fit(None)
        theirs = other.params[slope_of(other)] - truth, covers(other, slope_of(other), truth)
    except mf.MEVSError:
        theirs = np.nan, np.nan
    return *ours, results.naive_params[term] - truth, *theirs


def row(label, count, simulate, formula, rival, family="gaussian", truth=1.0, cov_type="HC0"):
    """Biases are in median SEs. With few points a slope has heavy tails, so its median is given beside its mean."""
    task = partial(one_fit, simulate, formula, rival, family, truth, cov_type)
    outcomes, failed = replicate(task, count, " ".join(label))
    errors, ses, covered, warned, naive, rivals, rival_covered = np.array(outcomes, dtype=float).T
    se = np.median(ses)
    ours = [f"{errors.mean() / se:.2f}", f"{np.median(errors) / se:.2f}", f"{covered.mean():.1%}"]
    others = [f"{np.median(naive) / se:.2f}", f"{np.nanmedian(rivals) / se:.2f}", f"{np.nanmean(rival_covered):.1%}"]
    cells = [*label, *ours, *others, f"{warned.mean():.0%}", failed]
    print(*cells, sep=" | ", flush=True)
    return cells


def header(rival):
    ours = ["Mean bias in SEs", "Median bias", "Coverage"]
    return [*ours, "Median bias: naive", f"Median bias: {rival}", f"Coverage: {rival}", "Warned", "Failed"]


def lines(count, write):
    designs = [(5, "normal", 0.25), (5, "skewed", 0.25), (10, "normal", 0.5), (10, "skewed", 0.25)]
    designs += [(20, "normal", 0.25), (20, "skewed", 0.25), (200, "skewed", 0.5), (200, "normal", 0.8)]
    rows = []
    for n, shape, sd in designs:
        simulate = partial(points, n=n, shape=shape, sd=sd)
        label = [str(n), shape, str(sd)]
        rows.append(row(["Deming", *label], count, simulate, "y0 ~ me(w0, ratio=1)", f"y0 ~ me(w0, sd={sd})"))
        rows.append(row(["York", *label], count, simulate, YORK, "y ~ me(w, sd=sx)"))
        if sd > 0.25:
            rows.append(row(["York, HC3", *label], count, simulate, YORK, "y ~ me(w, sd=sx)", cov_type="HC3"))
    rows.sort(key=lambda cells: cells[0])
    publish("deming", ["Fit", "n", "X", "Error SD", *header("additive")], rows, write)


def items(count, write):
    designs = [(family, shape, 500, 1.0, 0.0) for family in FAMILIES for shape in SHAPES]
    designs += [(family, "skewed", 500, 1.0, 0.3) for family in FAMILIES]
    designs += [("gaussian", "normal", 60, 1.0, 0.0), ("binomial", "normal", 150, 1.0, 0.0)]
    designs += [("gaussian", "skewed", 500, 3.0, 0.0), ("binomial", "skewed", 500, 2.5, 0.0)]
    rows = []
    for family, shape, n, slope, blank in designs:
        simulate = partial(indicators, n=n, shape=shape, family=family, slope=slope, blank=blank)
        label = [family, shape, str(n), f"{slope:g}", f"{blank:.0%}"]
        rival = 'y ~ me(cbind(w, scaled_w2, scaled_w3), kind="classical") + z'
        rows.append(row(label, count, simulate, f"y ~ {ITEMS} + z", rival, family, slope))
    publish("items", ["Family", "X", "n", "Slope", "Blank", *header("replicates")], rows, write)


def stated_sizes(count, write):
    calls = {
        "A column": ("y ~ me(w, reliability=r) + z", "y ~ me(w, reliability=mean(r)) + z"),
        "`se=`": ("y ~ me(w2, reliability=told, se=0.04) + z", "y ~ me(w2, reliability=told) + z"),
    }
    rows = []
    for name, formulas in calls.items():
        for family in FAMILIES:
            for shape in SHAPES:
                simulate = partial(stated, n=1000, shape=shape, family=family)
                rows.append(row([name, family, shape], count, simulate, *formulas, family))
    publish("stated sizes", ["Reliability", "Family", "X", *header("one number")], rows, write)


def processor_seconds(formula, data, family, **options):
    times = []
    for _ in range(5):
        start = time.process_time()
        mf.mevs(formula, data, family, **options).fit(None)
        times.append(time.process_time() - start)
    return np.median(times)


def costs(write):
    n = 2000
    cases = [
        ("Deming", "gaussian", points(0, n, "skewed", 0.5), "y0 ~ me(w0, ratio=1)", "y0 ~ me(w0, sd=0.5)"),
        ("York", "gaussian", points(0, n, "skewed", 0.5), YORK, "y ~ me(w, sd=0.5)"),
    ]
    for family in FAMILIES:
        plain = "y ~ me(w, sd=0.7) + z"
        cases.append(("Items", family, indicators(0, n, "skewed", family), f"y ~ {ITEMS} + z", plain))
        data = stated(0, n, "skewed", family)
        cases.append(("A column of reliabilities", family, data, "y ~ me(w, reliability=r) + z", plain))
        cases.append(("`se=`", family, data, "y ~ me(w, sd=0.7, se=0.05) + z", plain))
    rows = []
    for name, family, data, formula, plain in cases:
        structural = processor_seconds(plain, data, family, method="structural")
        cells = [name, family, f"{processor_seconds(formula, data, family) / structural:.1f}", ""]
        if name not in ("Deming", "York"):
            cells[-1] = f"{processor_seconds(formula, data, family, method='structural') / structural:.1f}"
        rows.append(cells)
    publish("costs of kinds", ["Kind", "Family", "Time over the plain structural fit's", "If structural"], rows, write)


if __name__ == "__main__":
    given = arguments(__doc__, only="lines, items, sizes or costs")
    count = 20 if given.quick else 200
    parts = {
        "lines": partial(lines, count),
        "items": partial(items, count),
        "sizes": partial(stated_sizes, count),
        "costs": costs,
    }
    for name, part in parts.items():
        if given.only in (None, name):
            part(given.write)
