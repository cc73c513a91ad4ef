"""Simulated data and small helpers that the tests share."""

import os
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mevs_formula as mf
from benchmarks.common import true_covariate

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
HEADLINE = "chd ~ me(sbp, var=0.0126)*(chol+age+smoke) + I(age**2) + s(z)"
PAPER = {"scale": "none", "loss": "plugin", "solver": "lqa", "hierarchy": False}
#: An estimate that is more SEs than this from the truth has missed it.
MOST_SES = 3.5


def reference(name):
    if "MEVS_REFERENCE_DATA" not in os.environ:
        pytest.skip("MEVS_REFERENCE_DATA does not name the folder of outside data")
    return pd.read_csv(Path(os.environ["MEVS_REFERENCE_DATA"]) / name)


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MEVSWarning)
        yield


#: For a test in which real terms are dropped, or so many fits are made that a test at 1% will reject.
may_drop_real_terms = pytest.mark.filterwarnings("ignore:The dropped terms are jointly significant")


def simulated(n=600, seed=0, sd=0.5, shape="normal"):
    """x is seen as w and w2. Each response has slope 1 (y, b, hits) or 0.5 (count, pos) in x, and none in noise."""
    random = np.random.default_rng(seed)
    x, z = true_covariate(shape, n, random), random.normal(size=n)
    eta, trials = x + 0.5 * z, random.integers(3, 9, n)
    return pd.DataFrame(
        {
            "x": x,
            "w": x + random.normal(0, sd, n),
            "w2": x + random.normal(0, sd, n),
            "z": z,
            "noise": random.normal(size=n),
            "u": random.uniform(size=n),
            "g": random.choice(["a", "b", "c"], n),
            "y": eta + random.normal(0, 0.7, n),
            "b": random.binomial(1, expit(eta)),
            "trials": trials,
            "hits": random.binomial(trials, expit(eta)),
            "count": random.poisson(np.exp(0.5 + eta / 2)),
            "pos": random.gamma(4, np.exp(eta / 2) / 4),
        }
    )


def fit(formula, data, *family, **options):
    """Unpenalised."""
    return mf.mevs(formula, data, *family, **options).fit(None)


def assert_near_truth(results, truth):
    """Each estimate is within 3.5 SEs of the truth. This alone does not show that anything was corrected."""
    for name, value in truth.items():
        assert abs(results.params[name] - value) < MOST_SES * results.bse[name], name


def assert_recovers(results, truth, far_off=None):
    """Each estimate is near the truth, and the naive fit misses at least one: ``far_off``, if that is given."""
    assert_near_truth(results, truth)
    names = [far_off] if far_off else list(truth)
    misses = {name: abs(results.naive_params[name] - truth[name]) / results.bse[name] for name in names}
    assert max(misses.values()) > MOST_SES, f"The naive fit passes too. It is off by these SEs: {misses}"


def summary_text(results):
    """On one line, so that a phrase is found wherever it wraps."""
    return " ".join(str(results.summary()).split())


def assert_plain_words(error):
    internals = (
        r"<[a-z]\w+[ >.]|0x[0-9a-f]{6}|b'\\x|np\.\w+\(\d|array\(|ufunc|dtype|NoneType|positional|broadcast|Error\("
    )
    assert not re.search(internals, str(error)), error
