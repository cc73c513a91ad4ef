"""Strata, PSUs and the finite-population correction."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mevs_formula as mf
from benchmarks import simulated_samples as simulated
from benchmarks.simulated_samples import DESIGN, LEFT_SIDES
from benchmarks.simulated_wide import wide
from tests.support import FIXTURES, assert_recovers, fit, may_drop_real_terms, quiet, reference, summary_text

SMALL = pd.read_csv(FIXTURES / "r_survey_data.csv")
FROM_R = pd.read_csv(FIXTURES / "r_survey.csv")
DATA = simulated.survey(0)
DF = 15
FORMULA = "y ~ me(cbind(w, w2)) + z"
CASES = {
    "gaussian": ("y ~ x + z", {}),
    "binomial": ("b ~ x + z", {"family": "binomial"}),
    "poisson": ("count ~ x + z", {"family": "poisson"}),
    "cox": ("Surv(time, event) ~ x + z", {}),
    "domain": ("y ~ x + z", {"subset": "domain"}),
    "blanks": ("y ~ x + patchy", {}),
    "counts": ("y ~ x + z", {"fpc": "population"}),
    "fractions": ("y ~ x + z", {"fpc": "fraction", "subset": "domain"}),
    "rows": ("y ~ x + z", {"groups": None, "subset": "domain"}),
    "unstratified": ("y ~ x + z", {"groups": "stratum", "strata": 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_as_in_rs_survey_package(case):
    formula, options = CASES[case]
    results = fit(formula, SMALL, **DESIGN | options)
    expected = FROM_R[FROM_R["case"] == case]
    assert_allclose(results.params, expected["estimate"], rtol=1e-6)
    assert_allclose(results.bse, expected["se"], rtol=1e-6)


def test_nhanes_and_a_domain_that_most_psus_lack():
    data = reference("nhanes_bp.csv")
    data["sbp"] = data.filter(like="BPSys").mean(axis=1)
    design = {"weights": "WTMEC2YR", "groups": "SDMVPSU", "strata": "SDMVSTRA"}
    results = fit("Diabetes ~ sbp + Age + Gender + BMI", data, "binomial", **design)
    assert_allclose(results.params[1:], [0.00648253163, 0.05205447229, 0.19837729987, 0.09244225722], rtol=1e-6)
    assert_allclose(results.bse[1:], [0.00255248976, 0.00484429227, 0.11258905993, 0.01201962919], rtol=1e-6)
    assert results.df_resid_inference == 17 and "Design: 31 PSUs in 14 strata, 17 df" in summary_text(results)
    with pytest.warns(mf.MEVSWarning, match="only 10 PSUs of 9 strata"):
        domain = fit("BMI ~ sbp + Gender", data, subset=data.eval("Age >= 70 and Race1 == 'Mexican'"), **design)
    assert_allclose(domain.params[1:], [-0.0807175564, -5.6345469189], rtol=1e-6)
    assert_allclose(domain.bse[1:], [0.0284578072, 2.1699256196], rtol=1e-6)


def test_a_subset_a_blank_and_a_weight_of_0_are_alike():
    inside = (DATA["z"] > -0.5) & (DATA["psu"] != DATA["psu"][0])
    by_subset = fit(FORMULA, DATA, subset=inside, **DESIGN)
    for column, outside in [("weight", 0), ("weight", np.nan), ("z", np.nan)]:
        results = fit(FORMULA, DATA.assign(**{column: DATA[column].where(inside, outside)}), **DESIGN)
        assert_allclose(results.bse, by_subset.bse)
        assert results.df_resid_inference == DF


@pytest.mark.parametrize("seed", range(4))
def test_neither_the_order_of_the_rows_nor_the_names_of_the_psus_matter(seed):
    random = np.random.default_rng(seed)
    renumbered = DATA.groupby("stratum")["psu"].rank(method="dense")
    names = random.permutation(list("abcdefghijklmno"))[DATA["stratum"]]
    other = DATA.assign(psu=renumbered, stratum=names, weight=7 * DATA["weight"]).sample(frac=1, random_state=seed)
    assert_allclose(fit(FORMULA, other, **DESIGN).bse, fit(FORMULA, DATA, **DESIGN).bse)


@pytest.mark.parametrize("family", LEFT_SIDES)
def test_the_populations_slope_is_recovered(family):
    data = simulated.survey(0, psus=8, family=family)
    results = fit(f"{LEFT_SIDES[family]} ~ me(cbind(w, w2)) + z", data, family, **DESIGN)
    assert_recovers(results, {"me(w)": simulated.census_slope(family)})


@pytest.mark.parametrize("case", ["replicates", "external", "structural", "kernel", "validated"])
@pytest.mark.filterwarnings("ignore:The validation data contradict")
def test_the_sandwich_is_the_derivative_in_each_psus_weight(case):
    data = simulated.survey(1, psus=3).query("stratum < 4").reset_index(drop=True)
    formula, options = FORMULA, {}
    if case == "external":
        data["y"] = data["y"].mask(data["w2"].notna() & (data.index % 3 > 0))
    if case == "structural":
        options = {"method": "structural", "working_density": "normal"}
    if case == "kernel":
        formula += " + s(noise, bs='kernel', bw=1.5)"
    if case == "validated":
        data["x"] = data["x"].mask(data["w2"].isna())
        formula = "y ~ me(w, truth=x, kind='classical') + z"
    results = fit(formula, data, **DESIGN | options)
    variance = 0
    for _, stratum in data.groupby("stratum"):
        rates = []
        for _, psu in stratum.groupby("psu"):
            heavier = data.assign(weight=data["weight"] * np.where(data.index.isin(psu.index), 1.01, 1))
            rates.append((fit(formula, heavier, **DESIGN | options).params - results.params) / 0.01)
        variance += len(rates) * np.var(rates, axis=0, ddof=1)
    assert_allclose(results.bse[1:], np.sqrt(variance)[1:], rtol=0.03)


def assert_t_interval(estimate, se, upper):
    assert_allclose((np.asarray(upper) - estimate) / se, stats.t.isf(0.025, DF))


@may_drop_real_terms
def test_every_test_and_interval_has_the_designs_df():
    fitted = mf.mevs(FORMULA + " + noise + s(proxy)", DATA, **DESIGN).fit()
    for results in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert results.use_t and results.cov_type == "survey" and "P>|t|" in summary_text(results)
        for table in (results.tidy().query("selected"), results.all_terms()):
            assert_t_interval(table["estimate"], table["std.error"], table["conf.high"])
            assert_allclose(table["p.value"], 2 * stats.t.sf(table["statistic"].abs(), DF))
        assert_allclose(results.conf_int()[1], results.tidy()["conf.high"])
        assert_allclose(results.t_test("z = 0").pvalue, results.pvalues["z"])
        assert_allclose(results.wald_test("z = 0").pvalue, results.pvalues["z"])
        assert results.test_dropped().df_denom == DF
        curve, margins = results.smooth(), results.get_margeff()
        assert_t_interval(curve["fit"], curve["se"], curve["upper"])
        assert_t_interval(margins.margeff[:2], margins.margeff_se[:2], margins.conf_int()[:2, 1])
        for options in ({}, {"average": True}):
            predicted = results.get_prediction(DATA.head(), **options)
            assert_t_interval(predicted.predicted_mean, predicted.se_mean, predicted.conf_int()[:, 1])
        varied = results.sensitivity("w", var=[0.2, 0.3]).summary().query("selected")
        assert_t_interval(varied["estimate"], varied["se"], varied["upper"])


def test_a_joint_test_of_means_is_hotellings():
    data = SMALL.assign(psu=10 * SMALL["stratum"] + SMALL["psu"], half=SMALL.index % 2)
    means = data.pivot_table("z", "psu", "half").to_numpy()
    count = len(means)
    squared = count * means.mean(axis=0) @ np.linalg.solve(np.cov(means.T), means.mean(axis=0))
    test = fit("z ~ 0 + factor(half)", data, groups="psu", strata=1).wald_test(np.eye(2))
    assert test.pvalue == pytest.approx(stats.f.sf(squared * (count - 2) / (2 * (count - 1)), 2, count - 2))


@pytest.mark.parametrize("options", [{}, {"fpc": "fraction"}, {"subset": "domain", "weights": None}])
def test_the_bootstrap_agrees_with_the_sandwich(options):
    results = fit("y ~ 1", SMALL, **DESIGN | options)
    draws = results.bootstrap(300, seed=0)
    # Three hundred draws know an SD to 4%.
    assert_allclose(draws.bse, results.bse, rtol=0.12)
    assert draws.conf_int()["upper"].item() > draws.params.quantile(0.975).item()


def test_a_resample_is_as_sure_of_itself_as_the_sample():
    variances = []
    for seed in range(40):
        data = simulated.survey(seed)
        model = mf.mevs(FORMULA, data.assign(y=data["y"].mask(data.index % 9 == 0)), **DESIGN)
        resample = model._sample.resampled(np.random.default_rng(seed))
        variances.append(
            [each.fit(None).bse["z"] ** 2 for each in (model, mf.MEVS(model._spec, resample, model._settings))]
        )
    of_sample, of_resample = np.mean(variances, axis=0)
    # The replicate weights alone would double it.
    assert 0.75 < of_resample / of_sample < 1.33


def test_the_jackknife_is_a_little_larger():
    model = mf.mevs(FORMULA, DATA, **DESIGN)
    ratios = model.fit(None, cov_type="HC3").bse / model.fit(None).bse
    assert ratios.between(1, 1.2).all()
    assert_allclose(model.fit(None, cov_type="HC1").bse, model.fit(None).bse, rtol=0.002)


def test_the_designs_columns_are_left_out_of_the_dot():
    columns = ["y", "x", "stratum", "psu", "weight", "fraction"]
    assert mf.mevs("y ~ .", SMALL[columns], fpc="fraction", **DESIGN).exog_names == ["Intercept", "x"]


def test_a_screen_has_the_design_too():
    formula, data, errors = wide(0, n=160, p=170, slopes={"x1": 2.0}, sd=0.3)
    rows = np.arange(len(data))
    results = mf.mevs(formula, data, error_cov=errors, strata=rows % 20, groups=rows % 80).fit()
    assert "me(x1)" in results.selected and (results.all_terms()["df"] == 60).all()


def test_a_lone_psu_is_refused_unless_it_was_certain_or_is_not_used():
    data = SMALL.assign(stratum=SMALL["stratum"].mask((SMALL["stratum"] == 6) & (SMALL["psu"] == 5), 60))
    with pytest.raises(mf.MEVSError, match=r"only one PSU in stratum 60.*Merge it"):
        mf.mevs("y ~ x", data, **DESIGN)
    is_lone = data["stratum"] == 60
    certain = fit("y ~ 1", data.assign(weight=1.0), fpc=1.0 * is_lone, **DESIGN)
    without = fit("y ~ 1", data.assign(weight=1.0), subset=~is_lone, **DESIGN)
    assert certain.bse.item() == pytest.approx(without.bse.item() * (~is_lone).mean())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fpc": "weight"}, "varies within strata 1, 2"),
        ({"fpc": 3}, "less than the number of PSUs drawn in strata 4, 6"),
        ({"fpc": -0.1}, "negative"),
        ({"fpc": 1}, "every PSU was drawn"),
        ({"fpc": np.full(len(SMALL), "a")}, "fpc"),
        ({"strata": "stratun"}, "Did you mean 'stratum'"),
        ({"strata": [1, 2]}, "one value for each"),
        ({"strata": None, "fpc": 0.1, "groups": np.ones(len(SMALL))}, "groups= has one PSU"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(mf.MEVSError, match=words):
        mf.mevs("y ~ x", SMALL, **DESIGN | options)


def test_a_census_would_not_remove_the_error():
    with pytest.warns(mf.MEVSWarning, match="even a census"):
        mf.mevs("y ~ me(x, sd=0.3)", SMALL, fpc=0.5, **DESIGN)


def test_the_summary_names_what_cost_many_rows():
    data = DATA.assign(z=DATA["z"].mask(DATA.index < 300), weight=DATA["weight"].mask(DATA.index >= len(DATA) - 9, 0))
    with quiet():
        text = summary_text(fit(FORMULA, data, **DESIGN))
        assert "were dropped: z is blank in 300, weights= is 0 in 9. To keep rows with blanks, impute" in text
        assert "were dropped:" not in summary_text(fit(FORMULA, data.iloc[250:], weights="weight"))
