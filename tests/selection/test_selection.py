"""What selection chooses, and its options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mevs_formula as mf
from mevs_formula.selection import path
from mevs_formula.selection.homotopy import NoStableSolution
from tests.support import HEADLINE, PAPER, fit, may_drop_real_terms, simulated, true_covariate

DATA = simulated(1000)
FORMULA = "b ~ me(w, sd=.5) + z + noise + g + u"
MODEL = mf.mevs(FORMULA, DATA, "binomial")


def proxy_design(seed, shape, n=1000):
    """Slope 1.2, reliability 0.74, and an irrelevant covariate correlated 0.7 with the true one."""
    random = np.random.default_rng(seed)
    x = true_covariate(shape, n, random)
    proxy = 0.7 * x + np.sqrt(0.51) * random.normal(size=n)
    return {"y": random.binomial(1, expit(1.2 * x)), "w": x + random.normal(0, 0.35**0.5, n), "proxy": proxy}


@pytest.mark.parametrize("shape", ["normal", "skewed"])
@pytest.mark.parametrize("n", [1000, 4000])
@may_drop_real_terms
def test_the_proxy_is_dropped_and_the_slope_is_not_shrunk(shape, n):
    fits = [mf.mevs("y ~ me(w, var=.35) + proxy", proxy_design(s, shape, n), "binomial").fit() for s in range(100)]
    assert np.mean([results.selected == ["me(w)"] for results in fits]) >= 0.95
    assert np.mean([results.params["me(w)"] for results in fits]) == pytest.approx(1.2, abs=0.05)


def test_ignoring_the_error_keeps_the_proxy_and_the_plug_in_loss_shrinks():
    data = proxy_design(0, "normal", 4000)
    assert "proxy" in mf.mevs("y ~ me(w, var=.35) + proxy", data, "binomial", method="naive").fit().selected
    model = mf.mevs("y ~ me(w, var=.35) + proxy", data, "binomial")
    grid = np.linspace(0.02, 0.3, 30)
    assert model.fit(loss="plugin", lam=grid).params["me(w)"] < model.fit(lam=grid).params["me(w)"] - 0.1


@pytest.mark.parametrize("seed", range(8))
def test_units_origins_and_row_order_change_nothing(seed):
    random, data = np.random.default_rng(seed), mf.datasets.heart(1500, seed)
    unit = {name: 10.0 ** random.uniform(-4, 4) for name in ("sbp", "chol", "age", "smoke", "z")}
    moved = data.assign(**{name: (data[name] + random.uniform(-9, 9)) * size for name, size in unit.items()})
    formula = HEADLINE.replace("0.0126", repr(0.0126 * unit["sbp"] ** 2))
    first = mf.mevs(HEADLINE, data, "binomial").fit(criterion="gcv")
    second = mf.mevs(formula, moved.sample(frac=1, random_state=seed), "binomial").fit(criterion="gcv")
    assert first.selected == second.selected
    assert_allclose(first.path["bic"], second.path["bic"], rtol=1e-6)
    assert_allclose(first.fittedvalues, second.fittedvalues.sort_index(), atol=1e-5)


def test_the_responses_units_change_nothing():
    first, second = (mf.mevs(f"I({k}*y) ~ me(w, sd=.5)*z + noise", DATA).fit() for k in (1, 1e-7))
    assert_allclose(first.params * 1e-7, second.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("penalty", "rule"),
    [
        ("lasso", lambda b: np.maximum(b - 1, 0)),
        ("mcp", lambda b: np.minimum(np.maximum(b - 1, 0) * 1.5, b)),
        ("scad", lambda b: np.where(b < 2, np.maximum(b - 1, 0), np.minimum((2.7 * b - 3.7) / 1.7, b))),
        (mf.SCAD(a=3), lambda b: np.where(b < 2, np.maximum(b - 1, 0), np.minimum(2 * b - 3, b))),
    ],
)
def test_an_orthonormal_design_gives_the_thresholding_rule(penalty, rule):
    raw = np.random.default_rng(0).normal(size=(200, 6))
    x = np.linalg.qr(raw - raw.mean(axis=0))[0] * np.sqrt(200)
    sizes = np.array([0.5, 1.5, 2.5, 3.2, 5.0])
    data = pd.DataFrame(x[:, :5], columns=list("abcde")).assign(y=x @ [*sizes, 1])
    model = mf.mevs("y ~ .", data)
    assert_allclose(model.fit(penalty, lam=1).params.iloc[1:], rule(sizes), atol=1e-7)
    assert_allclose(model.fit(penalty).path["lam"], [0, *sizes], rtol=1e-5)


def test_criteria_are_the_papers_formulas():
    results = MODEL.fit(**PAPER)
    n, table = len(DATA), results.path
    assert_allclose(table["bic"], table["deviance"] + 2 * np.log(n) * table["df"])
    assert_allclose(table["gcv"], table["deviance"] / (n * (1 - table["df"] / n) ** 2))
    assert table.set_index("lam").loc[results.lam, "deviance"] == pytest.approx(results.deviance)
    assert results.lam == table["lam"][table["bic"].idxmin()]
    assert results.select("schwarz").lam == table["lam"][(table["deviance"] + np.log(n) * table["df"]).idxmin()]


def test_the_wald_loss():
    results, full = MODEL.fit(loss="wald"), MODEL.fit(None)
    gaps = (results.coef_path - full.params).to_numpy()
    distances = np.einsum("ij,ij->i", gaps @ np.linalg.inv(full.cov_params()), gaps)
    assert_allclose(results.path["deviance"], full.deviance + distances)


def test_the_sandwich_and_df_are_the_papers():
    model = mf.mevs("y ~ me(w, sd=.5) + z + noise", DATA)
    results = model.fit("lasso", lam=0.1, scale="none")
    kept = (results.params != 0).to_numpy()
    x, beta, noise = model.exog[:, kept], results.params[kept].to_numpy(), np.diag([0, 0.25, 0])
    information, ridge = x.T @ x / len(x) - noise, np.diag([0, *(0.1 / np.abs(beta[1:]))])
    meat = np.cov((x * (model.endog - x @ beta)[:, None] + noise @ beta).T, ddof=0)
    bread = np.linalg.inv(information + ridge)
    assert_allclose(results.cov_params().loc[kept, kept], bread @ meat @ bread / len(x), rtol=1e-8)
    df = np.trace(information @ np.linalg.inv(information + ridge / len(x)))
    assert results.path["df"].item() == pytest.approx(df)


def test_a_lambda_gives_the_same_fit_however_it_is_reached():
    results = MODEL.fit()
    for lam in (results.lam, 0.03, 0.12):
        expected = results.select(lam=lam).params
        assert_allclose(MODEL.fit(lam=lam).params, expected, atol=1e-7)
        assert_allclose(MODEL.fit(lam=[0.2, lam, 0.001]).coef_path.loc[lam], expected, atol=1e-7)
        assert_allclose(MODEL.fit(lam=lam, solver="lqa").params, expected, atol=1e-5)
    assert_allclose(results.select("gcv").params, MODEL.fit(criterion="gcv").params)


def test_refit_is_the_smaller_formula():
    results = MODEL.fit(lam=0.15)
    smaller = fit("b ~ me(w, sd=.5) + z", DATA, "binomial")
    assert results.selected == ["me(w)", "z"] and results.params["z"] < smaller.params["z"] - 0.1
    assert_allclose(results.refit().params[smaller.params.index], smaller.params)
    assert_allclose(results.refit().bse.dropna(), smaller.bse)
    assert_allclose(results.naive_params[smaller.params.index], fit("b ~ w + z", DATA, "binomial").params)


@may_drop_real_terms
def test_a_factor_goes_whole_whatever_its_baseline():
    data = DATA.assign(y=DATA["y"] + 0.3 * (DATA["g"] == "b"))
    first, second = (mf.mevs(f"y ~ me(w, sd=.5) + z + {g}", data).fit() for g in ("g", "relevel(g, 'c')"))
    assert ((first.coef_path["g[T.b]"] == 0) == (first.coef_path["g[T.c]"] == 0)).all()
    assert_allclose(first.path["bic"], second.path["bic"])


@pytest.mark.parametrize(("child", "parents"), [("u:noise", ["u", "noise"]), ("I(noise^2)", ["noise"])])
def test_hierarchy(child, parents):
    data = DATA.assign(u=DATA["w2"] - DATA["x"])
    data["y"] += data.eval(child.replace(":", "*").replace("I(noise^2)", "noise**2"))
    model = mf.mevs(f"y ~ me(w, sd=.5) + z + u + noise + {child}", data)
    label = model.exog_names[-1]
    assert model.fit(hierarchy=False).selected == ["me(w)", "z", label]
    results = model.fit()
    assert results.selected == ["me(w)", "z", *parents, label]
    assert (results.coef_path.loc[results.coef_path[label] != 0, parents] != 0).all().all()


def test_keep_and_penalty_weights():
    model = mf.mevs("y ~ me(w, sd=.5)*u + z + noise + s(w2)", DATA.assign(w2=DATA["count"] + DATA["u"] ** 2 * 9))
    assert model.fit(keep=["u : me( w )", "s(w2)"], lam=99).selected == ["me(w)", "u", "me(w):u"]
    assert model.fit(keep="noise", lam=99).selected == ["noise"]
    assert model.fit(penalty_weights={"noise": 0}, lam=99).selected == ["noise"]
    assert MODEL.fit(penalty_weights={"Intercept": 1}).params["Intercept"] == 0
    doubled = MODEL.fit(lam=0.05, penalty_weights=dict.fromkeys(["w", "z", "noise", "g", "u"], 2))
    assert_allclose(doubled.params, MODEL.fit(lam=0.1).params, atol=1e-7)


def test_a_level_seen_once_does_not_freeze_the_path():
    data = DATA.assign(g=DATA["g"].mask(DATA.index == 0, "once"))
    with pytest.warns(mf.MEVSWarning, match="single row"):
        assert mf.mevs("y ~ me(w, sd=.5) + z + g + noise", data).fit().selected == ["me(w)", "z"]


def test_an_unconverged_point_is_reported_and_never_chosen(monkeypatch):
    best, correct = MODEL.fit().lam, path.PathSolver.correct

    def failing(self, at, *args):
        if 0.9 * best < at.lam < 1.1 * best:
            raise NoStableSolution
        return correct(self, at, *args)

    monkeypatch.setattr(path.PathSolver, "correct", failing)
    with pytest.warns(mf.MEVSWarning, match="did not converge"):
        results = MODEL.fit()
    assert results.path.set_index("lam").loc[results.lam, "converged"] and not results.path["converged"].all()
    with pytest.raises(mf.MEVSError, match="could not be solved"):
        results.select(lam=best)


def test_a_calendar_year_and_its_square_lose_little_accuracy():
    data = DATA.assign(year=2000 + np.floor(20 * DATA["u"]))
    raw, centred = (
        mf.mevs("b ~ me(w, sd=.5)*year + I(year^2) + z", data.assign(year=data["year"] - origin), "binomial").fit()
        for origin in (0, 2010)
    )
    assert_allclose(raw.path["bic"], centred.path["bic"], rtol=1e-6)
    # The Jacobian is a Gram matrix, so rounding alone costs this much, and differs between BLAS builds.
    rounding = np.finfo(float).eps * np.linalg.cond(raw.model.exog / np.linalg.norm(raw.model.exog, axis=0)) ** 2
    assert_allclose(raw.select(lam=0).bse.iloc[3:], centred.select(lam=0).bse.iloc[3:], rtol=rounding)
    assert rounding < 1e-3


@pytest.mark.parametrize("criterion", ["bic", "gcv"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("b", "binomial")])
def test_copying_each_row_within_its_cluster_leaves_the_criteria_as_they_are(response, family, criterion):
    data = simulated(400).assign(id=range(400))
    formula = f"{response} ~ me(w, sd=.5) + z + noise + u"
    once, tenfold = (
        mf.mevs(formula, data.loc[data.index.repeat(k)], family, groups="id").fit(criterion=criterion) for k in (1, 10)
    )
    assert tenfold.selected == once.selected
    assert_allclose(tenfold.path[criterion], once.path[criterion], rtol=1e-4)
