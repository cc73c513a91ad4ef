"""Bias and coverage when the error is learnt from the data, and what the checks on the design cost (simulated)."""

from functools import partial

import numpy as np
import simulated_designs as designs
from common import arguments, covers, publish, replicate

import mevs_formula as mf
from mevs_formula.measurement.learning.study import Study

FAMILIES = ("gaussian", "binomial")
BENT = {
    "Validation of the extremes, skewed X": partial(designs.extremes, designs.VALIDATED, skewed=True),
    "A surrogate, n = 400, 40 validated": partial(designs.surrogate, n=400),
}


def one_fit(design, family, seed):
    formula, data, options = design(family, seed)
    results = mf.mevs(formula, data, family, **options).fit(None)
    return results.params["me(w)"], results.bse["me(w)"], covers(results, "me(w)", 1.0), results.naive_params["me(w)"]


def unchecked(design, family, seed):
    """With every check answering that the design is the textbook's."""
    finding, Study.finding = Study.finding, lambda *_: False
    try:
        return one_fit(design, family, seed)
    finally:
        Study.finding = finding


def main(count, write):
    cells = [(name, d, family) for name, d in designs.DESIGNS.items() for family in FAMILIES]
    cells += [(name, d, "gaussian") for name, d in designs.ERROR_BARS.items()]
    cells += [(name, d, family) for name, d in BENT.items() for family in FAMILIES]
    rows = []
    for name, design, family in cells:
        outcomes, failed = replicate(partial(one_fit, design, family), count, f"{name}, {family}")
        slope, se, covered, naive = np.array(outcomes).T
        sizes = [f"{value:.3f}" for value in (naive.mean(), slope.mean(), slope.std(), se.mean())]
        rows.append([name, family, *sizes, f"{(slope.mean() - 1) / se.mean():+.2f}", f"{covered.mean():.1%}", failed])
        print(*rows[-1], sep=" | ", flush=True)
    publish(
        "designs",
        ["Design", "Family", "Naive", "Ours", "SD", "Mean SE", "Bias / SE", "Coverage", "Failed"],
        rows,
        write,
    )
    rows = []
    for name, formula in (("Repeats", designs.REPEATED), ("Validation", designs.VALIDATED)):
        for family in FAMILIES:
            design = partial(designs.textbook, formula)
            own, plain = (
                np.array(replicate(partial(f, design, family), 2 * count, name)[0]) for f in (one_fit, unchecked)
            )
            alarms, cost = np.mean(own[:, 0] != plain[:, 0]), own[:, 0].std() / plain[:, 0].std() - 1
            slopes = [f"{own[:, column].mean():.3f}" for column in (3, 0)]
            rows.append([name, family, *slopes, f"{alarms:.1%}", f"{cost:+.1%}", f"{own[:, 2].mean():.1%}"])
    publish(
        "checks",
        ["In a random 15%", "Family", "Naive", "Ours", "False alarms", "Change in SD", "Coverage"],
        rows,
        write,
    )


if __name__ == "__main__":
    given = arguments(__doc__)
    main(10 if given.quick else 500, given.write)
