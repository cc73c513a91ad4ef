"""Multiply imputed data."""

import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation.mice import MICEData

import mevs_formula as mf
from benchmarks import simulated_samples as simulated
from benchmarks.simulated_wide import wide
from tests.support import FIXTURES, assert_recovers, fit, may_drop_real_terms, quiet, reference, summary_text

DATA = simulated.incomplete(0)
DATA = DATA.assign(g=DATA["noise"] > 0.3, site=DATA.index % 60, weight=1 + DATA.index % 3)
FRAMES = simulated.imputed(DATA, count=4)
FORMULA = "y ~ me(cbind(w, w2)) + z + noise"
MODELS = [
    (FORMULA, {}),
    ("b ~ me(cbind(w, w2))*z + noise", {"family": "binomial", "weights": "weight", "groups": "site"}),
    ("count ~ me(w, sd=.6) + z + noise", {"family": "poisson", "exposure": "weight", "method": "structural"}),
    ("Surv(time, event) ~ me(w, sd=.6) + z + noise + strata(g)", {}),
    ("y ~ me(w, sd=.6) + z + noise", {"groups": "site", "strata": DATA["site"] % 20}),
    ("y ~ me(w, sd=.6) + z + me(g, sensitivity=.95, specificity=.95)", {}),
    ("y ~ me(w, sd=.6) + z + noise + factor(site)", {}),
    ("me(y, sd=.5) ~ me(w, sd=.6) + z + noise", {}),
    ("y ~ me(w, sd=.6) + z + g + s(noise)", {}),
    ("y ~ me(w, sd=.6) + z + g + s(noise, bs='kernel', bw=1.5)", {}),
]


def by_hand(fits):
    estimates = np.array([results.params for results in fits])
    within = np.mean([results.bse**2 for results in fits], axis=0)
    return estimates.mean(axis=0), np.sqrt(within + (1 + 1 / len(fits)) * estimates.var(axis=0, ddof=1))


def test_as_in_mice():
    long, expected = (pd.read_csv(FIXTURES / name) for name in ("r_imputed.csv", "r_pooled.csv"))
    results = mf.mevs("y ~ .", long, imputations=".imp").fit(None, cov_type="nonrobust")
    for column in ("estimate", "std.error", "df", "p.value"):
        assert_allclose(results.tidy()[column], expected[column], rtol=1e-6)
    assert_allclose(results.missing_information, expected["fmi"], rtol=1e-6)
    assert results.nobs == 80 and "where .imp is 0 are the data before imputing" in summary_text(results)


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_rubins_rules_by_hand(formula, options):
    with quiet():
        results = fit(formula, FRAMES, **options)
        estimates, ses = by_hand([fit(formula, frame, **options) for frame in FRAMES])
    assert_allclose(results.params, estimates, rtol=1e-6)
    assert_allclose(results.bse, ses, rtol=1e-6)


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_identical_imputations_select_as_one_data_set_does(formula, options):
    with pytest.warns(mf.MEVSWarning, match="imputations are identical"):
        model = mf.mevs(formula, [FRAMES[0]] * 3, **options)
    with quiet():
        pooled, single = model.fit(), mf.mevs(formula, FRAMES[0], **options).fit()
    assert pooled.selected == single.selected
    assert_allclose(pooled.path["bic"], single.path["bic"], rtol=1e-3)
    assert_allclose(pooled.params, single.params, atol=1e-3)
    assert_allclose(pooled.bse, single.bse, rtol=1e-3)


def test_the_truth_is_recovered_where_complete_cases_miss_it():
    data = simulated.incomplete(0, n=8000)
    results = fit(FORMULA, simulated.imputed(data, count=5))
    assert_recovers(results, {"Intercept": 0, "me(w)": 1, "z": 0.5}, far_off="me(w)")
    assert abs(fit(FORMULA, data).tvalues["Intercept"]) > 5


@may_drop_real_terms
def test_a_term_that_the_imputations_disagree_on_is_not_selected():
    random = np.random.default_rng(0)
    residuals = fit("y ~ w + w2 + z", FRAMES[0]).resid
    frames = [FRAMES[0].assign(noise=random.normal(size=len(DATA)) + slope * residuals) for slope in (0.5, 0.4, -0.2)]
    assert all("noise" in mf.mevs(FORMULA, frame).fit().selected for frame in frames[:2])
    results = mf.mevs(FORMULA, frames).fit()
    assert results.selected == ["me(w)", "z"]
    assert_allclose(results.refit().params[:3], fit("y ~ me(cbind(w, w2)) + z", frames).params)
    columns = ["estimate", "std.error", "p.value", "df"]
    assert_allclose(results.all_terms()[columns], fit(FORMULA, frames).tidy()[columns])
    assert results.test_dropped().pvalue == pytest.approx(results.all_terms()["p.value"].iloc[-1])


def test_a_shrunk_fit_joins_the_unshrunk_one():
    model = mf.mevs(FORMULA, FRAMES)
    slightly, full = model.fit("lasso", lam=1e-7), model.fit(None)
    assert_allclose((slightly.params - full.params) / full.bse, 0, atol=0.05)
    assert_allclose(slightly.bse, full.bse, rtol=0.03)
    assert_allclose(slightly.tidy()["df"], full.tidy()["df"])


def test_every_layout_gives_one_answer():
    expected = fit(FORMULA, FRAMES, weights="weight")
    long = pd.concat([frame.assign(m=m) for m, frame in enumerate(FRAMES)])
    renumbered = long.reset_index(drop=True)
    layouts = [
        (long, {"imputations": "m"}),
        (long.sample(frac=1, random_state=0), {"imputations": "m"}),
        (renumbered, {"imputations": "m", "weights": renumbered["weight"], "subset": renumbered["weight"] > 0}),
        (pl.from_pandas(renumbered), {"imputations": "m", "weights": DATA["weight"].to_numpy()}),
        ([frame for _, frame in renumbered.groupby("m")], {}),
        (tuple(frame.sample(frac=1, random_state=m) for m, frame in enumerate(FRAMES)), {}),
        ([dict(frame.items()) for frame in FRAMES], {}),
    ]
    for data, options in layouts:
        results = fit(FORMULA, data, **{"weights": "weight"} | options)
        assert_allclose(results.bse, expected.bse)
        assert_allclose(results.fittedvalues.sort_index(), expected.fittedvalues)


def test_statsmodels_imputations():
    # Before 0.15, statsmodels draws from NumPy's global generator.
    np.random.seed(0)
    seed = {"rng": 0} if "rng" in inspect.signature(MICEData).parameters else {}
    imputer = MICEData(DATA[["y", "w", "w2", "z", "noise"]], **seed)
    frames = [imputer.next_sample().copy() for _ in range(5)]
    assert fit(FORMULA, frames).missing_information.idxmax() in ("z", "Intercept")


@may_drop_real_terms
def test_all_that_follows_a_fit_is_pooled():
    fitted = mf.mevs("b ~ me(cbind(w, w2)) + s(z) + noise + g", FRAMES, "binomial").fit()
    for results in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert "Imputed: 4 data sets, pooled by Rubin's rules" in summary_text(results)
        assert_allclose(results.predict(), results.fittedvalues)
        assert results.fittedvalues.index.equals(DATA.index) and np.isfinite(results.resid_deviance).all()
        refit = results.refit()
        assert_allclose(results.compare("conditional").bse["conditional"], refit.bse.dropna())
        assert_allclose(results.compare("naive").params["naive"], results.naive_params[refit.bse.notna()])
        assert_allclose(refit.t_test("me(w) = 0").pvalue, refit.pvalues["me(w)"])
        assert_allclose(refit.wald_test_terms().table["pvalue"], refit.pvalues.dropna())
        varied = results.sensitivity("w", var=results.errors["var"]).summary()
        assert_allclose(varied["estimate"], results.tidy()["estimate"], atol=1e-4)
    curve = results.smooth()
    assert ((curve["upper"] - curve["fit"]) / curve["se"] > stats.norm.isf(0.025)).all()
    assert results.plot_effect().axes and results.plot_smooth().axes and results.plot_coefs().axes


def test_a_linear_models_averages_are_its_coefficients():
    results = fit(FORMULA, FRAMES)
    assert_allclose(results.get_margeff().conf_int(), results.conf_int()[1:], atol=1e-6)
    origin = results.get_prediction({"w": 0, "z": 0, "noise": 0})
    assert_allclose(origin.conf_int()[0], results.conf_int().loc["Intercept"])
    assert results.get_prediction(average=True).predicted_mean == pytest.approx(DATA["y"].mean(), abs=1e-3)


def test_the_bootstrap_carries_the_imputing():
    frames = simulated.imputed(DATA.assign(z=DATA["z"].mask(DATA.index % 2 == 0)), count=20)
    results = fit("y ~ me(w, sd=.6) + z", frames)
    single = fit("y ~ me(w, sd=.6) + z", frames[0])
    assert results.bse["z"] > 1.3 * single.bse["z"]
    assert_allclose(results.bootstrap(300, seed=0).bse, results.bse, rtol=0.12)


def test_survival_curves_are_pooled_on_the_scale_of_the_log_hazard():
    formula, new = "Surv(time, event) ~ me(w, sd=.6) + z", {"w": [0, 1], "z": [2, -1]}
    each = [np.log(-np.log(fit(formula, frame).survival(new, [0.5, 1]))) for frame in FRAMES]
    assert_allclose(np.log(-np.log(fit(formula, FRAMES).survival(new, [0.5, 1]))), np.mean(each, axis=0))


def test_knots_are_the_first_imputations():
    formula = "y ~ w + ns(z, df=3)"
    results = fit(formula, FRAMES)
    knots = np.quantile(FRAMES[0]["z"], [0, 1 / 3, 2 / 3, 1]).tolist()
    fixed = f"y ~ w + ns(z, knots={knots[1:3]}, Boundary.knots={knots[::3]})"
    assert_allclose(results.params, by_hand([fit(fixed, frame) for frame in FRAMES])[0])


def test_smoking_costs_half_of_a_cohort():
    data = reference("nhanes3_full.csv")
    formula = "Surv(t, d) ~ sbp1 + sex + age + smoke + diabetes"
    assert "were dropped: smoke is blank in 3086" in summary_text(fit(formula, data))


def changed(**columns):
    return [FRAMES[0], FRAMES[1].assign(**columns)]


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (FRAMES[:1], {}, "two or more imputations"),
        ([], {}, "two or more imputations"),
        ([FRAMES[0], FRAMES[1].iloc[1:]], {}, "Imputation 2 has 599 rows"),
        ([FRAMES[0].iloc[:-1], FRAMES[1].iloc[1:]], {}, "other rows than the first"),
        (changed(extra=1), {}, "in its columns: extra"),
        ([FRAMES[0], DATA], {}, "In imputation 2 of 2: z is blank in other rows"),
        (changed(g=~DATA["g"]), {"subset": "g"}, "rows that are used differ"),
        (changed(site=DATA.index // 10), {"groups": "site"}, "clusters differ"),
        (changed(noise=1.0), {}, "In imputation 2 of 2: .*noise"),
        (FRAMES, {"imputations": "site"}, "is for one long frame"),
        (FRAMES[0], {"imputations": 5}, "must name the column"),
        (FRAMES[0], {"imputations": "g"}, "Imputation 2 has"),
        (DATA, {"imputations": "z"}, "z is blank"),
        (DATA.to_dict("records"), {}, "list of records"),
        ([1, 2], {}, "Each item"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(mf.MEVSError, match=words):
        mf.mevs(FORMULA, data, **options)


def test_a_screen_is_refused():
    formula, data, _ = wide(0, n=60, p=70)
    with pytest.raises(mf.MEVSError, match="cannot be screened across imputations"):
        mf.mevs(formula, [data, data + 1])


def test_complete_data_have_no_missing_information():
    assert not hasattr(fit(FORMULA, FRAMES[0]), "missing_information")
