"""Whatever the formula and the frame, the outcome is a finite fit or an MEVSError."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import mevs_formula as mf
from tests.support import assert_plain_words, quiet, simulated

SOUND = [
    *("z", "noise", "g", "I(z^2)", "log(pos)", "poly(u, 2)", "ns(u, df=3)", "factor(trials)", "scale(z)", "I(z > 0)"),
    *("me(w, sd=.5)", "me(w, sd=.5)", "me(w, sd=.5)", "me(w2, reliability=.8)", "me(cbind(w, w2))", "I(w^2)"),
    *(
        "s(u)",
        "s(u, bs='kernel')",
        "s(u, by=g)",
        "s(u, by=z)",
        "s(me(w, sd=.5))",
        "s(u, by=me(w, sd=.5))",
        "me(z, sd=.3, kind='berkson')",
        "offset(u)",
        "cut(z, 3)",
        "me(w, truth=x)",
    ),
    *("me(w, truth=known)", "me(w, truth=known, kind='systematic')", "me(cbind(w, again))", "me(cbind(z, z2))"),
    *(
        "me(g, matrix=[[.8, .1, .1], [.1, .8, .1], [.1, .1, .8]])",
        "me(z > 0, sensitivity=.9, specificity=.8)",
        "me(sign, truth=true_sign)",
    ),
    *("s(u, k=3)", "s(u, bs='cc')", "s(z, fx=TRUE, k=5)", "s(u, bs='cs')", "s(u, by=ordered(g))", "cr(u, df=3)"),
    *("C(g, contr.sum(3))", "plogis(z, u)", "scale(cbind(z, u))", "I(g > 'a')", "bs(z, df=4)", "trials.astype(str)"),
]
ODD = [
    *("0", "1", ".", "y", "g", "absent", "me(g, sd=1)", "me(w, sd=u)", "me(w, sd=z)", "me(w, instrument=w2)", "s(g)"),
    *("strata(g)", "strata(trials, b)"),
    *("log(w)", "sqrt(me(w, sd=.5) + 3)", "I(1/z)", "I(g > 'a')", "c(1, 2)", "mean(z)", "C(g, Sum)", "C(z)", "bs(w)"),
    *("poly(g, 2)", "ns(b, 4)", "relevel(g, 9)", "as.numeric(g)", "ifelse(z > 0, 'p', 1)", "z[0]", "z.nothing", "'z'"),
    *("cbind(z, u)", "s(trials, bs='kernel', bw=1e-9)", "s(u, k=4.5)", "offset(g)", "me()", "s()", "(1 | g)", "np"),
    *("I()", "scale(g)", "me(w, sd=NA)", "I(z %in% g)", "factor(g, levels=c('a'))", "Treatment('a')", "I(NULL)"),
]
RESPONSES = {
    "gaussian": ["y", "y", "log(pos)", "b", "me(y, sd=u)"],
    "binomial": ["b", "b", "cbind(hits, trials - hits)", "g", "z > 0", "me(b, sensitivity=.9, specificity=.95)"],
    "poisson": ["count"],
    "quasipoisson": ["count", "pos"],
    "quasibinomial": ["b", "u", "cbind(hits, trials - hits)", "I(hits/trials)"],
    "gamma": ["pos"],
    "cox": ["Surv(pos, b)", "Surv(count, b)", "Surv(u, u + pos, b == 1)"],
    "negativebinomial": ["count"],
}
SIDES = [{"exposure": "pos"}, {"offset": "u"}, {"subset": "b"}, {"weights": "trials"}, {"subset": range(0, 40, 2)}]
FITS = [{"loss": "wald"}, {"cov_type": "HC3"}, {"cov_type": "nonrobust"}, {"criterion": "ebic", "cov_type": "HC1"}]
SPOILERS = [
    lambda c, r: c.mask(r.uniform(size=len(c)) < 0.3),
    lambda c, r: c.astype(str),
    lambda c, r: c.astype("category"),
    lambda c, r: c.astype(object).mask(c.index == 1, "?"),
    lambda c, r: c.convert_dtypes(),
    lambda c, r: pd.Series(pd.date_range("2020", periods=len(c)), c.index),
    lambda c, r: pd.Series(10**18 + r.integers(3, size=len(c)), c.index),
    lambda c, r: pd.Series(c.iloc[0], c.index),
    lambda c, r: pd.Series(np.nan, c.index),
    lambda c, r: pd.Series(r.normal(size=len(c)) * 10.0 ** r.choice([-200, -9, 9, 200]), c.index),
    lambda c, r: pd.Series(r.standard_cauchy(len(c)) ** 3, c.index),
    lambda c, r: pd.Series(r.uniform(size=len(c)) < 0.03, c.index),
    lambda c, r: pd.Series(np.where(c.index == 0, np.inf, 1.0), c.index),
]


def generate(seed):
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    data = simulated(pick([3, 12, 40, 150, 150, 150]), seed)
    chosen = data[pick(["u", "y", "b", "w", "z"])] > pick([0.5, 0.9])
    data = data.assign(known=data["x"].where(chosen), again=data["w2"].where(chosen) * pick([1, 0.7]))
    data = data.assign(sign=np.where(data["w"] > 0, "up", "down"), true_sign=np.where(data["x"] > 0, "up", "down"))
    data["true_sign"] = data["true_sign"].where(chosen)
    data["z2"] = data["z"] + data["noise"] / 3
    for _ in range(pick([0, 0, 1, 2])):
        column = pick(list(data.columns))
        data[column] = pick(SPOILERS)(data[column], random)
    family = pick(["gaussian", "gaussian", "binomial", "binomial", *RESPONSES])
    formula = f"{pick(RESPONSES[family])} ~ {pick(SOUND)}"
    for _ in range(random.integers(4)):
        formula += (
            f" {pick(['+'] * 14 + ['*', '*', ':', '-', '/', '%in%'])} {pick(ODD if random.random() < 0.2 else SOUND)}"
        )
    if random.random() < 0.05:
        cut = random.integers(len(formula))
        formula = formula[:cut] + pick(["", "(", ")", ",", "^", "`", "'", "~", "="]) + formula[cut + 1 :]
    options = pick(
        [{}] * 10
        + [
            {"weights": "pos"},
            {"groups": "count"},
            {"method": "calibration"},
            {"method": "naive"},
            {"method": "structural"},
            *SIDES,
        ]
    )
    fit_options = pick([{}] * 6 + [{"penalty": None}, {"penalty": "lasso"}, {"scale": "none", "loss": "plugin"}, *FITS])
    return formula, data, family, options, fit_options


def outcome(seed):
    formula, data, family, options, fit_options = generate(seed)
    before = data.copy()
    try:
        with quiet():
            results = mf.mevs(formula, data, family, **options).fit(**fit_options)
            assert np.isfinite(results.params).all() and np.isfinite(results.bse[results.params != 0]).all()
            assert max(map(len, str(results.summary()).splitlines())) <= 80
            assert len(results.get_prediction(data).summary_frame()) == len(data)
            assert results.refit().naive_params.index.equals(results.params.index)
            assert len(results.tidy()) == len(results.params) and str(results.summary2())
            with contextlib.suppress(mf.MEVSError):
                assert np.isfinite(results.get_margeff().margeff).all()
    except mf.MEVSError as error:
        assert_plain_words(error)
        return "refused"
    finally:
        pd.testing.assert_frame_equal(data, before)
    return "fitted"


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_a_fit_or_a_refusal(first):
    outcomes = [outcome(seed) for seed in range(first, first + 100)]
    assert 15 < outcomes.count("fitted") < 85
