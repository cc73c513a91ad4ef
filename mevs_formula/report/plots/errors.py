"""The plot of one error: the readings beside the true values, and checks of what was declared."""

from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array
from ...measurement.continuous import ContinuousError
from .canvas import BLUE, GREY, Panels, figure_and_axes, literal, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: More bins or points than these would show nothing more.
MOST_BINS = 50
MOST_POINTS = 2000


def draw_error(error: ContinuousError, grid: Array, density: Array, ax: "Panels | None") -> "Figure":
    """The true value's ``density`` on a ``grid``, over the readings; and two checks if some errors were seen."""
    if error.evidence is None:
        figure, (ax,) = figure_and_axes(ax)
        _draw_distributions(ax, error, grid, density)
        return figure
    figure, (first, second, third) = figure_and_axes(ax, 3)
    levels, gaps = error.evidence
    _draw_distributions(first, error, grid, density)
    _draw_spread(second, error, levels, gaps)
    _draw_quantiles(third, error, gaps)
    return figure


def _draw_distributions(ax: "Axes", error: ContinuousError, grid: Array, density: Array) -> None:
    label = "observed"
    likelihood = error.likelihood
    if likelihood is not None and likelihood.sides.any():
        label = "observed, with limits"
    if error.reading is not None:
        # A systematic reading may be on another scale, so what is shown is the true value that it predicts.
        label = "observed, bias removed"
    bins = min(int(np.sqrt(len(error.observed))), MOST_BINS)
    ax.hist(error.observed, bins, density=True, color="#CCCCCC", label=label)
    ax.plot(grid, density, color=BLUE, label="true value, fitted")
    _, top = ax.get_ylim()
    ax.set(xlabel=literal(error.label), ylabel="Density", ylim=(0, 1.25 * top))
    ax.legend(frameon=False, fontsize=9)


def _is_paired(error: ContinuousError) -> bool:
    """Whether what was seen of the error is the difference between two readings."""
    return error.source.startswith("replicates")


def _level_label(error: ContinuousError) -> str:
    if error.reading is not None and not error.widens_readings:
        return "Predicted true value"
    if _is_paired(error):
        return "Mean of two readings"
    if error.widens_readings:
        return "True value"
    return "Reading"


def _draw_spread(ax: "Axes", error: ContinuousError, levels: Array, gaps: Array) -> None:
    sd = np.sqrt(error.variance)
    ax.plot(thinned(levels, MOST_POINTS), thinned(gaps, MOST_POINTS), ".", color=GREY, ms=3, alpha=0.6)
    ax.axhline(0, color=BLUE, ls="-", lw=1)
    ax.axhline(-2 * sd, color=BLUE, ls=":", lw=1)
    ax.axhline(2 * sd, color=BLUE, ls=":", lw=1)
    gap_label = r"Their difference / $\sqrt{2}$" if _is_paired(error) else "Error"
    level_label = _level_label(error)
    if error.is_logged:
        level_label += ", of the logs"
    ax.set(xlabel=level_label, ylabel=gap_label, title="Level, within 2 SDs?")


def _draw_quantiles(ax: "Axes", error: ContinuousError, gaps: Array) -> None:
    probabilities = (np.arange(len(gaps)) + 0.5) / len(gaps)
    expected = np.sqrt(error.variance) * error.law.quantiles(probabilities, _is_paired(error))
    observed = np.sort(gaps)
    ax.plot(thinned(expected, MOST_POINTS), thinned(observed, MOST_POINTS), ".", color=GREY, ms=3)
    ax.axline((0, 0), slope=1, color=BLUE, lw=1)
    ax.set(xlabel=f"Quantiles under {error.law.name} error", ylabel="Observed quantiles", title="On the line?")
