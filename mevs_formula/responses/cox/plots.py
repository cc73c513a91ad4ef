"""The plot of survival curves."""

from typing import TYPE_CHECKING

import pandas as pd

from ...formula.levels import level_name
from ...report.plots.canvas import MAX_LABELS, figure_and_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A label stays short enough for a legend: it names at most this many columns, and this much of each value.
MOST_COLUMNS = 3
MOST_OF_VALUE = 12


def draw_survival(curves: pd.DataFrame, rows: pd.DataFrame, ax: "Axes | None") -> "Figure":
    """A step for each column of ``curves``, which has one for each of the ``rows`` of new data."""
    labels = _curve_labels(rows)
    figure, (ax,) = figure_and_axes(ax)
    for number, label in enumerate(labels):
        ax.step(curves.index, curves.iloc[:, number], where="post", label=literal(label))
    ax.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.02), xlim=(0, None))
    if len(labels) <= MAX_LABELS:
        ax.legend(frameon=False)
    return figure


def _curve_labels(frame: pd.DataFrame) -> list[str]:
    """The rows' index; or, if that only numbers them, their values in the few columns that differ."""
    varying = [name for name, column in frame.items() if column.astype(str).nunique() > 1]
    if not isinstance(frame.index, pd.RangeIndex) or not 0 < len(varying) <= MOST_COLUMNS:
        return [str(label) for label in frame.index]
    labels = []
    for row in frame[varying].to_numpy(object):
        parts = [f"{name} = {level_name(value)[:MOST_OF_VALUE]}" for name, value in zip(varying, row)]
        labels.append(", ".join(parts))
    return labels
