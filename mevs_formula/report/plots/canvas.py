"""What all the plots share: their axes, colours and labels."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._arrays import Array
from ...exceptions import MEVSError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The ``ax=`` of a plot that may have several panels: one Axes for each.
Panels: TypeAlias = "Axes | Sequence[Axes] | Array"

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#777777"
#: More labels than this would not be legible.
MAX_LABELS = 20
#: A figure has at most this many panels side by side.
MOST_COLUMNS = 3
#: This many panels are set in a square, so that the last is not alone in its row.
SQUARE = 4


class NoMatplotlibError(MEVSError, ImportError):
    """The error raised when a plot is asked for without matplotlib."""


def figure_and_axes(
    ax: "Panels | None", panels: int = 1, size: tuple[float, float] = (7.0, 4.2)
) -> tuple["Figure", list["Axes"]]:
    """The figure and an Axes for each panel: the user's, or else new ones. ``size`` is that of a lone panel."""
    if ax is None:
        return _new_figure(panels, size)
    given = list(np.asarray(ax).ravel())
    if len(given) != panels:
        raise MEVSError(f"This plot has {panels} panels. Name one term, or pass {panels} axes as ax=.")
    return given[0].figure, given


def _new_figure(panels: int, size: tuple[float, float]) -> tuple["Figure", list["Axes"]]:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise NoMatplotlibError(
            'Plots need matplotlib. Run "pip install matplotlib", or install this package with its [plot] extra.'
        ) from None
    columns = min(panels, MOST_COLUMNS)
    if panels == SQUARE:
        columns = 2
    rows = math.ceil(panels / columns)
    if panels > 1:
        size = (3.6 * columns, 3.0 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[panels:]:
        spare.remove()
    return figure, list(grid.flat[:panels])


def literal(label: str) -> str:
    """A label that matplotlib will not read as mathematics."""
    return label.replace("$", r"\$")


def cycle_colour(number: int) -> str:
    """One of matplotlib's ten colours, which then repeat."""
    return f"C{number % 10}"


def thinned(values: Array, most: int) -> Array:
    """Evenly spaced entries of ``values`` (n,): no more than ``most`` of them."""
    step = len(values) // most + 1
    return values[::step]


def legend_above(ax: "Axes") -> None:
    """A legend where it hides nothing."""
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1.0))
