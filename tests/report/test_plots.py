"""The plots draw the results' own numbers."""

import sys
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.support import HEADLINE

RESULTS = mf.mevs(HEADLINE, mf.datasets.heart(), "binomial").fit()
PLOTS = ["plot_criteria", "plot_path", "plot_smooth", "plot_coefs"]


def lines(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("with_data", [True, False])
def test_takes_axes_and_returns_the_figure(name, with_data):
    results = RESULTS.select("gcv")
    if not with_data:
        results.remove_data()
    figure, ax = plt.subplots()
    assert getattr(results, name)(ax=ax) is figure and ax.has_data()


def test_criteria_are_lowest_at_the_marked_choice():
    drawn = lines(RESULTS.plot_criteria())
    lam, height = drawn["BIC"].get_data()
    assert np.asarray(lam)[np.argmin(height)] == RESULTS.lam
    assert next(line for label, line in drawn.items() if "BIC choice" in label).get_xdata() == [RESULTS.lam]


def test_path_labels_every_term_without_overlap():
    figure = RESULTS.plot_path()
    figure.canvas.draw()
    labels = [text for text in figure.axes[0].texts if text.get_text() != "chosen"]
    assert {text.get_text() for text in labels} == set(RESULTS.params.index[1:])
    assert not any(a.overlaps(b) for a, b in combinations([Text.get_window_extent(text) for text in labels], 2))


def test_smooth_and_coefficients():
    assert_allclose(RESULTS.plot_smooth().axes[0].lines[0].get_ydata(), RESULTS.smooth()["fit"])
    expected = (RESULTS.naive_params / RESULTS.bse).dropna().iloc[1:]
    assert_allclose(lines(RESULTS.plot_coefs())["naive"].get_xdata(), expected)


def test_sensitivity_and_bootstrap():
    outcome, draws = RESULTS.sensitivity("sbp", var=[0, 0.01]), RESULTS.bootstrap(4, seed=0)
    assert_allclose(outcome.plot("me(sbp)").axes[0].lines[0].get_ydata(), outcome.params["me(sbp)"])
    assert len(outcome.plot().axes) == 4
    assert [bar.get_width() for bar in draws.plot().axes[0].patches] == sorted(draws.frequencies)


@pytest.mark.parametrize("name", PLOTS)
def test_without_matplotlib(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(mf.MEVSError, match="pip install matplotlib"):
        getattr(RESULTS, name)()
