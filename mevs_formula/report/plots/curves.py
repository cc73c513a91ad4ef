"""Plots of fitted curves with their bands."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import Array
from .canvas import BLUE, GREY, ORANGE, Panels, cycle_colour, figure_and_axes, literal, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: More marks than this would run together.
MOST_IN_RUG = 1000
#: The rugs of a panel's curves are set at this many heights, which then repeat.
RUG_HEIGHTS = 4
#: The colour and line of the fitted effect, and of the naive one.
EFFECT_STYLES = [(BLUE, "-"), (ORANGE, "--")]


class SmoothCurve(NamedTuple):
    """One curve of a panel."""

    #: Of the ``by=`` factor, if there is one.
    level: str | None
    #: ``z, fit, lower, upper``.
    frame: pd.DataFrame
    #: The data's values of z.
    rug: Array


def draw_smooths(panels: dict[tuple[str, str], list[SmoothCurve]], ax: "Panels | None") -> "Figure":
    """A panel for each smooth term. The keys are the variable and the term's label."""
    figure, axes = figure_and_axes(ax, len(panels))
    for panel, (variable, label) in zip(axes, panels):
        curves = panels[variable, label]
        for number, curve in enumerate(curves):
            _draw_smooth(panel, curve, number)
        panel.axhline(0, color=GREY, lw=0.5)
        panel.margins(y=0.08 + 0.03 * min(len(curves), RUG_HEIGHTS))
        panel.set(xlabel=literal(variable), ylabel=literal(label))
        if len(curves) > 1:
            panel.legend(frameon=False)
    return figure


def _draw_smooth(ax: "Axes", curve: SmoothCurve, number: int) -> None:
    colour = BLUE
    label = None
    if curve.level is not None:
        colour = cycle_colour(number)
        label = literal(curve.level)
    frame = curve.frame
    ax.fill_between(frame["z"], frame["lower"], frame["upper"], color=colour, alpha=0.18, lw=0)
    ax.plot(frame["z"], frame["fit"], color=colour, label=label)

    rug = thinned(np.sort(curve.rug), MOST_IN_RUG)
    height = 0.015 + 0.025 * (number % RUG_HEIGHTS)
    heights = np.full(len(rug), height)
    ax.plot(rug, heights, "|", color=colour, ms=5, alpha=0.25, transform=ax.get_xaxis_transform())


def draw_effect(curves: dict[str, pd.DataFrame], label: str, response: str, ax: "Axes | None") -> "Figure":
    """One or two named ``effect_curve``s of the variable with that ``label``."""
    figure, (ax,) = figure_and_axes(ax)
    for (name, curve), (colour, line) in zip(curves.items(), EFFECT_STYLES):
        x = curve["x"]
        ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=0.16, lw=0)
        ax.plot(x, curve["fit"], line, color=colour, label=f"{name} (95% band)")
    ax.set(xlabel=f"True value of {literal(label)}", ylabel=literal(response))
    ax.legend(frameon=False)
    return figure
