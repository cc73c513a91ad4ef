"""The cost of a default fit over a grid of sizes, beside one statsmodels fit and skglm's uncorrected SCAD path."""

import warnings
from itertools import product
from multiprocessing import get_context
from time import process_time

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import ROWS, arguments, publish, time_limit
from simulated_wide import wide
from threadpoolctl import threadpool_limits

import mevs_formula as mf

SIZES = (200, 500, 2000)
COVARIATES_PER_ROW = (0.05, 0.2, 0.6, 0.9, 1.5)
CORRELATIONS = (0.0, 0.6, 0.9)
ERROR_SDS = (0.0, 0.5)
FAMILIES = ("gaussian", "binomial", "cox")
SLOPES = {"x1": 1.0, "x2": 0.5, "x5": 0.7, "x8": -0.5, "x10": 0.4}

#: A cell is allowed so many fits by statsmodels, or where p > n so many of skglm's paths; and at least so many seconds.
FITS_ALLOWED, PATHS_ALLOWED, SECONDS_ALLOWED = 15, 2, 0.3
#: A peer is stopped after this many seconds, unless a longer time is needed to judge the cell.
PEER_SECONDS = 1.0
WORST_SHOWN = 12


def simulate(seed, family, n, per_row, rho, sd):
    return wide(seed, n, round(per_row * n), family, SLOPES, sd, rho)


def ours(family, formula, data, errors):
    options = {} if family == "cox" else {"family": family}
    if any(errors.values()):
        options["error_cov"] = errors
    return mf.mevs(formula, data, **options).fit()


def statsmodels_fit(family, formula, data, errors):
    x = data[list(errors)].to_numpy()
    if family == "cox":
        return sm.PHReg(data["time"].to_numpy(), x, data["event"].to_numpy(), ties="efron").fit().bse
    distribution = sm.families.Binomial() if family == "binomial" else sm.families.Gaussian()
    return sm.GLM(data["y"].to_numpy(), sm.add_constant(x), distribution).fit().bse


def skglm_path(family, formula, data, errors):
    """100 values of lambda with warm starts, down to the share of the largest that ncvreg takes by default."""
    from skglm import datafits, solvers
    from skglm.penalties import SCAD

    x = data[list(errors)].to_numpy()
    x = np.asfortranarray((x - x.mean(axis=0)) / x.std(axis=0))
    if family == "cox":
        y, datafit = data[["time", "event"]].to_numpy(float), datafits.Cox(use_efron=True)
        solver = solvers.ProxNewton(fit_intercept=False)
        at_risk = 1 / (len(y) - y[:, 0].argsort().argsort())
        residuals = y[:, 1] - (y[:, 0, None] >= y[:, 0]) @ (y[:, 1] * at_risk)
    else:
        y, datafit = data["y"].to_numpy(float), datafits.Quadratic()
        solver = solvers.AndersonCD(fit_intercept=True)
        residuals = y - y.mean()
        if family == "binomial":
            y, datafit = 2 * y - 1, datafits.Logistic()
    # Its estimator refuses a Cox model with SCAD, so the solvers are called directly.
    datafit.initialize(x, y)
    coefs, predictor = np.zeros(x.shape[1] + solver.fit_intercept), np.zeros(len(x))
    for lam in np.abs(x.T @ residuals).max() / len(x) * np.geomspace(1, 1e-3 if x.shape[1] < len(x) else 0.05, 100):
        coefs, *_ = solver.solve(x, y, datafit, SCAD(lam, 3.7), coefs, predictor)
    return coefs


def timed(work, job, limit):
    """The processor time that it took, and whether it ended: with an answer, with a refusal, or at the limit."""
    start = process_time()
    outcome = "answered"
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            with time_limit(limit):
                work(*job)
        except (ValueError, np.linalg.LinAlgError) as error:
            outcome = "stopped" if "No answer within" in str(error) else "refused"
        except SystemError:
            # This is how the limit comes out of skglm's compiled code.
            outcome = "stopped"
    return process_time() - start, outcome


def warm_up(family):
    """skglm compiles its solvers on first use."""
    job = family, *simulate(0, family, 50, 0.2, 0.0, 0.3)
    for work in (ours, statsmodels_fit, skglm_path):
        timed(work, job, 120)


def measure(cell):
    seed, family, n, per_row, rho, sd = cell
    job = family, *simulate(seed, family, n, per_row, rho, sd)
    row = {"family": family, "n": n, "p": round(per_row * n), "rho": rho, "sd": sd}
    row["ours"], row["outcome"] = timed(ours, job, 60)
    if per_row > 1:
        row["fit"], row["fit outcome"] = np.nan, ""
        row["path"], row["path outcome"] = timed(skglm_path, job, max(PEER_SECONDS, row["ours"] / PATHS_ALLOWED))
        allowed = PATHS_ALLOWED * row["path"]
    else:
        row["fit"], row["fit outcome"] = timed(statsmodels_fit, job, max(PEER_SECONDS, row["ours"] / FITS_ALLOWED))
        row["path"], row["path outcome"] = timed(skglm_path, job, PEER_SECONDS)
        allowed = FITS_ALLOWED * row["fit"]
    row["share"] = row["ours"] / max(allowed, SECONDS_ALLOWED)
    return row


def shown(row, peer):
    if np.isnan(row[peer]):
        return ""
    note = {"answered": "", "stopped": " or more", "refused": ", then fails"}[row[f"{peer} outcome"]]
    return f"{row[peer]:.3f}{note}"


def main(quick, write):
    cells = list(product(FAMILIES, SIZES[:1] if quick else SIZES, COVARIATES_PER_ROW, CORRELATIONS, ERROR_SDS))
    rows = []
    ROWS.parent.mkdir(exist_ok=True)
    threadpool_limits(1)
    for family in FAMILIES:
        warm_up(family)
    # Forked workers inherit what was compiled.
    with ROWS.open("a", buffering=1) as log, get_context("fork").Pool() as workers:
        # Each cell has a seed of its own, so that no one data set decides the map.
        for row in workers.imap(measure, seeded(cells)):
            rows.append(row)
            print("cost map", row, sep="\t", file=log)
        # Workers slow each other, and one short timing is noisy.
        for seed, cell in enumerate(cells):
            if rows[seed]["share"] > 1:
                rows[seed] = sorted((measure((seed, *cell)) for _ in range(3)), key=lambda row: row["share"])[1]
                print("cost map, alone", rows[seed], sep="\t", file=log)
    table = pd.DataFrame(rows)

    by_size = table.pivot_table("ours", ["family", "n"], table["p"] / table["n"], "max")
    header = ["Family", "n", *(f"p / n = {per_row:g}" for per_row in by_size.columns)]
    publish("cost map", header, [[*key, *(f"{time:.2f}" for time in row)] for key, row in by_size.iterrows()], write)

    worst = [
        [*row[["family", "n", "p", "rho", "sd"]], f"{row['ours']:.2f}", shown(row, "fit"), shown(row, "path")]
        + [f"{row['share']:.2f}"]
        for _, row in table.nlargest(WORST_SHOWN, "share").iterrows()
    ]
    header = ["Family", "n", "p", "Correlation", "Error SD", "Ours (s)", "statsmodels (s)", "skglm (s)", "Share"]
    publish("worst cells", header, worst, write)
    print(f"{(table['share'] > 1).sum()} of {len(table)} cells pass their allowance.", table["outcome"].value_counts())


def seeded(cells):
    return [(seed, *cell) for seed, cell in enumerate(cells)]


if __name__ == "__main__":
    given = arguments(__doc__)
    main(given.quick, given.write)
