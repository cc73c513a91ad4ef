"""Bias, coverage and precision for error that depends on the response, and for a validated response (simulated)."""

import time
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from common import arguments, covers, publish, replicate, true_covariate
from scipy import special

import mevs_formula as mf

#: The additive fit is slow and far off, so a few data sets show its bias.
ADDITIVE_SETS = 25


@dataclass(frozen=True)
class Design:
    """``wrong`` is a "number", a "factor" or the "response". ``chosen`` is what the validated rows depend on."""

    wrong: str
    family: str
    shape: str = "normal"
    chosen: str = "random"
    n: int = 2000
    share: float = 0.15
    slope: float = 1.0

    @property
    def left(self):
        return "Surv(time, y)" if self.family == "cox" else "y"

    def formula(self, kind=', kind="differential"'):
        if self.wrong == "response":
            return "me(label, truth=gold) ~ x + z"
        return f"{self.left} ~ me(w, truth=gold{kind}) + z"

    @property
    def term(self):
        return "x" if self.wrong == "response" else "me(w)"

    @property
    def cells(self):
        return [self.wrong, self.family, self.shape, self.chosen, f"{self.share * self.n:.0f} of {self.n}", self.slope]


def outcome(family, eta, random):
    """The response's columns, and whether each row counts as a case."""
    if family == "gaussian":
        y = eta + random.normal(size=len(eta))
        return {"y": y}, y > 0.5
    if family == "poisson":
        y = random.poisson(np.exp(eta / 2))
        return {"y": y}, y > 1
    if family == "cox":
        failure, censoring = random.exponential(np.exp(-eta)), random.exponential(0.5, len(eta))
        return {"y": failure < censoring, "time": np.minimum(failure, censoring)}, failure < censoring
    y = random.binomial(1, special.expit(eta - 0.5))
    return {"y": y}, y > 0


def simulate(design, seed):
    """Cases overstate a number by 0.4 and recall a factor better. A response errs more where x > 0."""
    random = np.random.default_rng(seed)
    n = design.n
    x, z = true_covariate(design.shape, n, random), random.normal(size=n)
    z = 0.3 * x + z
    if design.wrong == "factor":
        x = (x > 0.3).astype(float)
    eta = design.slope * x * (2 if design.family == "poisson" else 1) + 0.5 * z
    columns, case = outcome(design.family, eta, random)
    data = pd.DataFrame({"x": x, "z": z, **columns})
    truth = x
    if design.wrong == "number":
        data["w"] = reading = x + 0.4 * case + random.normal(0, 0.5, n)
    elif design.wrong == "factor":
        positive = np.where(x > 0, np.where(case, 0.95, 0.75), np.where(case, 0.15, 0.05))
        data["w"] = reading = random.binomial(1, positive)
    else:
        truth = columns["y"]
        mislabelled = np.abs(truth - random.binomial(1, np.where(x > 0, 0.12, 0.03)))
        misread = truth + 0.5 * (x > 0) + random.normal(0, 0.5, n)
        data["label"] = reading = mislabelled if design.family == "binomial" else misread
        case = reading > 0.5
    relative = {
        "random": np.ones(n),
        "response": np.where(case, 4.0, 1.0),
        "reading": np.where(np.abs(reading - np.median(reading)) > 0.9, 4.0, 1.0),
        "covariate": special.expit(z),
        "all three": np.where(case == (z > 0), 3.0, 1.0) * special.expit(reading),
    }[design.chosen]
    data["gold"] = np.where(random.uniform(size=n) < design.share * relative / relative.mean(), truth, np.nan)
    return data


def fitted(design, formula, data, **options):
    family = [] if design.family == "cox" else [design.family]
    return mf.mevs(formula, data, *family, **options).fit(None)


def one(design, seed):
    data = simulate(design, seed)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", mf.MEVSWarning)
        ours = fitted(design, design.formula(), data)
    alone = fitted(design, f"{design.left} ~ x + z", data[data["gold"].notna()]).params["x"]
    naive = additive = np.nan
    if seed < ADDITIVE_SETS:
        naive = ours.naive_params[design.term]
    if seed < ADDITIVE_SETS and design.wrong != "response":
        try:
            additive = fitted(design, design.formula(kind=""), data).params[design.term]
        except mf.MEVSError:
            additive = np.nan
    covered = covers(ours, design.term, design.slope)
    return ours.params[design.term], ours.bse[design.term], covered, bool(raised), alone, naive, additive


def mean_of(estimates):
    return f"{np.nanmean(estimates):.2f}" if np.isfinite(estimates).any() else "none"


def row(design, count):
    outcomes, failed = replicate(partial(one, design), count, str(design))
    ours, ses, covered, warned, alone, naive, additive = np.array(outcomes, dtype=float).T
    return [
        *design.cells,
        mean_of(naive),
        mean_of(additive),
        f"{alone.mean():.2f} ({alone.std():.3f})",
        f"{ours.mean():.2f} ({ours.std():.3f})",
        f"{(ours.mean() - design.slope) / ses.mean():.2f}",
        f"{ses.mean() / ours.std():.2f}",
        f"{covered.mean():.1%}",
        f"{ours.std() / alone.std():.2f}",
        f"{warned.mean():.0%}",
        failed,
    ]


TABLES = {
    "differential": [
        Design("number", "binomial", n=4000, share=0.1),
        Design("response", "binomial", n=4000, share=0.1),
        *(Design("number", "gaussian", shape) for shape in ("normal", "skewed")),
        Design("number", "binomial", "skewed"),
        *(Design("factor", family) for family in ("gaussian", "binomial")),
        *(Design("response", "gaussian", shape) for shape in ("normal", "skewed")),
        Design("response", "binomial", "skewed"),
        Design("number", "poisson", slope=0.5),
        Design("number", "cox", slope=0.5),
    ],
    "differential-chosen": [
        *(Design("number", "binomial", "skewed", chosen) for chosen in ("response", "reading", "all three")),
        *(Design("number", "gaussian", "normal", chosen) for chosen in ("response", "covariate", "all three")),
        Design("factor", "binomial", chosen="all three"),
        Design("response", "binomial", chosen="response"),
        Design("number", "cox", chosen="response", slope=0.5),
    ],
    "differential-few": [
        Design("number", "gaussian", n=300, share=0.1),
        Design("number", "gaussian", "skewed", n=300, share=0.2),
        Design("number", "binomial", n=600, share=0.1),
        Design("factor", "binomial", n=1000, share=0.1),
        Design("response", "binomial", n=1000, share=0.1),
        Design("number", "binomial", slope=3.0),
    ],
}


def cost(design):
    """The median over seeds of the time over that of the structural fit with a stated SD."""

    def seconds(formula, data, **options):
        start = time.process_time()
        fitted(design, formula, data, **options)
        return time.process_time() - start

    ratios = []
    for seed in range(9):
        plain = simulate(replace(design, wrong="number"), seed)
        plain["w"] = plain["x"] + np.random.default_rng([seed, 1]).normal(0, 0.5, design.n)
        structural = seconds("y ~ me(w, sd=0.5) + z", plain, method="structural")
        ratios.append(seconds(design.formula(), simulate(design, seed)) / structural)
    return f"{np.median(ratios):.2f}"


def main():
    given = arguments(__doc__)
    warnings.simplefilter("ignore", mf.MEVSWarning)
    header = ["Error in", "Family", "X", "Chosen on", "Validated", "Truth", "Naive", "Additive", "Validated alone (SD)"]
    header += ["Augmented (SD)", "Bias in SEs", "SE / SD", "Coverage", "SD over alone's", "Warned", "Failed"]
    for name, designs in TABLES.items():
        publish(name, header, [row(design, 10 if given.quick else 250) for design in designs], given.write)
    rows = []
    for wrong in ("number", "factor", "response"):
        designs = [Design(wrong, family, n=n) for family in ("gaussian", "binomial") for n in (500, 4000)]
        rows.append([wrong, *map(cost, designs)])
    header = ["Error in", "Gaussian, n = 500", "4,000", "Logistic, n = 500", "4,000"]
    publish("differential-time", header, rows, given.write)


if __name__ == "__main__":
    main()
