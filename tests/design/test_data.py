"""Frames as users have them."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.support import ROOT, fit, simulated

DATA = simulated(300).assign(flag=lambda d: d["u"] > 0.5, age=lambda d: (20 + 60 * d["u"]).astype(int))
DATA.loc[[3, 50], "z"] = np.nan
DATA.loc[7, "g"] = None
FORMULA = "b ~ me(w, sd=.5) + z:flag + g + I(age^3)"
EXPECTED = fit(FORMULA, DATA.dropna(), "binomial")


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"age": "int16", "g": "category", "b": bool}),
        lambda d: d.assign(g=pd.Categorical(d["g"], ["unused", "a", "b", "c"])),
        lambda d: d.set_axis([0] * len(d)),
        lambda d: d.set_index(["trials", "count"]),
        lambda d: d.set_axis(pd.date_range("2020-01-01", periods=len(d))),
        lambda d: d.to_dict("list"),
        lambda d: pl.from_pandas(d),
        lambda d: pl.from_pandas(d, nan_to_null=False),
    ],
)
def test_any_container_dtype_and_index(convert):
    data = convert(DATA)
    results = fit(FORMULA, data, "binomial")
    pd.testing.assert_series_equal(results.params, EXPECTED.params, rtol=1e-9)
    assert "297 used, 3 dropped" in str(results.summary())
    predicted = results.predict(data).to_numpy()
    assert np.flatnonzero(np.isnan(predicted)).tolist() == [3, 7, 50]
    assert_allclose(predicted[~np.isnan(predicted)], EXPECTED.fittedvalues)


def test_the_frame_is_neither_changed_nor_watched():
    def vandal(x):
        x.iloc[:] = 0
        return x

    data = DATA.copy()
    model = mf.mevs("y ~ me(w, sd=.5) + I(vandal(noise) + noise) + s(u)", data)
    pd.testing.assert_frame_equal(data, DATA)
    expected = model.fit(None).params
    data.loc[:, ["y", "w"]] = 0.0
    assert_allclose(model.fit(None).refit().params, expected)


def test_one_mask_covers_every_column():
    data = DATA.assign(se=0.5, weight=1.0, site=np.arange(300) // 3)
    for row, column in enumerate(["se", "weight", "site", "u", "w"]):
        data[column] = data[column].mask(data.index == 100 + row)
    results = fit("y ~ me(w, sd=se) + s(u) + I(z > 0)", data, weights="weight", groups="site")
    assert results.fittedvalues.index.symmetric_difference(data.index).tolist() == [3, 50, 100, 101, 102, 103, 104]
    with pytest.raises(mf.MEVSError, match="z is missing in 2 rows"):
        mf.mevs("y ~ z", data, missing="raise")


@pytest.mark.parametrize(
    ("recode", "level"),
    [
        (lambda b: b.map({0: "no", 1: "yes"}), "yes"),
        (lambda b: b.map({0: "absent", 1: "Present"}).astype("string"), "Present"),
        (lambda b: b.astype(bool), "True"),
        (lambda b: pd.Categorical(b.map({0: "well", 1: "ill"}), ["well", "ill"]), "ill"),
    ],
)
def test_a_categorical_response_has_rs_signs(recode, level):
    results = fit("b ~ w", DATA.assign(b=recode(DATA["b"])), "binomial")
    assert_allclose(results.params, fit("b ~ w", DATA, "binomial").params)
    assert f"P(b = {level})" in str(results.summary())


def test_a_response_with_three_levels_warns():
    with pytest.warns(mf.MEVSWarning, match="'a' counts as failure"):
        results = fit("g ~ w", DATA, "binomial")
    assert_allclose(results.params, fit("I(g != 'a') ~ w", DATA, "binomial").params)


@pytest.mark.parametrize("term", ["g", "factor(g)", "C(g)", "relevel(g, 'b')"])
@pytest.mark.parametrize("unseen", ["d", 2.0])
def test_an_unseen_level_is_an_error(term, unseen):
    with pytest.raises(mf.MEVSError, match="is not among the known levels"):
        fit(f"y ~ {term}", DATA).predict({"g": [unseen]})


@pytest.mark.parametrize("formula", ["y ~ v", "y ~ log(v)", "y ~ me(v, sd=1)", "v ~ w", "y ~ s(v)", "y ~ scale(v)"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda v: v.map("{:.2f}".format).str.replace(".", ","), "decimal comma"),
        (lambda v: (v * 1000).map("{:,.1f}".format), "thousands separator"),
        (lambda v: v.astype(object).mask(v.index == 9, "."), r"'\.' looks like a code for a missing value"),
        (lambda v: v.astype(object).mask(v.index == 9, "n.a."), "missing value"),
        (lambda v: v.astype(object).mask(v < 5, "<5"), "'<5' is a detection limit"),
        (lambda v: v.map("{:.1f} mg".format), "mg' is not a plain number"),
    ],
)
def test_numbers_that_arrived_as_text(formula, spoil, message):
    text = DATA.assign(v=spoil(4 + 9 * DATA["u"])).to_csv(index=False)
    with pytest.raises(mf.MEVSError, match=f"Column 'v' is text.*{message}"):
        mf.mevs(formula, pd.read_csv(io.StringIO(text)))


def test_an_indicator_with_a_missing_code_is_not_a_three_level_factor():
    data = DATA.assign(b=DATA["b"].astype(str).mask(DATA.index == 9, "n/a"))
    for formula, family in (("y ~ b", "gaussian"), ("b ~ y", "binomial")):
        with pytest.raises(mf.MEVSError, match="'n/a' looks like a code"):
            mf.mevs(formula, data, family)


def test_a_few_digit_codes_are_a_factor():
    data = DATA.assign(stage=DATA["g"].map({"a": "1", "b": "2", "c": "3"}).astype("string"))
    assert_allclose(fit("y ~ stage", data).params, fit("y ~ g", data).params)


def test_levels_that_differ_in_case_or_spaces_warn():
    with pytest.warns(mf.MEVSWarning, match="differ only in case or spaces: 'a', 'A '"):
        mf.mevs("y ~ g", DATA.assign(g=DATA["g"].mask(DATA.index < 5, "A ")))


def test_a_file_read_with_the_wrong_separator():
    with pytest.raises(mf.MEVSError, match="sep=';'"):
        mf.mevs("y ~ z", pd.read_csv(io.StringIO(DATA.to_csv(sep=";"))))


WORDS = DATA.dropna().assign(b=lambda d: d["b"].map({0: "no", 1: "yes"}))[["b", "w", "g"]]


def arrow_dictionary(values, levels, ordered):
    return pa.DictionaryArray.from_arrays([levels.index(value) for value in values], levels, ordered=ordered)


# Each makes a column whose levels come in the given order, and says whether that order is declared.
DICTIONARIES = {
    "polars Categorical": (lambda v, _: pl.Series(v, dtype=pl.Categorical), False),
    "polars Enum": (lambda v, levels: pl.Series(v, dtype=pl.Enum(levels)), True),
    "Arrow": (lambda v, levels: arrow_dictionary(v, levels, False), False),
    "ordered Arrow": (lambda v, levels: arrow_dictionary(v, levels, True), True),
    "ordered Arrow in pandas": (
        lambda v, levels: pd.Series(pd.arrays.ArrowExtensionArray(arrow_dictionary(v, levels, True))),
        True,
    ),
}


@pytest.mark.parametrize("kind", DICTIONARIES)
@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize("as_table", [True, False])
def test_levels_are_sorted_unless_their_order_is_declared(kind, ascending, as_table):
    (make, declared), rows = DICTIONARIES[kind], WORDS.sort_values(["b", "g"], ascending=ascending)
    data = {
        "b": make(list(rows["b"]), ["yes", "no"]),
        "g": make(list(rows["g"]), list("cab")),
        "w": rows["w"].to_numpy(),
    }
    if as_table:
        data = (pl.DataFrame if "polars" in kind else pd.DataFrame if "pandas" in kind else pa.table)(data)
    expected = fit("I(b == 'no') ~ w + factor(g, c('c', 'a', 'b'))" if declared else "b ~ w + g", WORDS, "binomial")
    assert_allclose(fit("b ~ w + g", data, "binomial").params, expected.params)


def test_polars_needs_no_pyarrow():
    script = """
import sys; sys.modules["pyarrow"] = None
import polars as pl, mevs_formula as mf
data = pl.DataFrame({"y": [1.0, 2, 4, 3, None], "g": pl.Series(list("abbaa"), dtype=pl.Enum(["b", "a"]))})
assert mf.mevs("y ~ g", data.lazy()).exog_names == ["Intercept", "g[T.a]"]
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


@pytest.mark.parametrize("term", ["age", "log(age)", "as.numeric(age)"])
def test_a_stata_number_with_one_value_label(term):
    file = io.BytesIO()
    DATA[["y", "age"]].to_stata(file, value_labels={"age": {int(DATA["age"].max()): "refused"}})
    with pytest.raises(mf.MEVSError, match="'refused' is not a"):
        mf.mevs(f"y ~ {term}", pd.read_stata(io.BytesIO(file.getvalue())))
