"""What a statsmodels user passes, and every member that the classes inherit."""

import inspect
import io

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary2 import summary_col

import mevs_formula as mf
from tests.support import FIXTURES, assert_plain_words, fit, quiet, simulated

D = pd.read_csv(FIXTURES / "r_data.csv").assign(b=lambda d: (d["case"] == "yes") * 1).drop(columns="C")
families, links = sm.families, sm.families.links
FORMULA = "count ~ x + g + age"
OURS = fit(FORMULA.replace("g +", "h +"), D, "poisson")
THEIRS = smf.glm(FORMULA.replace("g +", "h +"), D, family=families.Poisson()).fit(cov_type="HC0", tol=1e-13)
R, COV = np.eye(4)[1:3], np.diag([1.0, 2, 3, 4])


def glm(formula, family, **options):
    return smf.glm(formula, D, family=family, **options).fit(cov_type="HC0", tol=1e-13, tol_criterion="params")


def assert_same(ours, theirs):
    assert_allclose(ours.params, theirs.params[ours.params.index], rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse[ours.params.index], rtol=1e-6)


# For each inherited method: its usual arguments, and another value for each of statsmodels' keywords.
CALLS = {
    "conf_int": ({}, {"alpha": 0.2}),
    "cov_params": ({}, {"r_matrix": R, "column": 1, "scale": 2.0, "cov_p": COV, "other": R}),
    "f_test": ({"r_matrix": R}, {"r_matrix": R[:1], "cov_p": COV, "invcov": np.eye(2)}),
    "t_test": ({"r_matrix": R}, {"r_matrix": R[:1], "cov_p": COV, "use_t": True}),
    "wald_test": (
        {"r_matrix": R},
        {"r_matrix": R[:1], "cov_p": COV, "invcov": np.eye(2), "use_f": True, "df_constraints": 1, "scalar": False},
    ),
    "wald_test_terms": ({}, {"skip_single": True, "extra_constraints": [("both", R)], "combine_terms": ["e"]}),
    "predict": ({"exog": D.head()}, {"exog": D.tail(), "transform": False, "offset": 1, "exposure": 2, "linear": True}),
    "get_prediction": (
        {"exog": D.head()},
        {"offset": 1, "exposure": 2, "which": "linear", "average": True, "agg_weights": 1, "row_labels": list("abcde")},
    ),
    "summary": ({}, {"yname": "Y", "xname": list("abcd"), "title": "T", "alpha": 0.2}),
    "summary2": ({}, {"yname": "Y", "xname": list("abcd"), "title": "T", "alpha": 0.2, "float_format": "%.1f"}),
    "get_margeff": ({}, {"at": "mean", "method": "eydx", "atexog": {"x": 1}, "dummy": True, "count": True}),
}
REFUSED = {"initialize": (None, None), "t_test_pairwise": ("h",), "llf": ()}
TESTED_ELSEWHERE = {"load", "save", "remove_data", "from_formula", "fit"}


def shown(outcome):
    return repr(outcome.summary_frame()) if hasattr(outcome, "se_mean") else str(outcome)


@pytest.mark.parametrize("name", [name for name in dir(LikelihoodModelResults) if not name.startswith("_")])
def test_every_inherited_member_works_or_says_why_not(name):
    if name in REFUSED:
        with pytest.raises(mf.MEVSError):
            getattr(OURS, name)(*REFUSED[name])
    elif name in CALLS:
        parameters = inspect.signature(getattr(LikelihoodModelResults, name)).parameters
        assert set(parameters) - {"self", "args", "kwargs", "scalar", "cols"} <= set(CALLS[name][1])
    elif name == "normalized_cov_params":
        assert_allclose(OURS.normalized_cov_params * OURS.scale, OURS.cov_params())
    elif name not in TESTED_ELSEWHERE:
        expected = getattr(THEIRS, name)
        assert_allclose(getattr(OURS, name), expected[OURS.params.index] if np.ndim(expected) else expected, rtol=1e-6)


def test_every_member_that_the_model_inherits():
    model = OURS.model
    assert {name for name in dir(Model) if name[0] != "_"} - TESTED_ELSEWHERE == {
        "endog_names",
        "exog_names",
        "predict",
    }
    assert (model.endog_names, model.exog_names) == ("count", list(OURS.params.index))
    assert_allclose(model.predict(OURS.params, exog=model.exog[:3], exposure=2), 2 * THEIRS.fittedvalues[:3])
    with pytest.raises(mf.MEVSError, match="no argument 'maxiter'"):
        model.fit(maxiter=3)
    with pytest.raises(mf.MEVSError, match="Subtract the terms"):
        model.from_formula("y ~ x", D, drop_cols=["x"])
    with pytest.raises(mf.MEVSError, match="use_t cannot be set"):
        OURS.use_t = True


@pytest.mark.parametrize(("name", "keyword"), [(name, keyword) for name in CALLS for keyword in CALLS[name][1]])
def test_no_keyword_is_ignored(name, keyword):
    usual, others = CALLS[name]
    try:
        outcome = getattr(OURS, name)(**usual | {keyword: others[keyword]})
    except mf.MEVSError as error:
        assert keyword in str(error)
        assert_plain_words(error)
    else:
        assert shown(outcome) != shown(getattr(OURS, name)(**usual))


def test_keywords_give_statsmodels_numbers():
    new, pair = D.head(), "x = 0, age = 0"
    for options in ({"offset": np.arange(5.0)}, {"exposure": np.arange(1.0, 6)}):
        assert_allclose(OURS.predict(exog=new, **options), THEIRS.predict(exog=new, **options))
    ours, theirs = (r.get_prediction(exog=new, which="mean", average=True) for r in (OURS, THEIRS))
    assert_allclose([ours.predicted.item(), ours.se.item()], np.ravel([theirs.predicted, theirs.se]), rtol=1e-5)
    ours, theirs = (r.wald_test(pair, df_constraints=1, scalar=True) for r in (OURS, THEIRS))
    assert ours.pvalue == pytest.approx(theirs.pvalue)
    ours, theirs = (r.wald_test_terms(combine_terms=["e"], scalar=True).table.loc["e"] for r in (OURS, THEIRS))
    assert_allclose(ours, theirs.astype(float), rtol=1e-6)
    for kind in ("response", "pearson", "deviance", "working"):
        assert_allclose(getattr(OURS, f"resid_{kind}"), getattr(THEIRS, f"resid_{kind}"), atol=1e-8)
    assert OURS.resid.equals(OURS.resid_response)
    assert_allclose(OURS.summary2().tables[1], THEIRS.summary2().tables[1].loc[OURS.params.index], rtol=1e-6)


def test_scale_alpha_and_df_model():
    assert fit("y ~ x", D).scale == pytest.approx(smf.ols("y ~ x", D).fit().scale)
    results = fit("I(count * site) ~ x", D, "negativebinomial")
    assert results.model.family.alpha == results.dispersion != 1 and results.scale == 1
    assert [fit(f"y ~ 0 + {terms}", D).df_model for terms in ("g + x", "x + t")] == [3, 2]


def test_a_replaced_variance_function():
    family = families.Poisson()
    family.variance = families.varfuncs.Power(2)
    assert_same(fit("y ~ x", D, family), glm("y ~ x", family))
    with pytest.raises(mf.MEVSError, match="variance replaced"):
        fit("y ~ me(x, sd=.2)", D, family, method="efficient")


def test_nothing_of_the_callers_is_kept_or_changed():
    family, corr, knots = families.Binomial(), {("x", "s"): 0.3}, np.array([40.0])
    smf.glm("hits + I(trials - hits) ~ x", D, family=family).fit()
    assert fit("case ~ x", D, family).deviance == pytest.approx(142.36, abs=0.005) and np.size(family.n) == len(D)
    formula = "b ~ me(x, sd=.3) + me(s, sd=.3) + pmax(age, knots)"
    results = mf.mevs(formula, D, family, error_corr=corr).fit(None)

    def later():
        return [results.bootstrap(3, seed=0).params, results.sensitivity("x", sd=[0.2]).params, results.predict(D)]

    before = later()
    corr["x", "s"], knots[0], family.link, results.model.family.link = -0.9, 60, links.Probit(), links.Probit()
    assert all(first.equals(second) for first, second in zip(before, later()))


def test_frequency_weights_are_explained():
    with pytest.raises(mf.MEVSError, match=r"other SEs.*repeat the rows"):
        mf.mevs("y ~ x", D, freq_weights="site")


@pytest.mark.parametrize("family", ["Gamma", "inverse.gaussian"])
def test_an_interval_near_the_pole_holds_the_mean(family):
    results = fit("y ~ x", D, family)
    pole = -results.params["Intercept"] / results.params["x"]
    frame = results.get_prediction({"x": pole * np.array([0.5, 0.9, 0.99])}).summary_frame()
    assert frame["mean"].between(frame["mean_ci_lower"], frame["mean_ci_upper"]).all()
    assert (frame["mean_ci_lower"] > 0).all() and frame["mean_ci_upper"].iloc[-1] == np.inf


def test_offset_and_exposure():
    theirs = glm("count ~ x", families.Poisson(), offset=0.1 * D["s"], exposure=D["t"])
    named, given = (fit("count ~ x", D, "poisson", offset=0.1 * D["s"], exposure=t) for t in ("t", D["t"].to_numpy()))
    assert_same(named, theirs)
    assert_same(given, theirs)
    assert_allclose(named.predict(), theirs.fittedvalues)
    assert_allclose(named.predict(D, offset=0.1 * D["s"]), theirs.fittedvalues)
    with pytest.raises(mf.MEVSError, match="Pass offset= here too"):
        named.predict(D)
    with pytest.raises(mf.MEVSError, match="log link"):
        mf.mevs("y ~ x", D, exposure="t")
    argument = mf.mevs("count ~ me(x, sd=.3) + s(age)", D, "poisson", exposure="dose").fit()
    term = mf.mevs("count ~ me(x, sd=.3) + s(age) + offset(log(dose))", D, "poisson").fit()
    with quiet():
        assert_allclose(argument.bootstrap(3, seed=0).params, term.bootstrap(3, seed=0).params)
    assert_allclose(argument.predict(D), term.predict(D))


@pytest.mark.parametrize("subset", [D["flag"], "flag", D["flag"].to_numpy(), D.index[D["flag"]], D["flag"][::-1]])
@pytest.mark.parametrize("weights", ["t", D["t"].to_numpy(), D["t"][D["flag"]].to_numpy()])
def test_subset(subset, weights):
    results = fit("y ~ scale(x) + dose", D, subset=subset, weights=weights)
    assert str(results.summary()) == str(fit("y ~ scale(x) + dose", D[D["flag"]], weights="t").summary())


def test_a_subset_of_zeros_and_ones_is_not_taken_for_labels():
    with pytest.raises(mf.MEVSError, match="True or False"):
        mf.mevs("y ~ x", D, subset=D["b"])


@pytest.mark.parametrize("family", ["binomial", "quasibinomial"])
def test_a_proportion_with_its_trials(family):
    ours = mf.mevs("I(hits/trials) ~ me(x, sd=.3) + age", D, family, weights="trials").fit()
    counts = mf.mevs("cbind(hits, trials - hits) ~ me(x, sd=.3) + age", D, family).fit()
    assert_allclose(ours.path["bic"], counts.path["bic"])
    assert_allclose(ours.cov_params(), counts.cov_params())
    with pytest.raises(mf.MEVSError, match="whole numbers of trials"):
        mf.mevs("I(hits/trials) ~ x", D, "binomial", weights="site")


@pytest.mark.parametrize(
    "options",
    [{}, {"at": "mean"}, {"dummy": True}, {"method": "eydx"}, {"method": "dyex"}, {"method": "eyex", "at": "mean"}],
)
def test_marginal_effects_as_in_statsmodels(options):
    formula = "b ~ x + age" if options.get("method", "").endswith("ex") else "b ~ h + x + age"
    theirs = smf.logit(formula, D).fit(cov_type="HC0", disp=False).get_margeff(**options).summary_frame()
    ours = fit(formula, D, "binomial").get_margeff(**options).summary_frame()
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-8, check_index_type=False, check_column_type=False)


def test_a_marginal_effect_goes_through_every_term():
    results = fit("y ~ x*h + I(x^2) + log(age)", D)
    b, effects = results.params, results.get_margeff().summary_frame()["dy/dx"]
    assert effects["x"] == pytest.approx(
        b["x"] + b["x:h[T.v]"] * np.mean(D["h"] == "v") + 2 * b["I(x ** 2)"] * D["x"].mean()
    )
    assert effects["age"] == pytest.approx(b["log(age)"] * np.mean(1 / D["age"]))


@pytest.mark.parametrize(("response", "family"), [("b", "binomial"), ("count", "poisson")])
def test_marginal_effects_average_over_the_true_values(response, family):
    data = simulated(40_000, sd=0.8, shape="skewed")
    results = fit(f"{response} ~ me(w, sd=.8) + z", data, family)

    def average_at(column):
        eta = results.predict(data.assign(w=data[column]), which="linear")
        return results.params["me(w)"] * np.mean(np.exp(eta) if family == "poisson" else expit(eta) * expit(-eta))

    assert results.get_margeff().margeff[0] == pytest.approx(average_at("x"), rel=0.01)
    assert average_at("w") != pytest.approx(average_at("x"), rel=0.04)


def test_the_multiprocessing_backend():
    def halve(x):
        return x / 2

    results = mf.mevs("y ~ me(x, sd=.2) + halve(age)", D).fit()
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        draws = results.bootstrap(4, seed=0)
    assert draws.params.equals(results.bootstrap(4, seed=0).params)


def test_laws_as_scipy_has_them():
    edges = np.linspace(-0.3, 0.3, 7)
    histogram, by_row = stats.rv_histogram((np.ones(6), edges)), stats.norm(0, D["t"])  # noqa: F841
    expected = fit("b ~ me(x, var=0.03, dist='uniform')", D, "binomial").params
    assert_allclose(mf.mevs("b ~ me(x, dist=histogram)", D, "binomial").fit(None).params, expected, rtol=1e-3)
    for law in ("by_row", "stats.norm(0, t)"):
        with pytest.raises(mf.MEVSError, match="sd=column"):
            mf.mevs(f"y ~ me(x, dist={law})", D)
    for law in ["stats.norm", *["stats.Normal(mu=0, sigma=0.3)"] * hasattr(stats, "Normal")]:
        with pytest.raises(mf.MEVSError, match=r"write stats.norm\(0, 0.5\)"):
            mf.mevs(f"y ~ me(x, dist={law})", D)


@pytest.mark.parametrize("method", ["naive", "calibration"])
def test_a_reading_outside_the_domain_under_an_approximate_method(method):
    data = D.assign(w=D["t"].mask(D.index == 0, -0.1))
    with pytest.warns(mf.MEVSWarning, match="The fit uses the nearest value"):
        assert np.isfinite(fit("y ~ log(me(w, sd=.3))", data, method=method).bse).all()


def test_summary_col_without_the_dropped_terms():
    results = mf.mevs("y ~ x + s", D).fit()
    text = summary_col([results.selected_only(), smf.ols("y ~ x + s", D).fit()]).as_text()
    assert results.dropped == ["s"] and "nan" not in text and f"({results.bse['x']:.4f})" in text


@pytest.mark.parametrize(
    "call",
    [
        lambda: mf.mevs("y ~ x", D, links.Log()),
        lambda: mf.mevs("y ~ x", D, method=len),
        lambda: OURS.model.fit(lam=np.array([-1.0])),
        lambda: OURS.conf_int(np.float64(2)),
        lambda: OURS.t_test(R, cov_p=np.eye(2)),
        lambda: mf.MEVSResults.load(io.BytesIO(b"\x80\x04not a pickle")),
    ],
)
def test_messages_show_no_internals(call):
    with pytest.raises(mf.MEVSError) as caught:
        call()
    assert_plain_words(caught.value)
