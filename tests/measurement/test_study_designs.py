"""Replicates and validation samples that are not the textbook's, and external studies."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mevs_formula as mf
from benchmarks import simulated_designs as designs
from benchmarks.simulated_designs import DESIGNS, REPEATED, VALIDATED
from mevs_formula.measurement.learning.study import Study
from tests.support import assert_recovers, fit, quiet, reference, simulated

SLOPE = {"me(w)": 1}


def fitted(design, family="gaussian", seed=0, **more):
    formula, data, options = design(family, seed)
    return fit(formula, data, family, **options | more)


def words(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_slope_is_recovered(name, family):
    assert_recovers(fitted(DESIGNS[name], family), SLOPE)


@pytest.mark.parametrize(
    ("design", "family", "said"),
    [
        (partial(designs.cases, VALIDATED), "binomial", "chosen on the response; they inform the error only"),
        (partial(designs.cases, REPEATED, others=0.0), "binomial", "chosen on the response, so it informs the error"),
        (designs.better_repeat, "gaussian", "differ in precision"),
        (partial(designs.extremes, REPEATED), "gaussian", "chosen on the reading"),
        (designs.surrogate, "gaussian", "systematic: its slope on the true value"),
    ],
)
def test_the_checks_are_what_puts_it_right(design, family, said, monkeypatch):
    def mean_slope():
        fits = [fitted(design, family, seed) for seed in range(8)]
        return np.mean([own.params["me(w)"] for own in fits]), np.mean([own.bse["me(w)"] for own in fits]) / 8**0.5

    slope, se = mean_slope()
    assert abs(slope - 1) < 3.5 * se and said in words(fitted(design, family))
    monkeypatch.setattr(Study, "finding", lambda *_: False)
    with quiet():
        slope, se = mean_slope()
    assert abs(slope - 1) > 3.5 * se


@pytest.mark.parametrize("name", [name for name in DESIGNS if "cases" not in name and "skewed" not in name])
def test_standard_errors_agree_with_a_jackknife(name):
    formula, data, options = DESIGNS[name]("gaussian", 1)
    data["block"] = np.where(data["y"].isna(), 20 + data.index % 20, data.index % 20)
    with quiet():
        results = fit(formula, data, groups="block", **options)
        whole = fit(formula, data, **options).params["me(w)"]
        left_out = [fit(formula, data[data["block"] != k], **options).params["me(w)"] for k in set(data["block"])]
    assert results.bse["me(w)"] == pytest.approx(np.linalg.norm(np.array(left_out) - whole) * 19 / 20, rel=0.15)


@pytest.mark.parametrize("method", ["auto", "structural", "calibration"])
def test_errors_on_the_same_occasion_are_correlated(method):
    formula, data, _ = designs.correlated_repeats("gaussian", 0)
    data.loc[data["u"] < 0.3, "v2"] = np.nan
    results = mf.mevs(formula, data, method=method).fit()
    assert results.dropped == ["me(v)"] and "Estimated covariance of the errors" in words(results)
    (pair,) = results._record.error_pairs
    assert abs(pair.covariance - 0.35) < 3.5 * pair.se < 0.05
    assert "me(v)" in mf.mevs(formula, data, method=method, error_corr={("w", "v"): 0}).fit().selected


def test_correlated_replicates_under_the_efficient_score():
    formula, data, _ = designs.correlated_repeats("binomial", 0)
    data = data.assign(v2=data["v2"].mask(data["u"] < 0.3))[:1500]
    formula = formula.removesuffix(" + z")
    general, closed = (fit(formula, data, "binomial", method=method) for method in ("efficient", "conditional"))
    assert_allclose(general.params, closed.params, atol=0.2 * closed.bse.min())
    assert_allclose(general.bse, closed.bse, rtol=0.05)


def test_correlated_errors_in_validated_rows():
    _, data, _ = designs.correlated_repeats("gaussian", 0)
    random = np.random.default_rng(0)
    other = 0.5 * data["x"] + random.normal(size=len(data))
    data["v"] = other + 0.8 * (data["w"] - data["x"]) + random.normal(0, 0.3, len(data))
    data = data.assign(a=data["x"].mask(data["u"] > 0.1), b=other.mask(data["u"] > 0.1))
    for kind in ("classical", "systematic"):
        results = fit(f"y ~ me(w, truth=a, kind='{kind}') + me(v, truth=b, kind='{kind}') + z", data)
        assert_recovers(results, {"me(w)": 1, "me(v)": 0})
    apart = fit(
        "y ~ me(w, truth=a, kind='classical') + me(v, truth=b, kind='classical') + z", data, error_corr={("w", "v"): 0}
    )
    assert abs(apart.params["me(v)"]) > 3.5 * apart.bse["me(v)"]


def test_a_third_reading_taken_when_two_disagree():
    data = simulated(20_000, sd=0.8)
    data["w3"] = (data["x"] + 0.8 * data["noise"]).where((data["w"] - data["w2"]).abs() > 1)
    results = fit("y ~ me(cbind(w, w2, w3)) + z", data)
    assert "Reading 3 was taken" in words(results)
    assert_allclose(results.params, fit("y ~ me(cbind(w, w2)) + z", data).params)


def test_three_unequal_replicates():
    data, random = simulated(5000), np.random.default_rng(1)
    for name, shift, sd in (("a", 0, 0.9), ("b", 0.5, 0.6), ("c", -1, 0.3)):
        data[name] = (data["x"] + random.normal(shift, sd, 5000)).mask(random.uniform(size=5000) < 0.3)
    results = fit("y ~ me(cbind(a, b, c), name='v') + z", data)
    assert_recovers(results, {"Intercept": 0, "me(v)": 1}, far_off="me(v)")
    with pytest.warns(mf.MEVSWarning, match="differ systematically, in mean and precision"):
        fit("y ~ me(cbind(a, b, c), kind='classical') + z", data)


def test_the_summary_tells_one_reading_from_their_mean():
    data = simulated().assign(w3=lambda d: d["x"] + 0.5 * d["noise"])
    assert "of one reading, and the reliability is of a row's mean of its 3" in words(
        fit("y ~ me(cbind(w, w2, w3))", data)
    )


@pytest.mark.parametrize(("family", "response"), [("binomial", "b"), ("poisson", "count"), ("gaussian", "y")])
@pytest.mark.parametrize("method", ["auto", "efficient"])
def test_a_surrogate_on_another_scale(family, response, method):
    data = simulated(3000).assign(v=lambda d: 50 - 12 * d["w"] + 4 * d["z"], known=lambda d: d["x"].mask(d["u"] > 0.2))
    results = fit(f"{response} ~ me(v, truth=known, kind='systematic') + z", data, family, method=method)
    slope = 0.5 if family == "poisson" else 1
    assert_recovers(results, {"me(v)": slope, "z": slope / 2}, far_off="me(v)")
    assert_allclose(results.naive_params, fit(f"{response} ~ v + z", data, family).params, rtol=1e-6)


def test_a_curve_of_a_curved_surrogate():
    data = simulated(6000).assign(v=lambda d: np.exp(d["w"] / 2), known=lambda d: d["x"].mask(d["u"] > 0.2))
    data["y"] += 0.5 * data["x"] ** 2
    results = mf.mevs("y ~ me(v, truth=known) + I(v^2) + z + noise", data).fit()
    assert results.dropped == ["noise"] and "curved" in words(results)
    assert_recovers(results, {"me(v)": 1, "I(me(v) ** 2)": 0.5}, far_off="me(v)")


def test_calibration_with_truth_is_the_standard_one():
    formula, data, _ = designs.surrogate("gaussian", 0)
    expected = smf.ols("y ~ m + z", data.assign(m=smf.ols("known ~ w + z", data).fit().predict(data))).fit()
    assert_allclose(fit(formula, data, method="calibration").params, expected.params, rtol=1e-9)


@pytest.mark.parametrize("formula", [VALIDATED, REPEATED])
@pytest.mark.parametrize("method", ["auto", "structural", "simex"])
def test_an_external_study_is_rows_with_no_response(formula, method):
    _, data, _ = designs.external(formula, "gaussian", 0)
    main, outside = data[:500][["y", "w", "z"]], data[3000:3040].drop(columns="y")
    before = outside.copy()
    apart = mf.mevs(formula, main, method=method, validation=outside).fit(None, seed=0)
    together = mf.mevs(formula, pd.concat([main, outside]), method=method).fit(None, seed=0)
    assert_allclose(apart.bse, together.bse)
    assert apart.nobs == 500 and "0 dropped as missing; 40 external" in words(together) and outside.equals(before)
    known = mf.mevs(f"y ~ me(w, var={apart.errors['var'].item()}) + z", main, method=method).fit(None, seed=0)
    assert_allclose(apart.params, known.params, atol=1e-6)
    assert apart.bse["me(w)"] > 1.15 * known.bse["me(w)"]


def test_the_external_studys_part_in_the_variance():
    _, data, _ = designs.external(VALIDATED, "gaussian", 0)
    squares = ((data["w"] - data["known"]) ** 2).dropna()
    for smooth in ("", "+ s(u, bs='kernel')"):
        low, known, high = (fit(f"y ~ me(w, var={squares.mean() + h}) {smooth}", data) for h in (-1e-4, 0, 1e-4))
        added = ((high.params - low.params) / 2e-4) ** 2 * squares.var(ddof=0) / len(squares)
        assert_allclose(fit(f"y ~ me(w, truth=known) {smooth}", data).bse ** 2, known.bse**2 + added, rtol=1e-3)


def test_an_external_study_without_the_covariates():
    _, data, _ = designs.external(VALIDATED, "gaussian", 0, slope=2)
    results = fit(VALIDATED, data[:3000], validation=data[3000:][["w", "known"]])
    assert_recovers(results, {"me(w)": 1, "z": 0.3}, far_off="me(w)")


def test_everything_goes_on_from_an_external_study():
    _, data, _ = designs.external(VALIDATED, "gaussian", 0, slope=0.7)
    results = pickle.loads(pickle.dumps(mf.mevs(VALIDATED + " + u", data[:3000], validation=data[3000:]).fit()))
    assert results.dropped == ["u"]
    full = results.select(lam=0)
    assert full.bootstrap(40, seed=0).bse["me(w)"] == pytest.approx(full.bse["me(w)"], rel=0.3)
    assert_allclose(results.sensitivity("w", var=results.errors["var"]).params.iloc[0], results.params, atol=1e-6)
    assert_allclose(results.get_margeff().margeff[0], results.params["me(w)"])
    assert results.predict({"w": [1.0], "z": [0], "u": [0]}).item() == pytest.approx(results.params.iloc[:2].sum())
    compared = results.compare(["naive", "calibration", "corrected"]).params.loc["me(w)"]
    assert compared["naive"] < 0.85 and abs(compared[1:] - 1).max() < 3.5 * results.bse["me(w)"]


DATA = simulated(2000)


@pytest.mark.parametrize(
    ("formula", "columns", "options", "message"),
    [
        ("y ~ me(w, sd=.5, kind='systematic')", {}, {}, "Give truth="),
        ("y ~ me(w, sd=.5)", {}, {"validation": DATA}, "no row with both"),
        ("y ~ me(w, truth=x)", {}, {"validation": DATA[["w"]]}, "w, x"),
        ("y ~ me(w, truth=x)", {}, {"validation": [1]}, "validation= must be"),
        ("y ~ me(cbind(w, v))", {"v": 3 * DATA["w2"]}, {}, "not on one scale"),
        ("y ~ me(noise, truth=v)", {"v": DATA["x"][:200] - DATA["noise"] * 0.02}, {}, "says little about its true"),
        ("b ~ me(w, truth=v)", {"v": DATA["x"].where((DATA["w"] > 0.5) & (DATA["b"] == 1))}, {}, "next to no chance"),
    ],
)
def test_refusals(formula, columns, options, message):
    with pytest.raises(mf.MEVSError, match=message):
        fit(formula, DATA.assign(**columns), **options)


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ me(w, truth=v)", {"v": DATA["x"].where(DATA["w"] > 1)}, "lie outside"),
        ("y ~ me(w + y2, truth=v)", {"y2": 0.5 * (DATA["y"] - DATA["x"]), "v": DATA["x"][:400]}, "related to the resp"),
        (
            "y ~ me(cbind(w, a)) + me(cbind(z, b))",
            {"a": DATA["w2"][:500], "b": (DATA["z"] + 0.3 * DATA["noise"])[500:1000]},
            "hardly ever repeated together",
        ),
    ],
)
def test_warnings(formula, columns, message):
    with pytest.warns(mf.MEVSWarning, match=message):
        fit(formula, DATA.assign(**columns))


def test_mecors_visceral_fat():
    formula, data = "ir_ln ~ me(wc, truth=vat) + sex + age + tbf", reference("vat.csv")
    outside = {"data": data.drop(columns="vat"), "validation": reference("vat_external.csv")}
    for given, standard, se, default, default_se in [
        ({"data": data}, 0.2076, 0.034, 0.2037, 0.022),
        (outside, 0.1698, 0.030, 0.1698, 0.030),
    ]:
        results = fit(formula, **given, method="calibration")
        assert results.params["me(wc)"] == pytest.approx(standard, abs=5e-5)
        assert results.bse["me(wc)"] == pytest.approx(se, abs=1e-3)
        assert fit(formula, **given).params["me(wc)"] == pytest.approx(default, abs=default_se / 2)


def test_self_reported_height():
    data = reference("selfreport.csv").query("src == 'krul'").reset_index()
    results = fit("wm ~ me(hr, truth=hm) + age + male", data.assign(hm=data["hm"][::4]))
    assert results.naive_params["me(hr)"] == pytest.approx(0.823, abs=5e-4)
    assert 0.894 <= results.params["me(hr)"] <= 0.928


def test_a_few_validated_rows_seldom_miss_a_surrogate():
    with quiet():
        fits = [fit(*designs.surrogate("gaussian", seed, n=400, sd=0.4)[:2]) for seed in range(40)]
    assert np.mean([results.errors["source"].item().endswith("systematic") for results in fits]) > 0.8
