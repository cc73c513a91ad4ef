"""What selection costs: intervals after it, the warning about dropped terms, and the relaxed fit."""

from functools import partial

import numpy as np
import real_designs
import simulated_selection as designs
from common import arguments, publish, replicate
from simulated_wide import wide

import mevs_formula as mf

STRONG = [1.5, 0, 0, 1.5, 0, 0, 1.5]
#: Arguments of ``correlated``, in which the true terms are strong enough to be kept.
NULL_DESIGNS = {
    "Gaussian, n = 300, 12 covariates": ("gaussian", 300, STRONG + [0] * 5),
    "Gaussian, n = 60, 15 covariates": ("gaussian", 60, STRONG + [0] * 8),
    "Gaussian, n = 200, 50 covariates": ("gaussian", 200, STRONG + [0] * 43),
    "Gaussian, 30 clusters of 20, 20 covariates": ("gaussian", 600, STRONG + [0] * 13, 30),
    "Logistic, n = 200, 9 covariates, no effects": ("binomial", 200, [0] * 9),
    "Logistic, n = 1,000, 12 covariates": ("binomial", 1000, STRONG + [0] * 5),
}
#: The family, the rows and the slopes. The weak x2 is beside x1, and the null x11 is beside x10.
SCREENED = {
    "Gaussian": ("gaussian", 200, {"x1": 0.5, "x2": 0.4, "x10": 0.5}),
    "Logistic": ("binomial", 300, {"x1": 0.8, "x2": 0.6, "x10": 0.8}),
    "Cox": ("cox", 300, {"x1": 0.5, "x2": 0.4, "x10": 0.5}),
}


def holds(table, truth):
    return (table["conf.low"].to_numpy() <= truth) & (truth <= table["conf.high"].to_numpy())


def on_a_real_design(name, seed):
    """Over the slopes: how many there are and how many intervals hold, for each kind of interval."""
    call, truth = real_designs.simulated(name, seed)
    model = mf.mevs(**call)
    results, slopes = model.fit(), np.array(model.exog_names) != "Intercept"
    printed, first = slopes & results.tidy()["selected"].to_numpy(), np.arange(len(truth)) == slopes.argmax()
    kept = model.fit(keep=model.exog_names[slopes.argmax()])
    naive = mf.mevs(**call, method="naive").fit(None)
    found = [
        (slopes, holds(results.all_terms(), truth)),
        (printed, holds(results.tidy(), truth)),
        (first, holds(kept.tidy(), truth)),
        (slopes, holds(naive.tidy(), truth)),
    ]
    return [(counted.sum(), (counted & covered).sum()) for counted, covered in found]


def intervals(count, write):
    rows, shares = [], []
    for name in real_designs.DESIGNS:
        outcomes, failed = replicate(partial(on_a_real_design, name), count, name)
        counted, covered = np.sum(outcomes, axis=0).T
        shares.append(covered / counted)
        rows.append([name, real_designs.clean_fit(name)[1].nobs, *(f"{own:.1%}" for own in shares[-1]), failed])
        print(*rows[-1], sep=" | ", flush=True)
    rows.append(["**Mean**", "", *(f"{own:.1%}" for own in np.mean(shares, axis=0)), ""])
    publish(
        "after selection", ["Data", "n", "`all_terms()`", "Printed", "Under `keep=`", "Naive", "Failed"], rows, write
    )


def alarm(design, seed):
    """Whether every real term was kept, whether the fit warned, and whether the test rejects at 5%."""
    results = mf.mevs(**designs.correlated(seed, *design)).fit()
    warned = "jointly significant" in " ".join(str(results.summary()).split())
    return set(designs.true_terms(design[2])) <= set(results.selected), warned, results.test_dropped().pvalue < 0.05


def alarms(count, write):
    rows = []
    for name, design in NULL_DESIGNS.items():
        outcomes, failed = replicate(partial(alarm, design), count, name)
        null = np.array([rest for all_kept, *rest in outcomes if all_kept])
        rows.append([name, len(null), *(f"{own:.1%}" for own in null.mean(axis=0)), failed])
    publish("dropped", ["Design", "Data sets", "Warned", "`test_dropped()` at 5%", "Failed"], rows, write)


def right_model(design, seed):
    model, true = mf.mevs(**designs.correlated(seed, *design)), designs.true_terms(design[2])
    relaxed = model.fit(relax=True)
    naive = mf.mevs(**designs.correlated(seed, *design), method="naive").fit(relax=True)
    return [own.selected == true for own in (model.fit(), relaxed, relaxed.select("schwarz"), naive)]


def relaxing(count, write):
    rows = []
    for name, design in designs.DESIGNS.items():
        outcomes, failed = replicate(partial(right_model, design), count, name)
        rows.append([name, *(f"{own:.1%}" for own in np.mean(outcomes, axis=0)), failed])
    publish("relaxed", ["Design", "BIC", "Relaxed BIC", "Relaxed Schwarz", "Naive, relaxed BIC", "Failed"], rows, write)


def after_a_screen(family, n, slopes, seed):
    formula, data, errors = wide(seed, n, 300, family, slopes, rho=0.6)
    model, terms, truth = mf.mevs(formula, data, family, error_cov=errors), ["x1", "x11"], np.array([slopes["x1"], 0])
    table = model.fit().all_terms(terms)
    kept = model.fit(keep=terms).tidy().set_index("term").loc[table["term"]]
    return table["naive"], table["estimate"], holds(table, truth), holds(kept, truth)


def screened(count, write):
    rows = []
    for name, design in SCREENED.items():
        outcomes, failed = replicate(partial(after_a_screen, *design), count, name)
        for truth, (naive, ours, covered, kept) in zip((design[2]["x1"], 0), np.nanmean(outcomes, axis=0).T):
            rows.append(
                [name, design[1], truth, f"{naive:.3f}", f"{ours:.3f}", f"{covered:.1%}", f"{kept:.1%}", failed]
            )
    header = ["Family", "n", "Truth", "Naive", "Ours", "Coverage", "Under `keep=`", "Failed"]
    publish("double selection", header, rows, write)


if __name__ == "__main__":
    given = arguments(__doc__, only='"intervals", "alarms", "relaxing" or "screened"')
    for part, count in ((intervals, 100), (alarms, 500), (relaxing, 300), (screened, 300)):
        if given.only in (None, part.__name__):
            part(count // 10 if given.quick else count, given.write)
