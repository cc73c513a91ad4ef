"""Names, labels and the cases where formulaic or patsy would go wrong without a word."""

from math import log  # noqa: F401  (in scope on purpose)
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.support import fit, simulated

DATA = simulated(300)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ me(w, var=.1)*z + I(w^2)", ["me(w)", "z", "I(me(w) ** 2)", "me(w):z"]),
        ("y ~ z + me(w, var=.1)*z", ["z", "me(w)", "z:me(w)"]),
        ("y ~ me(w, var=.1)*z - me(w):z", ["me(w)", "z"]),
        ("y ~ me(w, var=.1) + me(w, var=0.10) + w + me(w)", ["me(w)"]),
        ("y ~ me(cbind(w, w2))", ["me(w)"]),
        ("y ~ me(cbind(w, w2), name='bp') + I(bp^2)", ["me(bp)", "I(me(bp) ** 2)"]),
        ("y ~ me(log(w + 9), var=.001, name='lw') + z:log(w + 9)", ["me(lw)", "me(lw):z"]),
        ("y ~ g + poly(z, 2)", ["g[T.b]", "g[T.c]", "poly(z, 2)[1]", "poly(z, 2)[2]"]),
        ("y ~ factor(trials > 5) + C(b)", ["factor(trials > 5)[T.True]", "C(b)[T.1]"]),
        ("y ~ me(w, sd=u/9) + s(z) + . - x - w2 - g - b - trials - hits - count - pos", ["me(w)", "noise"]),
        ("y ~ z + {z^2}", ["z", "I(z ** 2)"]),
    ],
)
def test_labels(formula, names):
    assert mf.mevs(formula, DATA).exog_names == ["Intercept", *names]


def test_dot_leaves_out_the_response_weights_and_groups():
    data = DATA[["y", "z", "u", "trials"]].assign(site=np.arange(300) // 5)
    assert mf.mevs("scale(y) ~ .", data, weights="u", groups="site").exog_names == ["Intercept", "z", "trials"]


@pytest.mark.parametrize("term", ["I(w^2)", "I(me(w) * me(w))", "np.square(w)", "me(w).pow(2)", "I(w.abs()^2)"])
def test_every_mention_of_a_declared_variable_is_corrected(term):
    expected = fit("y ~ me(w, sd=.5) + I(me(w)**2)", DATA)
    assert_allclose(fit(f"y ~ me(w, sd=.5) + {term}", DATA).params, expected.params, rtol=1e-8)
    assert abs(expected.params.iloc[1] - expected.naive_params.iloc[1]) > 0.1


@pytest.mark.parametrize("name", ["s", "me", "C", "I", "log", "scale", "offset", "class", "T", "x.1"])
def test_a_column_may_share_a_functions_name(name):
    formula = "y ~ me(w, sd=.5) + I(scale({})) + C(g) + log(pos) + s(u)"
    renamed = fit(formula.format(name), DATA.rename(columns={"z": name}).assign(x_1=0.0))
    assert_allclose(renamed.params, fit(formula.format("z"), DATA).params)


def test_the_callers_variables_and_functions():
    C, size, settings = 1.0, 0.5, SimpleNamespace(sd=0.5)  # noqa: F841
    by_row, frame = np.full(300, 0.5), DATA.assign(se=0.5)  # noqa: F841
    shuffled = DATA["z"].sample(frac=1, random_state=0)  # noqa: F841
    data = DATA.assign(y=DATA["y"].mask(DATA.index < 3))
    expected = fit("y ~ me(w, sd=.5) + z + C(g) + log(pos)", data).params.to_numpy()
    for sd in ("size", "settings.sd", "by_row", "frame.se", "frame['se']"):
        model = mf.mevs(f"y ~ me(w, sd={sd}) + shuffled + C(g) + log(pos)", data)
        assert_allclose(model.fit(None).params, expected)

    def scale(x):
        return x / 2

    assert mf.mevs("y ~ scale(z)", data).fit(None).params.iloc[1] == pytest.approx(2 * fit("y ~ z", data).params["z"])


def test_new_data_never_fall_back_on_the_callers_variables():
    z = DATA["z"]  # noqa: F841
    results = mf.mevs("y ~ z", DATA).fit(None)
    with pytest.raises(mf.MEVSError, match="no column 'z'"):
        results.predict(DATA[["w"]])


@pytest.mark.parametrize(
    "term", ["I(z - z.mean())", "I(z / np.std(z))", "I(center(z) + center(z)^2)", "I(me(w, sd=.5) - mean(w))"]
)
def test_summaries_of_the_data_are_frozen(term):
    results = fit(f"y ~ {term}", DATA)
    assert_allclose(results.predict(DATA.head(3)), results.fittedvalues.head(3))


def test_a_function_that_looks_across_rows_cannot_predict_or_be_corrected():
    def standard(x):
        return (x - x.mean()) / x.std()

    for term in ("standard(z)", "s(standard(z))", "offset(standard(z))", "me(standard(z), sd=.1)"):
        results = mf.mevs(f"y ~ {term}", DATA).fit(None)
        with pytest.raises(mf.MEVSError, match=r"standard\(z\) depends on the other rows"):
            results.predict(DATA.head())
    for mean in ("exp(k*standard(z))", "exp(k*z) / mean(exp(k*z))"):
        with pytest.raises(mf.MEVSError, match="depends on other rows"):
            mf.mevs(f"pos ~ {mean}", DATA, start={"k": 0.1})
    with pytest.raises(mf.MEVSError, match="depends on other rows"):
        mf.mevs("y ~ standard(me(w, sd=.5))", DATA)


def test_exp10_is_a_power_of_ten():
    assert_allclose(mf.mevs("y ~ exp10(u)", DATA).exog[:, 1], 10 ** DATA["u"])


def test_scale_is_taken_over_the_complete_cases():
    data = DATA.assign(y=DATA["y"].mask(DATA["z"] > 1), z=DATA["z"].mask(DATA.index == 4))
    model = mf.mevs("y ~ scale(z)", data)
    assert len(model.endog) == len(data.dropna())
    assert model.exog[:, 1].mean() == pytest.approx(0, abs=1e-12)


def test_ordered_factors_have_treatment_contrasts_unless_asked():
    data = DATA.assign(g=pd.Categorical(DATA["g"], ["c", "b", "a"], ordered=True))
    assert mf.mevs("y ~ g", data).exog_names[1:] == ["g[T.b]", "g[T.a]"]
    assert_allclose(fit("y ~ C(g, contr.poly)", data).fittedvalues, fit("y ~ g", data).fittedvalues)


def test_an_interaction_of_factors_alone_has_full_rank():
    model = mf.mevs("y ~ g:factor(b)", DATA)
    assert model.exog.shape[1] == np.linalg.matrix_rank(model.exog) == 6
    assert mf.mevs("y ~ z:u + z:g", DATA).exog.shape[1] == 5


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ z**2", r"z\^2 means plain z"),
        ("y ~ z + z^2", r"I\(z\^2\)"),
        ("y ~ me(w, sd=.5)^2", "means plain me"),
        ("y ~ z + y", "also on the right side"),
        ("y ~ s(u, by=g)", "Add g to the formula"),
        ("y ~ me(b, sd=.1)", "misclassification"),
        ("y ~ me(w, sd=.95)", "low reliability"),
    ],
)
def test_warnings(formula, message):
    with pytest.warns(mf.MEVSWarning, match=message):
        mf.mevs(formula, DATA)
