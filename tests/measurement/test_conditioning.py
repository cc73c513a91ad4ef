"""What is learnt about an error sees the same covariates and clusters as the model of the response."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mevs_formula as mf
from benchmarks import simulated_meetings as cases
from tests.support import assert_recovers, fit, summary_text


@pytest.mark.parametrize(
    "design",
    [
        cases.curves_by_group,
        cases.wiggly_curve,
        cases.biased_by_stratum,
        cases.exposure_and_a_blank,
        cases.chosen_rows_in_cox,
        cases.chosen_rows_beside_another_error,
        cases.sds_by_site,
    ],
)
def test_the_truth_is_recovered(design):
    case = design(20_000, np.random.default_rng(0))
    assert_recovers(case.fit(), {case.term: case.truth})


def test_a_factor_beside_a_reading_validated_in_chosen_rows_has_no_effect():
    results = cases.chosen_rows_beside_another_error(20_000, np.random.default_rng(1)).fit()
    assert_recovers(results, {"me(w)": 1, "g": 0, "me(w):g": 0, "me(v)": 0.5})
    assert "slope on the true value" in summary_text(results)


def test_chosen_rows_may_be_declared_systematic_and_contradict_classical_error():
    case = cases.chosen_rows_in_cox(3000, np.random.default_rng(0))
    declared = fit(case.formula.replace("truth=x", "truth=x, kind='systematic'"), case.data)
    assert_allclose(declared.params, case.fit().params)
    with pytest.warns(mf.MEVSWarning, match="contradict classical error"):
        mf.mevs(case.formula.replace("truth=x", "truth=x, kind='classical'"), case.data)


def test_strata_are_held_fixed_as_a_factor_is():
    case = cases.biased_by_stratum(3000, np.random.default_rng(0))
    as_factor = fit(case.formula.replace("strata", "factor"), case.data)
    assert_allclose(case.fit().errors["var"], as_factor.errors["var"])


@pytest.mark.parametrize("term", ["strata(centre)", "factor(centre)"])
def test_one_external_row_from_another_centre_does_not_hide_the_centres(term):
    data = cases.biased_by_stratum(3000, np.random.default_rng(0)).data
    formula, study = f"Surv(t, e) ~ me(w, truth=x) + {term}", data[:1500].dropna(subset="x")
    stray = study.assign(centre=study["centre"].mask(study.index == study.index[0], 9))
    main = data[1500:].drop(columns="x")
    expected, found = (fit(formula, main, validation=own) for own in (study, stray))
    assert_allclose(found.params["me(w)"], expected.params["me(w)"], atol=0.1 * expected.bse["me(w)"])


def test_a_study_that_lacks_a_covariate_on_which_the_error_depends_is_warned_of():
    case = cases.biased_by_stratum(2000, np.random.default_rng(0))
    study = cases.biased_by_stratum(2000, np.random.default_rng(1)).data[["w", "x"]]
    with pytest.warns(mf.MEVSWarning) as caught:
        mf.mevs(case.formula, case.data, validation=study)
    assert any("some validated rows lack" in str(own.message) for own in caught)


def test_a_centre_with_no_validated_row_is_warned_of():
    case = cases.biased_by_stratum(2000, np.random.default_rng(0))
    data = case.data.assign(x=case.data["x"].mask(case.data["centre"] == 3))
    with pytest.warns(mf.MEVSWarning, match="levels have no validated row"):
        mf.mevs(case.formula.replace("strata", "factor"), data)


def test_an_error_that_differs_between_very_many_strata_is_warned_of():
    case = cases.biased_by_stratum(2000, np.random.default_rng(0))
    data = case.data.assign(centre=case.data["centre"] * 100 + case.data.index % 100)
    with pytest.warns(mf.MEVSWarning) as caught:
        mf.mevs(case.formula, data)
    assert any("differs between the strata" in str(own.message) for own in caught)
    mf.mevs(case.formula, data.assign(w=data["w"] - 0.5 * case.data["centre"]))


def test_calibration_holds_the_offset_fixed():
    random = np.random.default_rng(0)
    x, u, own, e = random.normal(size=(4, 20_000))
    data = pd.DataFrame({"w": x + u, "known": x + own}).assign(y=lambda d: x + d["known"] + e)
    assert_recovers(fit("y ~ me(w, sd=1)", data, offset="known", method="calibration"), {"me(w)": 1})


@pytest.mark.parametrize("given", ["blank", "validation"])
def test_readings_repeated_in_rows_with_no_response_are_no_new_evidence(given):
    case = cases.visits_with_no_response(1000, np.random.default_rng(0))
    answered = case.data.dropna(subset="y")
    once = fit(case.formula, answered, groups="id")
    twice = case.fit() if given == "blank" else fit(case.formula, answered, groups="id", validation=answered)
    assert_allclose(twice.params, once.params)
    assert_allclose(twice.bse, once.bse)
    assert_allclose(twice.errors["var_se"], once.errors["var_se"])
    assert_allclose(twice.bootstrap(5, seed=0).params, once.bootstrap(5, seed=0).params)


def test_a_later_visit_shares_its_subjects_cluster():
    """Here it has nearly the same errors, so it adds nearly nothing."""
    case = cases.visits_with_no_response(2000, np.random.default_rng(0))
    blank = case.data["y"].isna()
    case.data.loc[blank, "a"] += np.random.default_rng(1).normal(0, 1e-4, blank.sum())
    once, twice = fit(case.formula, case.data[~blank], groups="id"), case.fit()
    assert_allclose(twice.bse, once.bse, rtol=1e-3)
    assert_allclose(twice.bootstrap(5, seed=0).params, once.bootstrap(5, seed=0).params, atol=1e-3)


def recalled_better_by_cases(n=20_000):
    random = np.random.default_rng(0)
    x = random.binomial(1, 0.3, n)
    y = random.binomial(1, expit(x - 1))
    w = random.binomial(1, np.where(x, np.where(y, 0.95, 0.75), np.where(y, 0.2, 0.08)))
    data = pd.DataFrame({"x": x, "w": w, "y": y, "status": np.array(["control", "case"])[y]})
    return data[4000:].drop(columns="x"), data[:4000]


@pytest.mark.parametrize(("response", "by"), [("y", "y"), ("I(status == 'case')", "status"), ("y", "y > 0")])
def test_the_response_in_a_validation_study_is_used(response, by):
    main, study = recalled_better_by_cases()
    with pytest.warns(mf.MEVSWarning, match="depend on the response"):
        mf.mevs(f"{response} ~ me(w, truth=x)", main, "binomial", validation=study)
    assert_recovers(fit(f"{response} ~ me(w, truth=x, by={by})", main, "binomial", validation=study), {"me(w)": 1})


def test_by_is_refused_where_the_validated_rows_lack_it():
    main, study = recalled_better_by_cases()
    with pytest.raises(mf.MEVSError, match="needs y in the validated rows"):
        mf.mevs("y ~ me(w, truth=x, by=y)", main, "binomial", validation=study.drop(columns="y"))


def test_a_continuous_error_that_depends_on_the_response_in_a_validation_study_is_warned_of():
    random = np.random.default_rng(0)
    x, u, e = random.normal(size=(3, 2000))
    data = pd.DataFrame({"x": x, "w": x + 0.5 * u + 0.3 * e, "y": x + e})
    with pytest.warns(mf.MEVSWarning, match="related to the response"):
        mf.mevs("y ~ me(w, truth=x)", data[400:].drop(columns="x"), validation=data[:400])


def test_sensitivity_keeps_the_scale_of_a_systematic_reading():
    random = np.random.default_rng(0)
    x, u, e = random.normal(size=(3, 5000))
    data = {"w": 10 + 4 * x + 2 * u, "x": np.where(np.arange(5000) < 1000, x, np.nan), "y": 0.5 * x + e}
    for method in ("auto", "corrected"):
        results = fit("y ~ me(w, truth=x)", data, method=method)
        variance = results.errors["var"].item()
        slopes = results.sensitivity("w", var=[0, variance, 1.5 * variance]).params["me(w)"].to_numpy()
        assert_recovers(results, {"me(w)": 0.5})
        assert_allclose(slopes[1], results.params["me(w)"])
        assert 0.35 < slopes[0] < slopes[1] < slopes[2] < 0.65
