"""Error bars on both axes, with few points or through the origin."""

import numpy as np
from numpy.testing import assert_allclose

from tests.support import fit, reference


def york_se(x, slope, sd_x, sd_y):
    """What the bars alone imply, with no scatter."""
    precisions = 1 / (sd_y**2 + slope**2 * sd_x**2)
    return np.sum(precisions * (x - np.average(x, weights=precisions)) ** 2) ** -0.5


def test_a_real_isochron_is_no_surer_than_its_bars():
    data = reference("isochron.csv")
    formula = "me(Nd143Nd144, sd=errNd143Nd144) ~ me(Sm147Nd144, sd=errSm147Nd144)"
    results = fit(formula, data)
    implied = york_se(data["Sm147Nd144"], results.params.iloc[1], data["errSm147Nd144"], data["errNd143Nd144"])
    assert_allclose(implied, 0.00057, atol=1e-5)
    assert implied <= results.bse.iloc[1] < 1.5 * implied


def test_a_line_through_the_origin_needs_no_spread_in_the_true_values():
    estimates, naive = [], []
    for seed in range(60):
        random = np.random.default_rng(seed)
        x = random.normal(0.03, 0.003, 100)
        data = {"bx": x + random.normal(0, 0.01, 100), "by": 0.5 * x + random.normal(0, 0.002, 100)}
        results = fit("me(by, sd=.002) ~ 0 + me(bx, sd=.01)", data)
        estimates.append(results.params.item())
        naive.append(results.naive_params.item())
    se = np.std(estimates) / np.sqrt(60)
    assert abs(np.mean(estimates) - 0.5) < 3.5 * se < abs(np.mean(naive) - 0.5)
