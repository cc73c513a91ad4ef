"""Average predictions and effect plots are over the true values of all the rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.support import fit, simulated

DATA = simulated(8000, sd=0.7)
DATA["square"] = DATA["x"] ** 2 + DATA["noise"]
DATA["weight"] = np.exp(DATA["z"] / 2)
SMALL = DATA[:500]


def average(results, **options):
    return results.get_prediction(average=True, **options).predicted_mean.item()


def plotted(results, name="w"):
    """The corrected curve's x and y."""
    return results.plot_effect(name).axes[0].lines[0].get_data()


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("square ~ me(w, sd=.7) + I(w^2)", "gaussian", {}),
        ("square ~ me(cbind(w, w2)) + I(w^2)", "gaussian", {"weights": "weight"}),
        ("y ~ z", "gaussian", {"weights": "weight"}),
        ("count ~ me(w, sd=.7)", "poisson", {"offset": DATA["z"] / 4}),
    ],
)
def test_the_average_prediction_is_the_mean_response(formula, family, options):
    expected = np.average(DATA[formula.split()[0]], weights=DATA["weight"] if "weights" in options else None)
    assert average(fit(formula, DATA, family, **options)) == pytest.approx(expected, rel=1e-3)


def test_the_average_of_a_quadratic_takes_the_error_variance_from_the_square():
    results, shares = fit("square ~ me(w, sd=.7) + I(w^2)", DATA), DATA["u"]
    moments = np.average([DATA["w"] ** 0, DATA["w"], DATA["w"] ** 2 - 0.49], axis=1, weights=shares)
    prediction = results.get_prediction(average=True, agg_weights=shares)
    assert prediction.predicted_mean.item() == pytest.approx(moments @ results.params)
    assert prediction.se_mean.item() == pytest.approx(np.sqrt(moments @ results.cov_params() @ moments))


@pytest.mark.parametrize("shares", [np.zeros(500), np.full(500, np.nan), ["a"] * 500])
def test_weights_that_give_no_average_are_refused(shares):
    with pytest.raises(mf.MEVSError, match="agg_weights= must hold a finite number"):
        average(fit("y ~ z", SMALL), agg_weights=shares)


def test_an_effect_is_averaged_over_the_true_levels_of_a_factor():
    exposed, chance = DATA["u"] < 0.3, np.random.default_rng(1).uniform(size=len(DATA))
    data = DATA.assign(h=1 * (chance < np.where(exposed, 0.9, 0.4)), y=DATA["x"] * (0.5 + exposed) + DATA["noise"] / 2)
    results = fit("y ~ me(w, sd=.7)*me(h, sensitivity=.9, specificity=.6)", data)
    slope = np.polyfit(*plotted(results), 1)[0]
    prevalence = (data["h"].mean() - 0.4) / 0.5
    assert slope == pytest.approx(results.params["me(w)"] + prevalence * results.params["me(w):me(h)"])
    assert slope == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("right", ["me(w, sd=.7)*z", "me(w, sd=.7) + I(w^2) + z + g"])
def test_an_effect_is_averaged_over_every_row_with_its_weight(right):
    results = fit(f"y ~ {right}", DATA, weights="weight", offset="u")
    x, curve = plotted(results)
    expected = [np.average(results.predict(DATA.assign(w=at)), weights=DATA["weight"]) for at in x[::26]]
    assert_allclose(curve[::26], expected)


def test_rows_at_the_edge_of_a_log_are_averaged_as_observed_with_a_warning():
    data = SMALL.assign(dose=0.15 + 2 * SMALL["u"])
    results = fit("y ~ me(w, sd=.7) + log(me(dose, sd=.1))", data, method="calibration")
    with pytest.warns(mf.MEVSWarning, match="enter the average at their observed values"):
        assert np.polyfit(*plotted(results), 1)[0] == pytest.approx(results.params["me(w)"])
    with pytest.warns(mf.MEVSWarning, match="enter the average at their observed values"):
        assert average(results) == pytest.approx(data["y"].mean(), abs=0.01)
