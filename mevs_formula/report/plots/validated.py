"""The plot of an error of which nothing is assumed: what the validated rows show of it."""

from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array
from ...measurement.validated_rows import KnownInRows, Pairs
from .canvas import BLUE, GREY, ORANGE, Panels, figure_and_axes, legend_above, literal, thinned
from .errors import MOST_POINTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Two bars fill most of the space between two levels.
BAR_WIDTH = 0.4


def draw_validated(error: KnownInRows, weights: Array, guide: Array, guide_name: str, ax: "Panels | None") -> "Figure":
    """The errors against a ``guide`` (n,) on which they may depend. ``weights`` (n,) are the rows' own."""
    assert error.chances is not None
    pairs = error.pairs
    for_all = error.chances.standing_for_all(weights)
    is_high = guide > np.average(guide, weights=weights)
    halves = {f"lower {guide_name}": for_all * ~is_high, f"higher {guide_name}": for_all * is_high}
    if pairs.levels:
        figure, (only,) = figure_and_axes(ax)
        _draw_rates(only, pairs, halves)
        only.set(xlabel=literal(f"True level of {error.label}"), ylabel="Share read wrongly")
        return figure
    figure, (first, second) = figure_and_axes(ax, 2)
    _draw_readings(first, pairs, halves)
    first.set(xlabel=literal(f"True value of {error.label}"), ylabel="Reading")
    _draw_errors(second, pairs, for_all, guide)
    second.set(xlabel=literal(guide_name), ylabel="Reading less true value", title="Level?")
    return figure


def _draw_rates(ax: "Axes", pairs: Pairs, halves: dict[str, Array]) -> None:
    positions = np.arange(len(pairs.levels))
    for (name, weights), side, colour in zip(halves.items(), (-1, 1), (BLUE, ORANGE)):
        matrix = pairs.matrix(weights)
        wrong = matrix.sum(axis=0) - np.diag(matrix)
        ax.bar(positions + side * BAR_WIDTH / 2, wrong, BAR_WIDTH, color=colour, label=literal(name))
    ax.set_xticks(positions, [literal(level) for level in pairs.levels])
    legend_above(ax)


def _draw_readings(ax: "Axes", pairs: Pairs, halves: dict[str, Array]) -> None:
    for (name, weights), colour in zip(halves.items(), (BLUE, ORANGE)):
        rows = thinned(np.flatnonzero(weights), MOST_POINTS)
        ax.plot(pairs.truth[rows], pairs.readings[rows], ".", color=colour, ms=3, alpha=0.6, label=literal(name))
    legend_above(ax)


def _draw_errors(ax: "Axes", pairs: Pairs, weights: Array, guide: Array) -> None:
    """The errors, with their weighted line."""
    rows = np.flatnonzero(weights)
    errors = (pairs.readings - pairs.truth)[rows]
    guide = guide[rows]
    ax.plot(thinned(guide, MOST_POINTS), thinned(errors, MOST_POINTS), ".", color=GREY, ms=3, alpha=0.6)
    if np.ptp(guide):
        line = np.polynomial.Polynomial.fit(guide, errors, 1, w=np.sqrt(weights[rows]))
        ax.plot(*line.linspace(2), color=BLUE)
