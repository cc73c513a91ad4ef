"""Time from formula to results, whole path and SEs, beside statsmodels' GLM and skglm's SCAD path."""

import os
import re
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import arguments, publish
from scipy.special import expit

import mevs_formula as mf

FRAMINGHAM = "chd ~ me(sbp, var=0.0063)*(chol + age + smoke) + I(age**2) + (chol + age + smoke)**2"


def framingham():
    data = pd.read_csv(Path(os.environ["MEVS_REFERENCE_DATA"]) / "framingham.csv")
    return FRAMINGHAM, data.assign(sbp=np.log((data.sbp31 + data.sbp32) / 2 - 50), chol=data.chol3)


def logistic(n, p):
    """Simulated: five of p covariates matter, and the first has reliability 0.8."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((n, p)), columns=[f"x{j}" for j in range(p)])
    data["y"] = random.binomial(1, expit(data.iloc[:, :5] @ np.array([1, -0.8, 0.6, -0.4, 0.3])))
    data["x0"] += random.normal(0, 0.5, n)
    return "y ~ me(x0, sd=0.5) + " + " + ".join(data.columns[1:-1]), data


def example(number, n, kernel=False):
    data = (mf.datasets.example1 if number == 1 else mf.datasets.example2)(n)
    return data.attrs["formula"].replace("s(z)", 's(z, bs="kernel")' if kernel else "s(z)"), data


def ours(formula, data):
    return mf.mevs(formula, data, "binomial").fit().bse


def glm_model(formula, data):
    """The same formula with the error ignored, and a fixed spline of as many columns for s(z)."""
    plain = re.sub(r"me\((\w+)[^)]*\)", r"\1", re.sub(r"\bs\(z[^)]*\)", "bs(z, df=9)", formula))
    return smf.glm(plain, data, family=sm.families.Binomial())


def glm(formula, data):
    return glm_model(formula, data).fit().bse


def skglm_path(formula, data):
    """100 values of lambda with warm starts, as ncvreg has by default; no SEs."""
    from skglm import GeneralizedLinearEstimator
    from skglm.datafits import Logistic
    from skglm.penalties import SCAD
    from skglm.solvers import AndersonCD

    model = glm_model(formula, data)
    x = model.exog[:, 1:]
    x, y = np.asfortranarray((x - x.mean(axis=0)) / x.std(axis=0)), model.endog
    estimator = GeneralizedLinearEstimator(Logistic(), None, AndersonCD(fit_intercept=True, warm_start=True))
    for lam in np.abs(x.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 1e-3, 100):
        estimator.penalty = SCAD(lam, 3.7)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            estimator.fit(x, y)


def seconds(work, job, repeats):
    """The median of ``repeats`` runs, after one that is not timed."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work(*job)
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def peak_bytes(job):
    tracemalloc.start()
    ours(*job)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def beside_peers(shrink, write):
    jobs = [
        ("Logistic, n = 100,000, 20 covariates", logistic(100_000 // shrink, 20), 3, True, 5),
        ("Logistic, n = 5,000, 200 covariates", logistic(5000, 200 // shrink), 10, False, 5),
        ("Example 1 (general score), n = 1,000", example(1, 1000), 30, False, 21),
        ("Example 2, spline, n = 1,000", example(2, 1000), 8, False, 21),
        ("Example 2, kernel, n = 1,000", example(2, 1000, kernel=True), 30, False, 21),
    ]
    if "MEVS_REFERENCE_DATA" in os.environ:
        jobs.insert(0, ("Framingham, 12 coefficients", framingham(), 4, True, 21))
    else:
        print("MEVS_REFERENCE_DATA is not set, so Framingham is left out.")
    rows = []
    for label, job, target, with_skglm, repeats in jobs:
        unit, own = (seconds(work, job, repeats // shrink + 1) for work in (glm, ours))
        peer = f"{seconds(skglm_path, job, 3) / unit:.1f}" if with_skglm and shrink == 1 else ""
        rows.append([label, f"{unit:.3f}", f"{own:.3f}", f"{own / unit:.1f}", target, peer])
    publish("speed", ["Work", "`smf.glm` (s)", "Ours (s)", "Ours / glm", "Target", "skglm / glm"], rows, write)


def growth(shrink, write):
    rows = []
    for label, make, n in [
        ("Logistic, 20 covariates", lambda n: logistic(n, 20), 100_000),
        ("Example 1 (general score)", lambda n: example(1, n), 10_000),
        ("Example 2, spline", lambda n: example(2, n), 10_000),
        ("Example 2, kernel", lambda n: example(2, n, kernel=True), 1_000),
        ("Example 2, kernel", lambda n: example(2, n, kernel=True), 10_000),
    ]:
        n = max(n // shrink, 500)
        small, large = make(n), make(10 * n)
        first, second = seconds(ours, small, 5), seconds(ours, large, 3)
        peak, design = peak_bytes(large), glm_model(*small).exog.nbytes * 10
        sizes = [f"{first:.2f}", f"{second:.2f}", f"{second / first:.1f}", f"{peak / 1e6:.0f}", f"{peak / design:.1f}"]
        rows.append([label, f"{n:,}", *sizes])
    header = ["Work", "n", "Time at n (s)", "At 10 n (s)", "Ratio", "Peak at 10 n (MB)", "Peak / design matrix"]
    publish("growth", header, rows, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    beside_peers(10 if given.quick else 1, given.write)
    growth(10 if given.quick else 1, given.write)
