"""Deming's and York's fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mevs_formula as mf
from tests.support import assert_recovers, fit, quiet, reference, simulated, summary_text

YORK = "me(y, sd=sy, scatter=0) ~ me(w, sd=sx)"
#: The error variance of ``simulated``'s w over that of its y.
RATIO = 0.25 / 0.49


def points(n=25, seed=0, sd=0.2, rho=0.0):
    random = np.random.default_rng(seed)
    x, z, u, v, noise = random.normal(size=(5, n))
    sx, sy = sd * random.uniform(0.5, 1.5, (2, n))
    y = 2 + x + 0.5 * z + sy * (rho * u + np.sqrt(1 - rho**2) * v)
    return pd.DataFrame({"w": x + sx * u, "y": y, "z": z, "sx": sx, "sy": sy, "noise": noise})


def deming_slope(x, y, ratio):
    (sxx, sxy), (_, syy) = np.cov(x, y)
    gap = syy - sxx / ratio
    return (gap + np.sqrt(gap**2 + 4 * sxy**2 / ratio)) / (2 * sxy)


@pytest.mark.parametrize("seed", range(12))
def test_deming_is_its_closed_form_in_any_units(seed):
    random = np.random.default_rng(seed)
    data = points(int(random.integers(5, 40)), seed, sd=0.4)
    data[["w", "y"]] *= 10 ** random.uniform(-3, 3, 2) * random.choice([-1, 1], 2)
    ratio = float(data.w.var() / data.y.var() * 10 ** random.uniform(-2, 2))
    with quiet():
        results = fit(f"y ~ me(w, ratio={ratio})", data)
    slope = deming_slope(data.w, data.y, ratio)
    assert results.params.to_numpy() == pytest.approx([data.y.mean() - slope * data.w.mean(), slope], rel=1e-8)


def test_exact_covariates_are_projected_out_and_a_selection_is_solved_again():
    data = simulated(200)
    exact = np.column_stack([np.ones(200), data.z])
    left = data[["w", "y"]] - exact @ np.linalg.lstsq(exact, data[["w", "y"]], rcond=None)[0]
    chosen = mf.mevs("y ~ me(w, ratio=0.5) + z + noise + g", data).fit()
    assert chosen.selected == ["me(w)", "z"]
    assert chosen.params["me(w)"] == pytest.approx(deming_slope(left.w, left.y, 0.5), rel=1e-8)
    assert chosen.bse["me(w)"] == pytest.approx(fit("y ~ me(w, ratio=0.5) + z", data).bse["me(w)"], rel=1e-8)


def test_two_ratios_give_total_least_squares():
    data = simulated(200)
    centred = data[["w", "z", "y"]] - data[["w", "z", "y"]].mean()
    normal = np.linalg.svd(centred)[2][-1]
    results = fit("y ~ me(w, ratio=1) + me(z, ratio=1)", data)
    assert results.params.to_numpy()[1:] == pytest.approx(-normal[:2] / normal[2], rel=1e-8)


def test_a_ratio_recovers_the_slope_and_the_error_beside_a_smooth():
    data = simulated(1500, shape="skewed")
    data["y"] += np.sin(6 * data.u)
    results = fit(f"y ~ me(w, ratio={RATIO}) + z + s(u)", data)
    assert_recovers(results, {"me(w)": 1.0, "z": 0.5})
    error = results.errors.loc["me(w)"]
    assert abs(error["var"] - 0.25) < 3 * error["var_se"] < 0.04


def test_demings_interval_is_nearly_the_jackknifes_on_t():
    data = points(20).assign(y=lambda d: d.y - 0.5 * d.z)
    results = fit("y ~ me(w, ratio=1)", data)
    slopes = np.array([deming_slope(data.w.drop(i), data.y.drop(i), 1) for i in data.index])
    assert results.bse["me(w)"] == pytest.approx(np.sqrt(np.sum((slopes - results.params["me(w)"]) ** 2)), rel=0.05)
    low, high = results.conf_int().loc["me(w)"]
    assert (high - low) / 2 == pytest.approx(stats.t.isf(0.025, 18) * results.bse["me(w)"])
    assert "use t, on 18 df" in summary_text(results)


def test_weights_are_as_repeated_rows():
    data = points().assign(k=np.arange(25) % 3 + 1)
    repeated = data.loc[data.index.repeat(data.k)]
    for formula in ("y ~ me(w, ratio=2) + z", f"{YORK} + z"):
        with quiet():
            expected = fit(formula, repeated).params.to_numpy()
            assert fit(formula, data, weights="k").params.to_numpy() == pytest.approx(expected)


def test_yorks_test_case():
    results = mf.mevs(YORK.replace("w", "x"), reference("pearson_york.csv")).fit()
    assert results.params["Intercept"] == pytest.approx(5.47991, abs=5e-6)
    assert results.params["me(x)"] == pytest.approx(-0.480533, abs=5e-7)
    assert results.bse["Intercept"] == pytest.approx(0.294971, abs=5e-7)
    assert results.bse["me(x)"] == pytest.approx(0.0579850, abs=5e-8)
    assert "MSWD 1.483 on 8 df, p = 0.157" in summary_text(results)


def test_two_assays_of_arsenate():
    with quiet():
        results = fit("me(aas, sd=se.aas, scatter=0) ~ me(aes, sd=se.aes)", reference("arsenate.csv"))
    assert [results.params["me(aes)"], results.bse["me(aes)"]] == pytest.approx([1.028, 0.081], abs=5e-4)


@pytest.mark.parametrize("rho", [0.0, 0.7, -0.5])
def test_york_is_the_fit_of_every_true_value_by_least_squares(rho):
    data = points(rho=rho)

    def whitened(params):
        intercept, slope, on_z, *x = params
        u = (data.w - x) / data.sx
        v = (data.y - intercept - slope * np.array(x) - on_z * data.z) / data.sy
        return np.concatenate([u, (v - rho * u) / np.sqrt(1 - rho**2)])

    best = optimize.least_squares(whitened, [2, 1, 0.5, *data.w], method="lm", xtol=1e-14, ftol=1e-14)
    results = fit(f"{YORK} + z", data, error_corr={("y", "w"): rho})
    assert results.params.to_numpy() == pytest.approx(best.x[:3], rel=1e-6)
    assert results.bse.to_numpy() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))[:3]), rel=1e-5)
    assert results.mswd == pytest.approx(2 * best.cost / 22)
    assert results.mswd_pvalue == pytest.approx(stats.chi2.sf(2 * best.cost, 22))


def test_york_with_exact_covariates_is_the_inverse_variance_mean():
    data = points().assign(y=lambda d: d.sy * d.noise)
    results = fit("me(y, sd=sy, scatter=0) ~ 1", data)
    assert results.params["Intercept"] == pytest.approx(np.average(data.y, weights=data.sy**-2))
    assert results.bse["Intercept"] == pytest.approx(np.sum(data.sy**-2) ** -0.5)


def test_york_warns_of_scatter_and_of_errors_too_large_for_its_formula():
    with pytest.warns(mf.MEVSWarning, match="scatter more than their error bars allow.*Drop scatter=0"):
        fit(YORK, points())
    model = mf.mevs(f"{YORK} + z", points(600, sd=0.8))
    with pytest.warns(mf.MEVSWarning, match='cov_type="HC3"'):
        classical = model.fit(None)
    robust = model.fit(None, cov_type="HC3")
    assert robust.bse["me(w)"] > 1.12 * classical.bse["me(w)"]
    assert_recovers(robust, {"me(w)": 1.0})


def test_york_takes_the_sandwich_for_clusters_or_an_uncertain_size():
    data = points(90).assign(id=np.arange(90) // 3)
    clustered = fit(f"{YORK} + z", data, groups="id")
    assert np.isnan(clustered.mswd_pvalue)
    assert "use t, on 29 df" in summary_text(clustered)
    known, uncertain = (fit(f"{YORK[:-1]}, se={se}) + z", data).bse["me(w)"] for se in (1e-6, 0.04))
    below, above = (fit(f"{YORK[:-1]} + {step} * sx) + z", data).params["me(w)"] for step in (-0.01, 0.01))
    rate = (above - below) / (0.02 * data.sx.mean())
    assert np.sqrt(uncertain**2 - known**2) == pytest.approx(0.04 * abs(rate), rel=0.01)


@pytest.mark.parametrize("formula", ["y ~ me(w, ratio=1) + z + noise", f"{YORK} + z + noise"])
def test_the_members_of_the_results(formula):
    data = points(60)
    results = mf.mevs(formula, data).fit()
    assert max(map(len, str(results.summary()).splitlines())) <= 80
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())
    assert results.all_terms()["estimate"].to_numpy() == pytest.approx(fit(formula, data).params.to_numpy())
    assert results.compare().params.loc["me(w)"].tolist() == pytest.approx(
        [results.naive_params["me(w)"], results.params["me(w)"]]
    )
    assert results.bootstrap(3, seed=0).n_failed == 0
    assert results.plot_error().axes


def test_sensitivity_to_a_ratio_or_to_a_size():
    data = simulated(200)
    results = fit("y ~ me(w, ratio=1)", data)
    by_ratio = results.sensitivity("w", ratio=[0, 0.3]).params["me(w)"]
    assert by_ratio.tolist() == pytest.approx([results.naive_params["me(w)"], deming_slope(data.w, data.y, 0.3)])
    by_size = results.sensitivity("w", var=[0.25]).params["me(w)"]
    assert by_size.item() == pytest.approx(fit("y ~ me(w, var=0.25)", data).params["me(w)"])


def test_an_unrelated_covariate_warns():
    with pytest.warns(mf.MEVSWarning, match="barely determined"):
        fit("y ~ me(noise, ratio=1)", simulated(100))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("b ~ me(w, ratio=1)", {"family": "binomial"}, "ratio= needs a Gaussian model"),
        ("Surv(pos, b) ~ me(w, ratio=1)", {}, "ratio= needs a Gaussian model"),
        ("y ~ me(w, ratio=1) + I(w**2)", {}, "linear in its coefficients and in the true values"),
        ("y ~ me(w, ratio=1) + me(z, sd=0.1)", {}, "one fit cannot use both"),
        ("y ~ me(w, ratio=1) + s(u, bs='kernel')", {}, "kernel smooth"),
        ("y ~ me(w, ratio=1, kind='berkson')", {}, "ratio= is for classical error"),
        ("y ~ me(w, ratio=1)", {"method": "simex"}, "not ratio="),
        ("y ~ me(w, sd=0.5)", {"method": "deming"}, "need me.x, ratio=."),
        ("y ~ me(w, sd=0.5, scatter=0)", {}, "belongs on the response"),
        ("me(y, sd=1, scatter=0) ~ me(w, ratio=1)", {}, "square root of the ratio"),
        ("me(y, sd=1, scatter=0.5) ~ w", {}, "can only be 0"),
        ("me(y, sd=0, scatter=0) ~ w", {}, "infinite weight"),
        ("me(y, sd=1, scatter=0) ~ me(w, sd=0.5, kind='berkson')", {}, "scatter=0 in me.y. needs"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(mf.MEVSError, match=message):
        fit(formula, simulated(100), **options)
