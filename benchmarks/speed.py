"""Time from formula to results, whole path and SEs, beside statsmodels' GLM and skglm's SCAD path."""

import os
import re
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import arguments, publish, seconds, true_covariate
from scipy.special import expit

import mevs_formula as mf

FRAMINGHAM = "chd ~ me(sbp, var=0.0063)*(chol + age + smoke) + I(age**2) + (chol + age + smoke)**2"


SEEDS = range(6)
#: Its cost depends on the data set, so it has more seeds.
EXAMPLE_1 = "Efficient score: Example 1, n = 1,000, over 20 seeds"
FAMILIES = {"binomial": sm.families.Binomial, "gaussian": sm.families.Gaussian, "poisson": sm.families.Poisson}
FAMILIES["probit"] = partial(sm.families.Binomial, sm.families.links.Probit())


# Each job is a formula, its data and the family.
def framingham(seed):
    """The seed only shuffles the rows."""
    data = pd.read_csv(Path(os.environ["MEVS_REFERENCE_DATA"]) / "framingham.csv").sample(frac=1, random_state=seed)
    return FRAMINGHAM, data.assign(sbp=np.log((data.sbp31 + data.sbp32) / 2 - 50), chol=data.chol3), "binomial"


def wilms(seed):
    data = pd.read_csv(Path(os.environ["MEVS_REFERENCE_DATA"]) / "nwtco.csv").sample(frac=1, random_state=seed)
    formula = "rel ~ me(instit, sensitivity=0.719, specificity=0.979) + late + yrs"
    return formula, data.assign(late=data.stage > 2, yrs=data.age / 12), "binomial"


def linear(family, n, p, seed):
    """Simulated: five of p covariates matter, and the first has reliability 0.8."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.standard_normal((n, p)), columns=[f"x{j}" for j in range(p)])
    eta = data.iloc[:, :5] @ np.array([1, -0.8, 0.6, -0.4, 0.3])
    data["y"] = {
        "binomial": random.binomial(1, expit(eta)),
        "gaussian": eta + random.normal(size=n),
        "poisson": random.poisson(np.exp(eta / 2)),
    }[family]
    data["x0"] += random.normal(0, 0.5, n)
    return "y ~ me(x0, sd=0.5) + " + " + ".join(data.columns[1:-1]), data, family


def example(number, n, seed, kernel=False):
    data = (mf.datasets.example1 if number == 1 else mf.datasets.example2)(n, seed)
    return data.attrs["formula"].replace("s(z)", 's(z, bs="kernel")' if kernel else "s(z)"), data, "binomial"


def curved(n, seed):
    """Simulated: an overdispersed count, quadratic in a skewed covariate, which takes the structural score."""
    random = np.random.default_rng(seed)
    x = true_covariate("skewed", n, random)
    data = pd.DataFrame(random.normal(size=(n, 4))).add_prefix("z").assign(w=x + random.normal(0, 0.5, n))
    data["y"] = random.poisson(np.exp(1 + 0.6 * x - 0.1 * x**2 + 0.3 * data["z0"]) * random.gamma(2, 0.5, n))
    return "y ~ me(w, sd=0.5) + I(w**2) + z0 + z1 + z2 + z3", data, "poisson"


def heart(seed):
    return "chd ~ me(sbp, var=0.0126)*(chol + age + smoke) + I(sbp**2)", mf.datasets.heart(seed=seed), "binomial"


def row_sds(seed, n=1000):
    """Simulated: a logistic quadratic, with error SDs from 0.2 to 0.5."""
    random = np.random.default_rng(seed)
    (x, z, noise), sd = random.normal(size=(3, n)), random.uniform(0.2, 0.5, n)
    y = random.binomial(1, expit(-0.5 + x + 0.4 * x**2 + 0.5 * z))
    return "y ~ me(w, sd=sd) + I(w**2) + z", pd.DataFrame({"y": y, "w": x + sd * noise, "sd": sd, "z": z}), "binomial"


def two_errors(seed, n=1000):
    """Simulated: a probit in two covariates of reliability 0.8."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(3, n))
    data = pd.DataFrame(x.T + random.normal(0, [0.5, 0.5, 0], (n, 3)), columns=["a", "b", "z"])
    data["y"] = 1 * (np.array([0.8, -0.5, 0.3]) @ x > random.normal(size=n))
    return "y ~ me(a, sd=0.5) + me(b, sd=0.5) + z", data, "probit"


def ours(formula, data, family):
    options = {"family": FAMILIES[family]() if family == "probit" else family} if family else {}
    return mf.mevs(formula, data, **options).fit().bse


def glm_model(formula, data, family):
    """The same formula with the error ignored, and a fixed spline of as many columns for s(z)."""
    plain = re.sub(r"me\((\w+)[^)]*\)", r"\1", re.sub(r"\bs\(z[^)]*\)", "bs(z, df=9)", formula))
    return smf.glm(plain, data, family=FAMILIES[family]())


def glm(*job):
    return glm_model(*job).fit().bse


def array_glm(formula, data, family):
    """patsy cannot read hundreds of terms."""
    return (
        sm.GLM(data["y"].to_numpy(), sm.add_constant(data.drop(columns="y").to_numpy()), FAMILIES[family]()).fit().bse
    )


def survival(seed, n=10_000):
    formula, data, _ = linear("gaussian", n, 10, seed)
    time, end = np.random.default_rng(seed).exponential([np.exp(-data.pop("y") / 2), np.ones(n)])
    return (
        formula.replace("y ~", "Surv(time, event) ~"),
        data.assign(time=np.minimum(time, end), event=time <= end),
        None,
    )


def phreg(formula, data, family):
    return sm.PHReg(data["time"], data.filter(like="x"), 1 * data["event"], ties="efron").fit().bse


def skglm_path(*job):
    """100 values of lambda with warm starts, as ncvreg has by default; no SEs."""
    from skglm import GeneralizedLinearEstimator
    from skglm.datafits import Logistic
    from skglm.penalties import SCAD
    from skglm.solvers import AndersonCD

    model = glm_model(*job)
    x = model.exog[:, 1:]
    x, y = np.asfortranarray((x - x.mean(axis=0)) / x.std(axis=0)), model.endog
    estimator = GeneralizedLinearEstimator(Logistic(), None, AndersonCD(fit_intercept=True, warm_start=True))
    for lam in np.abs(x.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 1e-3, 100):
        estimator.penalty = SCAD(lam, 3.7)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            estimator.fit(x, y)


def peak_bytes(job):
    tracemalloc.start()
    ours(*job)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def beside_peers(shrink, write):
    # The job for a seed, its peer, and how often to time each.
    jobs = {
        "Framingham, 12 coefficients": (framingham, glm, 9),
        "Wilms tumours, a misclassified factor": (wilms, glm, 9),
        "Logistic, n = 100,000, 20 covariates": (partial(linear, "binomial", 100_000 // shrink, 20), glm, 1),
        "Poisson, n = 100,000, 20 covariates": (partial(linear, "poisson", 100_000 // shrink, 20), glm, 1),
        "Gaussian, n = 100,000, 20 covariates": (partial(linear, "gaussian", 100_000 // shrink, 20), glm, 1),
        "Logistic, n = 5,000, 200 covariates": (partial(linear, "binomial", 5000, 200 // shrink), glm, 1),
        "Gaussian, n = 5,000, 500 covariates": (partial(linear, "gaussian", 5000, 500 // shrink), array_glm, 1),
        "Cox, n = 10,000, 10 covariates": (partial(survival, n=10_000 // shrink), phreg, 0),
        "Example 2, spline, n = 1,000": (partial(example, 2, 1000), glm, 5),
        "Example 2, kernel, n = 1,000": (partial(example, 2, 1000, kernel=True), glm, 3),
        "Structural score: a curved count, n = 1,000": (partial(curved, 1000), glm, 5),
        "Structural score: the same, n = 100,000": (partial(curved, 100_000 // shrink), glm, 0),
        EXAMPLE_1: (partial(example, 1, 1000), glm, 5),
        "Efficient score: the heart cohort with a square": (heart, glm, 3),
        "Efficient score: a square, an SD for each row, n = 1,000": (row_sds, glm, 3),
        "Efficient score: a probit, two errors, n = 1,000": (two_errors, glm, 3),
    }
    if "MEVS_REFERENCE_DATA" not in os.environ:
        print("MEVS_REFERENCE_DATA is not set, so the real data are left out.")
        jobs = dict(list(jobs.items())[2:])
    rows = []
    for label, (make, peer, repeats) in jobs.items():
        seeds = range(20) if label == EXAMPLE_1 else SEEDS
        unit, own = np.transpose([[seconds(work, job, repeats) for work in (peer, ours)] for job in map(make, seeds)])
        ratios, path = own / unit, ""
        if make is framingham and shrink == 1:
            path = (
                f"; skglm's path takes {np.median([seconds(skglm_path, make(seed), 1) for seed in SEEDS] / unit):.0f}"
            )
        spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f}){path}"
        name = {glm: "`smf.glm`", array_glm: "`sm.GLM`", phreg: "`PHReg`"}[peer]
        rows.append([label, name, f"{np.median(unit):.3f}", f"{np.median(own):.3f}", spread])
        print(*rows[-1], sep=" | ", flush=True)
    publish("speed", ["Work", "Peer", "Peer (s)", "Ours (s)", "Ratio (range)"], rows, write)


def growth(shrink, write):
    rows = []
    for label, make, n in [
        ("Logistic, 20 covariates", partial(linear, "binomial", p=20), 100_000),
        ("Example 1 (efficient score)", partial(example, 1), 10_000),
        ("A curved count (structural score)", curved, 10_000),
        ("Example 2, spline", partial(example, 2), 10_000),
        ("Example 2, kernel", partial(example, 2, kernel=True), 10_000),
    ]:
        n = max(n // shrink, 500)
        first, second = (np.median([seconds(ours, make(size, seed=s), 0) for s in SEEDS[:3]]) for size in (n, 10 * n))
        peak, design = peak_bytes(make(10 * n, seed=0)), glm_model(*make(n, seed=0)).exog.nbytes * 10
        sizes = [f"{first:.2f}", f"{second:.2f}", f"{second / first:.1f}", f"{peak / 1e6:.0f}", f"{peak / design:.1f}"]
        rows.append([label, f"{n:,}", *sizes])
    header = ["Work", "n", "Time at n (s)", "At 10 n (s)", "Ratio", "Peak at 10 n (MB)", "Peak / design matrix"]
    publish("growth", header, rows, write)


if __name__ == "__main__":
    given = arguments(__doc__)
    beside_peers(10 if given.quick else 1, given.write)
    growth(10 if given.quick else 1, given.write)
