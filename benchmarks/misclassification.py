"""Coverage and selection with a misclassified factor or response (simulated)."""

from functools import partial
from itertools import product

import numpy as np
from common import arguments, covers, publish, replicate
from simulated_categories import MATRICES, categories

import mevs_formula as mf

RATES = "sensitivity=0.8, specificity=0.9"
# The formula, the coefficient and its true value.
OTHERS = {
    "Beside a continuous error": (f"binomial ~ me(g, {RATES}) + me(w, sd=0.5)", "me(g)[T.b]", 1.0),
    "In the response": (f"me(said, {RATES}) ~ x + z", "x[T.b]", 1.0),
    "In the response, with a continuous error": (f"me(said, {RATES}) ~ x + me(w, sd=0.5)", "me(w)", 0.5),
}


def one_fit(formula, family, levels, term, truth, seed, n=2000):
    data = categories(n, seed, levels)
    results = mf.mevs(formula, data, family).fit(None)
    chosen, naive = (mf.mevs(formula + " + proxy", data, family, method=m).fit() for m in ("auto", "naive"))
    kept = ["proxy" in own.selected for own in (chosen, naive)]
    return results.params[term], results.bse[term], results.naive_params[term], covers(results, term, truth), *kept


def main(count, write):
    cells = []
    for levels, rates, family in product((2, 3), ("known", "estimated"), ("gaussian", "binomial", "poisson")):
        given = f"matrix={MATRICES[levels].tolist()}" if rates == "known" else "truth=known"
        task = partial(one_fit, f"{family} ~ me(g, {given}) + z", family, levels, "me(g)[T.b]", 1.0)
        cells.append((f"{levels} levels, rates {rates}", family, 1.0, task))
    for name, (formula, term, truth) in OTHERS.items():
        cells.append((name, "binomial", truth, partial(one_fit, formula, "binomial", 2, term, truth)))
    task = partial(one_fit, "binomial ~ me(g, truth=known) + z", "binomial", 2, "me(g)[T.b]", 1.0, n=300)
    cells.append(("2 levels, rates estimated, n = 300", "binomial", 1.0, task))
    rows = []
    for name, family, truth, task in cells:
        outcomes, failed = replicate(task, count, f"{name}, {family}")
        estimate, se, naive, *shares = np.array(outcomes, dtype=float).T
        sizes = [f"{value:.3f}" for value in (naive.mean(), estimate.mean(), estimate.std(), se.mean())]
        covered, kept, naive_kept = np.mean(shares, axis=1)
        rows.append([name, family, truth, *sizes, f"{covered:.1%}", f"{kept:.1%} / {naive_kept:.1%}", failed])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Misclassification", "Family", "Truth", "Naive", "Ours", "SD", "Mean SE", "Coverage"]
    publish("misclassified", [*header, "Proxy kept: ours / naive", "Failed"], rows, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    main(10 if given.quick else 500, given.write)
