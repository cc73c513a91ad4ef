"""Selection among more covariates than rows, and errors declared by error_cov=."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from benchmarks.simulated_wide import SLOPES, accuracy, wide
from tests.support import assert_plain_words, assert_recovers, quiet

STRONG = {"x1": 1.5, "x8": -1.5, "x15": 1.5}
LABELS = [f"me({name})" for name in STRONG]


def labelled(slopes):
    return {f"me({name})": slope for name, slope in slopes.items()}


@pytest.fixture(scope="module")
def problem():
    return wide(0, n=150, p=200, slopes=STRONG)


@pytest.fixture(scope="module")
def results(problem):
    formula, data, errors = problem
    return mf.mevs(formula, data, error_cov=errors).fit()


def test_it_finds_the_terms_and_beats_the_naive_fit():
    found = {"auto": [], "naive": []}
    for formula, data, errors in map(wide, range(12)):
        for method, rows in found.items():
            with quiet():
                rows.append(accuracy(mf.mevs(formula, data, error_cov=errors, method=method).fit(), SLOPES))
    (true, idle, error), naive = np.median(found["auto"], axis=0), np.median(found["naive"], axis=0)
    assert (true, idle) == (5, 0)
    assert error < naive[2]


@pytest.fixture(scope="module", params=[("gaussian", 1), ("binomial", 0.7), ("poisson", 0.3), ("cox", 0.45)], ids=str)
def large(request):
    """With enough rows and error that the naive fit misses. The penalties share the model, which is slow to build."""
    family, scale = request.param
    slopes = {name: scale * slope for name, slope in STRONG.items()}
    formula, data, errors = wide(1, n=1500, p=1520, family=family, slopes=slopes, sd=0.7)
    return mf.mevs(formula, data, family, error_cov=errors), formula, data, family, slopes


@pytest.mark.parametrize("penalty", ["scad", "mcp", "lasso"])
def test_the_estimates_are_the_corrected_fit_of_the_selected_terms(large, penalty):
    model, formula, data, family, slopes = large
    results = model.fit(penalty)
    assert set(LABELS) <= set(results.selected)
    assert len(results.selected) <= 4
    assert_recovers(results, labelled(slopes))
    written = " + ".join(f"{term[:-1]}, sd=0.7)" for term in results.selected)
    alone = mf.mevs(formula.replace(".", written), data, family).fit(None)
    assert_allclose(results.params[alone.params.index], alone.params, rtol=1e-6)
    assert_allclose(results.bse[alone.params.index], alone.bse, rtol=1e-5)
    assert (results.params[LABELS].abs() > results.naive_params[LABELS].abs()).all()


def test_the_search_is_corrected_too():
    """The error of x1 is shared with 30 idle columns, which a fit that ignores it needs to cancel it."""
    random = np.random.default_rng(0)
    x, shared = random.normal(size=(300, 320)), random.normal(0, 0.8, (300, 1))
    loadings = 1.0 * (np.arange(320) <= 30)
    data = pd.DataFrame(x + shared * loadings).add_prefix("x")
    errors = pd.DataFrame(0.64 * np.outer(loadings, loadings), data.columns, data.columns)
    data["y"] = 2 * x[:, 0] + 0.8 * x[:, 100] + random.normal(0, 0.5, 300)
    results = mf.mevs("y ~ .", data, error_cov=errors).fit()
    assert results.selected == ["me(x0)", "me(x100)"]
    assert_recovers(results, {"me(x0)": 2.0}, far_off="me(x0)")
    assert len(mf.mevs("y ~ .", data, error_cov=errors, method="naive").fit().selected) > 2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("variance", [0.0, 0.1])
def test_at_a_given_lambda_the_lasso_is_optimal_over_every_column(seed, variance):
    formula, data, errors = wide(seed, n=150, p=300, sd=variance**0.5)
    with quiet():
        results = mf.mevs(formula, data, error_cov=errors).fit("lasso", lam=0.55, scale="none")
    x, beta = results.model.exog, results.params.to_numpy()
    score = (x.T @ (data["y"] - x @ beta) / 150 + variance * beta)[1:]
    assert_allclose(score[beta[1:] != 0], 0.55 * np.sign(beta[1:][beta[1:] != 0]), atol=1e-6)
    assert np.abs(score).max() < 0.55 + 1e-6
    assert len(results.selected) >= 3


def test_factors_hierarchy_keep_and_smooths(problem):
    _, data, errors = problem
    random = np.random.default_rng(1)
    data = data.assign(g=random.choice(list("abcd"), 150), h=random.choice(list("abc"), 150))
    data = data.assign(a=random.normal(size=150), b=random.normal(size=150), u=random.uniform(size=150))
    data["y"] += 3 * (data["g"] == "b") - 3 * (data["g"] == "d") + 2 * data["a"] * data["b"] + 2 * np.sin(6 * data["u"])
    results = mf.mevs("y ~ . + a:b + s(u)", data, error_cov=errors).fit(keep=["x100"])
    assert set(results.selected) >= {*LABELS, "me(x100)", "g", "a", "b", "a:b"}
    assert len(results.selected) <= 9
    assert (results.params.filter(like="g[") != 0).sum() == 3
    assert results.smooths["pvalue"].item() < 1e-4
    assert_allclose(results.predict(data), results.fittedvalues)


def test_other_kinds_of_error_and_design(problem):
    _, data, _ = problem
    random = np.random.default_rng(2)
    true, level = random.normal(size=150), random.integers(0, 2, 150)
    data = data.assign(
        y=2 * true + 3 * level + random.normal(size=150),
        w1=true + random.normal(0, 0.7, 150),
        w2=true + random.normal(0, 0.7, 150),
        g=np.where(random.uniform(size=150) < 0.93, level, 1 - level),
        site=np.arange(150) // 3,
        weight=random.uniform(0.5, 2, 150),
    )
    formula = "y ~ me(cbind(w1, w2)) + me(g, sensitivity=.93, specificity=.93) + ."
    results = mf.mevs(formula, data, groups="site", weights="weight").fit()
    assert results.selected == ["me(w1)", "me(g)"]
    alone = mf.mevs(formula[:-4], data, groups="site", weights="weight").fit(None)
    assert_allclose(results.params[alone.params.index], alone.params, rtol=1e-6)
    assert_allclose(results.bse[alone.params.index], alone.bse, rtol=1e-4)


def test_results_have_a_place_for_every_term(results, problem):
    _, data, _ = problem
    assert results.selected == LABELS
    assert len(results.dropped) == 197
    assert results.params.shape == results.bse.shape == results.naive_params.shape == (201,)
    assert results.coef_path.shape == (len(results.path), 201)
    assert results.path["lam"][results.path["ebic"].idxmin()] == results.lam
    assert results.tidy()["selected"].sum() == 4
    assert_allclose(np.sqrt(np.diag(results.cov_params())), results.bse.fillna(0))
    assert_allclose(results.t_test("x8 = 0").tvalue, results.tvalues["me(x8)"])
    assert_allclose(results.wald_test_terms().table["statistic"], results.tvalues.dropna() ** 2)
    for predicted in (
        results.predict(data),
        results.predict(results.model.exog, transform=False),
        results.model.predict(results.params),
        results.get_prediction(data).predicted_mean,
    ):
        assert_allclose(predicted, results.model.exog @ results.params)
    assert_allclose(results.refit().params, results.params)
    assert_allclose(results.compare().params["corrected"], results.params[results.params != 0])
    assert_allclose(results.get_margeff().margeff.sum(), results.params[LABELS].sum())
    with pytest.raises(mf.MEVSError, match="dropped by the selection"):
        results.t_test("x199 = 0")


def test_the_summary_is_brief(results):
    text = str(results.summary())
    assert "of 200 terms passed" in text
    assert "chosen by EBIC" in text
    assert "and 167 more" in text
    assert len(text.splitlines()) < 70
    assert max(map(len, text.splitlines())) <= 80
    assert "me(x8)" in str(results.summary2())


def test_a_long_formula_without_spaces_is_cut_and_not_lost(problem):
    _, data, errors = problem
    model = mf.mevs("y~" + "+".join(errors), data)
    assert "y~x1+x2+x3" in repr(model)
    assert "y~x1+x2+x3" in str(model.fit().summary())


@pytest.mark.parametrize("solver", ["auto", "drops"])
def test_a_long_path_is_printed_briefly(solver):
    formula, data, _ = wide(0, n=900, p=80)
    text = str(mf.mevs(formula, data).fit(solver=solver).summary())
    assert "more steps" in text
    assert "<- BIC" in text
    assert len(text.splitlines()) < 75


def test_plots(results):
    plt = pytest.importorskip("matplotlib.pyplot")
    for figure in (
        results.plot_path(),
        results.plot_criteria(),
        results.plot_coefs(),
        results.plot_effect("x1"),
        results.plot_error("x199"),
    ):
        assert figure.axes[0].lines
    plt.close("all")


def test_another_choice_screens_again(results):
    with quiet():
        assert_allclose(results.select("bic").params, results.model.fit(criterion="bic").params)
        assert len(results.select("aic").selected) > len(results.selected)
    assert_allclose(results.select(lam=0.9).params, results.model.fit(lam=0.9).params)


def test_refitting_repeats_the_screen(results):
    with quiet():
        bootstrap = results.bootstrap(8, seed=0)
    assert bootstrap.params.shape == (8, 201)
    assert (bootstrap.frequencies[LABELS] > 0.7).all()
    assert (bootstrap.frequencies.drop([term for term in results._record.terms if term != "Intercept"]) > 0).any()
    assert len(repr(bootstrap).splitlines()) < 50
    varied = results.sensitivity("x1", [0, 0.25])
    assert_allclose(varied.params.loc[0.25], results.params)
    assert varied.params.loc[0, "me(x1)"] < 0.9 * results.params["me(x1)"]


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(results, problem, tmp_path, remove_data):
    results.save(tmp_path / "wide.pickle", remove_data)
    loaded = pickle.loads((tmp_path / "wide.pickle").read_bytes())
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.predict(problem[1]), results.predict(problem[1]))
    if not remove_data:
        assert_allclose(loaded.refit().bse, results.bse)


def test_a_crowded_model_with_no_full_fit_is_screened_with_a_warning():
    for p, family in ((120, "gaussian"), (30, "binomial")):
        formula, data, errors = wide(0, n=300, p=p, family=family, slopes=STRONG)
        with pytest.warns(mf.MEVSWarning, match="could not all be fitted together"):
            assert set(mf.mevs(formula, data, family, error_cov=errors).fit().selected) >= set(LABELS)


@pytest.mark.parametrize("seed", range(3))
def test_many_errors_with_no_root_are_screened_however_many_rows_there_are(seed):
    slopes = {"x1": 1.0, "x2": 0.5, "x5": 0.7, "x8": -0.5}
    formula, data, errors = wide(seed, n=2000, p=100, family="cox", slopes=slopes, rho=0.6)
    model = mf.mevs(formula, data, error_cov=errors)
    with pytest.warns(mf.MEVSWarning, match="could not all be fitted together"):
        results = model.fit()
    assert results.method == "conditional"
    assert_recovers(results, labelled(slopes))
    with pytest.raises(mf.MEVSError, match="No root"):
        model.fit(None)


def test_many_errors_with_a_root_are_fitted_together():
    formula, data, errors = wide(0, n=600, p=25, slopes=STRONG)
    model = mf.mevs(formula, data, error_cov=errors)
    assert_allclose(model.fit().select(lam=0).params, model.fit(None).params, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_rare_variants_neither_hide_effects_nor_crowd_them_out(seed):
    random = np.random.default_rng(seed)
    rates = np.append([0.03] * 7, random.choice([0.004, 0.01, 0.3], 1000))
    data = pd.DataFrame(random.binomial(1, rates, (300, len(rates)))).add_prefix("g")
    data = data.loc[:, data.any()].assign(y=4 * data.iloc[:, :7].sum(axis=1) + random.standard_t(6, 300))
    selected = mf.mevs("y ~ .", data).fit().selected
    assert len({f"g{j}" for j in range(7)} & set(selected)) >= 6
    assert len(selected) <= 10


def test_a_copy_of_a_selected_column_is_named(problem):
    formula, data, _ = problem
    with pytest.warns(mf.MEVSWarning, match="(twin of x8|x8 of twin)"):
        mf.mevs(formula, data.assign(twin=2 * data["x8"] + 1)).fit()


def test_a_term_that_separates_the_outcomes_is_named(problem):
    formula, data, _ = problem
    with pytest.warns(mf.MEVSWarning, match="had to pass over x1,"):
        mf.mevs(formula, data.assign(y=data["x1"] > 0), "binomial").fit()


def test_a_search_that_ends_too_soon_says_so():
    formula, data, _ = wide(0, n=60, p=100, sd=0, slopes={f"x{4 * j + 1}": 2.0**j for j in range(20)})
    with pytest.warns(mf.MEVSWarning, match="still wanted more terms"):
        mf.mevs(formula, data).fit()


@pytest.mark.slow
def test_memory_stays_near_the_design():
    formula, data, errors = wide(0, n=300, p=6000)
    tracemalloc.start()
    results = mf.mevs(formula, data, error_cov=errors).fit()
    results.summary(), results.tidy(), results.t_test("x1 = 0"), results.get_prediction(data.head())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One p by p matrix would be 20 copies.
    assert peak < 6 * 8 * 300 * 6000


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_error_cov_is_me_with_error_corr(family):
    formula, data, _ = wide(3, n=600, p=7, family=family, slopes={"x1": 0.5, "x5": -0.4})
    names = [f"x{j}" for j in range(1, 7)]
    covariance = pd.DataFrame(np.diag([0.25, 0.16, 0.1, 0.1, 0.1, 0.0]), names, names)
    covariance.loc["x1", "x2"] = covariance.loc["x2", "x1"] = 0.06
    written = " + ".join(f"me({name}, var={covariance.loc[name, name]})" for name in names) + " + x7"
    expected = mf.mevs(formula.replace(".", written), data, family, error_corr={("x1", "x2"): 0.3}).fit()
    found = mf.mevs(formula, data, family, error_cov=covariance.iloc[::-1]).fit()
    pd.testing.assert_series_equal(found.params, expected.params)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(found)).refit().bse, expected.refit().bse)


def test_a_full_fit_with_many_errors_is_the_method_of_moments():
    formula, data, errors = wide(0, n=3000, p=120, sd=0.3)
    results = mf.mevs(formula, data, error_cov=pd.Series(errors)).fit(None)
    x, noise = results.model.exog, np.diag([0, *errors.values()])
    assert_allclose(results.params, np.linalg.solve(x.T @ x / 3000 - noise, x.T @ data["y"] / 3000), atol=1e-9)


def frame(values, names=("x1", "x2")):
    return pd.DataFrame(values, names, names)


@pytest.mark.parametrize(
    ("formula", "given", "message"),
    [
        ("y ~ .", np.eye(2), "must be a dict or Series"),
        ("y ~ .", {"X1": 0.1}, "Did you mean 'x1'"),
        ("y ~ .", {"x1": -0.1}, "negative, blank or infinite for x1"),
        ("y ~ .", {"x1": [0.1, 0.2]}, "one number in each entry"),
        ("y ~ .", {"y": 0.1}, "of the response"),
        ("y ~ .", {"x1": 9.0, "x2": 0.1}, r"me\(x1\) is at or above the observed"),
        ("y ~ x3", {"x1": 0.1}, "uses none of the columns"),
        ("y ~ me(x1, sd=1)", {"x1": 0.1}, "declared by both"),
        ("y ~ .", frame([[0.1, 0.05], [0, 0.1]]), "not symmetric"),
        ("y ~ .", frame([[0.1, 0.2], [0.2, 0.1]]), "no covariance matrix"),
        ("y ~ .", frame(np.eye(2)).reset_index(drop=True), "same names as its columns"),
    ],
)
def test_bad_error_cov(problem, formula, given, message):
    with pytest.raises(mf.MEVSError, match=message) as error:
        mf.mevs(formula, problem[1], error_cov=given)
    assert_plain_words(error.value)


def test_what_a_search_refuses(problem, results):
    formula, data, _ = problem
    with pytest.raises(mf.MEVSError, match="too many terms for 150 rows, so they cannot all be kept"):
        results.model.fit(None)
    with pytest.raises(mf.MEVSError, match="lets in more terms than can be fitted"):
        results.model.fit(lam=0.01)
    with pytest.raises(mf.MEVSError, match="constant in the rows used: flat"):
        mf.mevs(formula, data.assign(flat=3.0))
    with pytest.raises(mf.MEVSError, match="not gamma"):
        mf.mevs(formula, data.assign(y=np.exp(data["y"])), "gamma")
