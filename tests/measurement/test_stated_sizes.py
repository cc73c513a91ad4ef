"""Reliabilities that differ by row, and stated sizes that are uncertain."""

import numpy as np
import pytest

import mevs_formula as mf
from tests.support import assert_recovers, fit, quiet, simulated, summary_text


def with_reliabilities(n):
    data = simulated(n, shape="skewed")
    r = 0.4 + 0.55 * data.u
    return data.assign(r=r, w=data.x + (data.w - data.x) / 0.5 * np.sqrt(1 / r - 1))


@pytest.mark.parametrize("left", ["y", "b"])
def test_a_column_of_reliabilities_recovers_the_slope(left):
    results = fit(
        f"{left} ~ me(w, reliability=r) + z", with_reliabilities(3000), {"y": "gaussian", "b": "binomial"}[left]
    )
    assert_recovers(results, {"me(w)": 1.0})


def test_a_column_means_one_true_variance_and_its_ses_carry_that():
    data = with_reliabilities(60).assign(id=np.arange(60) // 5)
    true_variance = np.mean(data.r * (data.w - data.w.mean()) ** 2)
    with quiet():
        stated = fit("y ~ me(w, var=v)", data.assign(v=true_variance * (1 / data.r - 1)))
        results = fit("y ~ me(w, reliability=r)", data, groups="id")
        moved = [fit("y ~ me(w, reliability=r)", data, weights=1 + 1e-6 * (data.id == k)).params for k in range(12)]
    assert results.params.to_numpy() == pytest.approx(stated.params.to_numpy())
    influence = (np.array(moved) - results.params.to_numpy()) / 1e-6
    assert results.bse.to_numpy() == pytest.approx(np.linalg.norm(influence, axis=0), rel=1e-3)


def test_reliabilities_of_groups_with_their_own_spread_warn():
    data = simulated(1000)
    is_wide = data.u > 0.5
    data = data.assign(w=data.w + is_wide * data.x, r=np.where(is_wide, 4 / 4.25, 0.8))
    with pytest.warns(mf.MEVSWarning, match="shares of one true variance.*give var="):
        fit("y ~ me(w, reliability=r)", data)


@pytest.mark.parametrize(
    ("left", "declared", "size", "options"),
    [
        ("y", "w, reliability", 0.8, {}),
        ("y", "w, var", 0.25, {"groups": "id"}),
        ("y", "cbind(w, w2), sd", 0.5, {}),
        ("b", "w, sd", 0.5, {"family": "binomial"}),
        ("b", "w, sd", 0.5, {"family": "binomial", "method": "structural"}),
        ("b", "w, kind='berkson', sd", 0.5, {"family": "binomial"}),
        ("count", "w, var", 0.25, {"family": "poisson", "method": "calibration"}),
        ("Surv(pos, b)", "w, reliability", 0.8, {}),
    ],
)
def test_se_adds_what_the_delta_method_does(left, declared, size, options):
    data = simulated(300).assign(id=np.arange(300) // 3)

    def fitted(value, more=""):
        return fit(f"{left} ~ me({declared}={value}{more}) + z", data, **options)

    rate = (fitted(size + 0.002).params["me(w)"] - fitted(size - 0.002).params["me(w)"]) / 0.004
    known, uncertain = fitted(size), fitted(size, ", se=0.04")
    assert uncertain.params.to_numpy() == pytest.approx(known.params.to_numpy())
    added = np.sqrt(uncertain.bse["me(w)"] ** 2 - known.bse["me(w)"] ** 2)
    assert added == pytest.approx(0.04 * abs(rate), rel=0.02)


def test_se_enters_the_selection():
    """z is a proxy for x, with no effect. An understated error gives it one, unless that size is known to be vague."""
    data = simulated(4000).assign(z=lambda d: d.x + 0.6 * d.noise, y=lambda d: d.y - 0.5 * d.z)
    with quiet():
        assert "z" in mf.mevs("y ~ me(w, var=0.18) + z", data).fit(keep="me(w)").selected
        assert "z" not in mf.mevs("y ~ me(w, var=0.18, se=0.06) + z", data).fit(keep="me(w)").selected


def test_the_bootstrap_draws_the_size():
    data = simulated(1000)
    results = fit("y ~ me(w, var=0.25, se=0.08) + z", data)
    assert results.bse["me(w)"] > 2 * fit("y ~ me(w, var=0.25) + z", data).bse["me(w)"]
    assert results.bootstrap(60, seed=0).bse["me(w)"] == pytest.approx(results.bse["me(w)"], rel=0.3)
    assert results.errors.loc["me(w)", "var_se"] == pytest.approx(0.08)
    assert "The stated var has an SE of 0.08" in summary_text(results)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("me(cbind(w, w2), se=0.1)", "has none"),
        ("me(b, sensitivity=0.9, specificity=0.9, se=0.1)", "has none"),
        ("me(w, sd=0.5, se=u)", "must be one number"),
        ("me(w, sd=0.5, se=-1)", "must be one number"),
        ("me(w, reliability=1, se=0.1)", "has no error"),
        ("me(w, reliability=z)", "above 0 and at most 1"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(mf.MEVSError, match=message):
        fit(f"y ~ {term}", simulated(100))
