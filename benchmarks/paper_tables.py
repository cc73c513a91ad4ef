"""Tables 1 to 4 of Ma and Li (2010), with the paper's settings and with the defaults, beside the printed values."""

from functools import partial

import numpy as np
import pandas as pd
from common import arguments, publish, replicate

import mevs_formula as mf

PAPER = {"scale": "none", "loss": "plugin", "solver": "lqa", "hierarchy": False}
# For each example: a label, the smooth, and the arguments of fit().
SETTINGS = {
    1: [("paper's settings", "", PAPER | {"penalty_weights": {"Intercept": 1}}), ("defaults", "", {})],
    2: [
        ("paper's settings, kernel", 's(z, bs="kernel", degree=0)', PAPER),
        ("defaults, spline", "s(z)", {}),
    ],
}
# RAME, its MAD, RAME_W, its MAD, true zeros dropped (C), true effects dropped (E).
PRINTED_SELECTION = {
    (1, 500, "GCV"): (0.694, 0.231, 0.698, 0.228, 4.574, 0.006),
    (1, 500, "BIC"): (0.396, 0.188, 0.396, 0.187, 5.857, 0.074),
    (1, 1000, "GCV"): (0.766, 0.187, 0.770, 0.185, 4.456, 0),
    (1, 1000, "BIC"): (0.390, 0.157, 0.401, 0.158, 5.758, 0.010),
    (2, 500, "GCV"): (0.878, 0.161, 0.880, 0.158, 4.060, 0),
    (2, 500, "BIC"): (0.381, 0.158, 0.387, 0.155, 5.713, 0),
    (2, 1000, "GCV"): (0.868, 0.164, 0.873, 0.160, 4.061, 0),
    (2, 1000, "BIC"): (0.386, 0.162, 0.392, 0.161, 5.694, 0),
}
# Bias, SD, mean SE and SD of the SE, for beta1 and then beta2, at n = 1000.
PRINTED_ESTIMATES = {
    (1, "EE"): (0.072, 0.273, 0.268, 0.062, 0.124, 0.332, 0.321, 0.088),
    (1, "GCV"): (0.029, 0.254, 0.250, 0.048, 0.009, 0.258, 0.253, 0.057),
    (1, "BIC"): (0.024, 0.290, 0.249, 0.054, 0.052, 0.255, 0.244, 0.052),
    (2, "EE"): (0.039, 0.170, 0.166, 0.018, 0.057, 0.194, 0.190, 0.018),
    (2, "GCV"): (0.047, 0.174, 0.172, 0.020, 0.069, 0.196, 0.191, 0.021),
    (2, "BIC"): (0.031, 0.169, 0.170, 0.019, 0.044, 0.179, 0.185, 0.019),
}


def simulate(example, n, variance, seed):
    """The paper states an error SD of 0.1, but its estimates vary as they do with a variance of 0.1."""
    data = (mf.datasets.example1 if example == 1 else mf.datasets.example2)(n, [example, n, seed])
    data["w"] = data["x"] + (data["w"] - data["x"]) * np.sqrt(variance / 0.01)
    return data.attrs["formula"].replace("sd=0.1", f"var={variance}"), data


def one_fit(example, n, smooth, options, seed):
    formula, data = simulate(example, n, 0.1, seed)
    truth = pd.Series(data.attrs["params"])
    results = mf.mevs(formula.replace("s(z)", smooth), data, "binomial").fit(**options)
    fits = {"EE": results.select(lam=0), "GCV": results.select("gcv"), "BIC": results}
    fits["Schwarz"] = results.select("schwarz")
    penalised = truth.index if "penalty_weights" in options else truth.index.drop("Intercept", errors="ignore")
    rows = []
    for name, fit in fits.items():
        dropped = (fit.params == 0)[penalised]
        row = {"fit": name, "incomplete": not results.path["converged"].all()}
        row |= {"rame": mf.datasets.rame(fit.params, fits["EE"].params, example)}
        row |= {"rame_w": mf.datasets.rame(fit.params, fits["EE"].params, example, observed=True)}
        row |= {"kept": (~dropped & (truth == 0)[penalised]).sum(), "lost": (dropped & (truth != 0)[penalised]).sum()}
        rows.append(row | leading_estimates(fit, truth))
    return pd.DataFrame(rows)


def leading_estimates(fit, truth):
    row = {}
    for k, term in enumerate(truth.index[truth != 0][:2]):
        row |= {f"error{k}": fit.params[term] - truth[term], f"se{k}": fit.bse[term]}
    return row


def with_stated_error(example, seed):
    """The unpenalised fit to the same true values, with the error SD of 0.1 that the paper states."""
    formula, data = simulate(example, 1000, 0.01, seed)
    results = mf.mevs(formula, data, "binomial").fit(None)
    return pd.DataFrame([{"fit": "EE"} | leading_estimates(results, pd.Series(data.attrs["params"]))])


def median_and_mad(values):
    """The median with its bootstrap SE, then the MAD over 0.6745."""
    medians = np.median(np.random.default_rng(0).choice(values, (500, len(values))), axis=1)
    return f"{values.median():.3f} ± {medians.std():.3f} ({(values - values.median()).abs().median() / 0.6745:.3f})"


def mean(values):
    return f"{values.mean():.3f} ± {values.sem():.3f}"


def selection_rows(example, n, runs):
    for name in ("GCV", "BIC", "Schwarz"):
        if name != "Schwarz":
            rame, mad, rame_w, mad_w, correct, lost = PRINTED_SELECTION[example, n, name]
            printed = [f"{rame:.3f} ({mad:.3f})", f"{rame_w:.3f} ({mad_w:.3f})", f"{6 - correct:.3f}", f"{lost:.3f}"]
            yield [n, name, "**printed**", *printed, ""]
        for label, (table, failed) in list(runs.items())[: 1 if name == "Schwarz" else None]:
            own = table[table["fit"] == name]
            errors = [median_and_mad(own[column]) for column in ("rame", "rame_w")]
            counts = [mean(own["kept"]), mean(own["lost"]), f"{failed} / {own['incomplete'].sum()}"]
            yield [n, name, label, *errors, *counts]


def estimate_rows(example, runs):
    for name in ("EE", "GCV", "BIC"):
        printed = np.reshape(PRINTED_ESTIMATES[example, name], (4, 2))
        yield [name, "**printed**", *(f"{a:.3f} ({b:.3f})" for a, b in printed)]
        for label, (table, _) in runs.items():
            if (own := table[table["fit"] == name]).empty:
                continue
            cells = [
                (f"{mean(own[f'error{k}'])} ({own[f'error{k}'].std():.3f})", f"{se.mean():.3f} ({se.std():.3f})")
                for k, se in enumerate([own["se0"], own["se1"]])
            ]
            yield [name, label, *cells[0], *cells[1]]


def main(counts, examples, write):
    for example in examples:
        count, rows = counts[example], []
        for n in (500, 1000):
            runs = {}
            for label, smooth, options in SETTINGS[example]:
                task = partial(one_fit, example, n, smooth, options)
                outcomes, failed = replicate(task, count, f"Example {example}, n = {n}, {label}")
                runs[label] = pd.concat(outcomes), failed
            rows += selection_rows(example, n, runs)
        header = [
            "n",
            "Criterion",
            "Source",
            "RAME (MAD)",
            "RAME_W (MAD)",
            "Zeros kept",
            "Effects lost",
            "Failed / gaps",
        ]
        publish(f"table{2 * example - 1}", header, rows, write)
        outcomes, failed = replicate(partial(with_stated_error, example), count, "The stated error")
        runs[f"error SD 0.1, {failed} failed"] = pd.concat(outcomes), failed
        header = ["Fit", "Source", "β1 bias (SD)", "β1 mean SE (SD)", "β2 bias (SD)", "β2 mean SE (SD)"]
        publish(f"table{2 * example}", header, list(estimate_rows(example, runs)), write)


if __name__ == "__main__":
    given = arguments(__doc__, example="1 or 2; by default both")
    main(
        {1: 20, 2: 20} if given.quick else {1: 400, 2: 1000},
        [int(given.example)] if given.example else [1, 2],
        given.write,
    )
