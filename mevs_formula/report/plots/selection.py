"""Plots of the selection: the criteria and coefficients along the path, and how often each term is selected."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...selection.criteria import CRITERIA
from ...selection.table import PathTable
from ..record import Record
from .canvas import BLUE, GREY, MAX_LABELS, ORANGE, figure_and_axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Each criterion's colour, line and marker.
CRITERION_STYLES = [(BLUE, "-", "o"), (ORANGE, "--", "s"), (GREY, "-.", "^")]
#: Matplotlib's colours without its grey, which marks a dropped term.
SELECTED_COLOURS = ["C0", "C1", "C2", "C3", "C4", "C5", "C6", "C9", "C8"]
#: Each tick as a share of the largest lambda, and the digits that it is rounded to.
LAMBDA_TICKS = [(0, 1), (0.02, 1), (0.1, 1), (0.25, 2), (0.5, 2), (0.9, 2)]


def _signed_root(x: Array) -> Array:
    return np.sign(x) * np.sqrt(np.abs(x))


def _signed_square(x: Array) -> Array:
    return x * np.abs(x)


def _set_lambda_axis(ax: "Axes", lambdas: Array) -> None:
    """Drops crowd near 0, and a square-root axis spreads them while keeping 0 in view."""
    ax.set_xscale("function", functions=(_signed_root, _signed_square))
    top = lambdas.max() or 1.0
    ticks = [float(f"{top * share:.{digits}g}") for share, digits in LAMBDA_TICKS]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set(xlim=(0, top * 1.02), xlabel=r"$\lambda$ (square-root scale)")


def draw_criteria(fine: pd.DataFrame, scored: pd.DataFrame, ax: "Axes | None") -> "Figure":
    """Each criterion along the ``fine`` path, and its choice from the ``scored`` one. Both are ``path_frame``s."""
    figure, (ax,) = figure_and_axes(ax)
    names = [name for name in fine if name in CRITERIA]
    for name, (colour, line, marker) in zip(names, CRITERION_STYLES):
        scores = fine[name]
        low = scores.min()
        span = (scores.max() - low) or 1.0
        ax.plot(fine["lam"], (scores - low) / span, line, color=colour, label=name.upper())

        best = scored.loc[scored[name].idxmin()]
        lam = best["lam"]
        height = (best[name] - low) / span
        label = rf"{name.upper()} choice: $\lambda$ = {lam:.3g}, {best['n_selected']} terms"
        ax.plot(lam, height, marker, color=colour, ms=9, mfc="none", mew=2, label=label)
        ax.axvline(lam, color=colour, lw=0.7, ls=":")
    _set_lambda_axis(ax, fine["lam"].to_numpy())
    ax.set_ylabel("Criterion, scaled to [0, 1]")
    legend_above(ax)
    return figure


def _spread_out(positions: Array, gap: float) -> Array:
    """The nearest positions that are at least ``gap`` apart."""
    order = np.argsort(positions)
    spaced = positions[order]
    for _ in range(50 * len(spaced)):
        overlap = np.maximum(gap - np.diff(spaced), 0) / 2
        pushed_up = np.append(0, overlap)
        pushed_down = np.append(overlap, 0)
        spaced += (pushed_up - pushed_down) / 2
    return spaced[np.argsort(order)]


def _label_line(ax: "Axes", term: str, start: float, place: float, colour: str) -> None:
    """Write the term left of the axes at the height ``place``, and join it to the ``start`` of its line."""
    ax.annotate(
        literal(term),
        (0, start),
        (-0.04, place),
        textcoords=("axes fraction", "data"),
        ha="right",
        va="center",
        color=colour,
        fontsize=9,
        arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.5, "relpos": (1, 0.5), "shrinkB": 0},
        annotation_clip=False,
    )
    ax.update_datalim([(0, place)])


def draw_path(record: Record, table: PathTable, ax: "Axes | None") -> "Figure":
    """Each penalised term's size against lambda. The selected terms are labelled first, and then the largest."""
    assert record.selection
    terms = record.selection.terms
    lambdas = table["lam"]
    sizes = table["sizes"]
    starts = sizes[0]
    selected = record.kept[[record.terms.index(term) for term in terms]]
    labelled = np.lexsort((-np.abs(starts), ~selected))[:MAX_LABELS]

    height = max(4.2, 0.27 * len(labelled))
    figure, (ax,) = figure_and_axes(ax, size=(8.0, height))
    _set_lambda_axis(ax, lambdas)
    span = np.nanmax(sizes, initial=0) - np.nanmin(sizes, initial=0)
    gap = (span or 1.0) / (MAX_LABELS + 1)
    places = dict(zip(labelled, _spread_out(starts[labelled], gap)))
    colours = cycle(SELECTED_COLOURS)
    for k, term in enumerate(terms):
        if selected[k]:
            colour = next(colours)
            ax.plot(lambdas, sizes[:, k], color=colour, lw=1.8, zorder=3)
        else:
            colour = GREY
            ax.plot(lambdas, sizes[:, k], color=colour, lw=0.8, zorder=2)
        if k in places:
            _label_line(ax, term, starts[k], places[k], colour)

    ax.axhline(0, color="black", lw=0.8, zorder=4)
    ax.axvline(record.lam, color="black", lw=0.8, ls=":")
    ax.annotate("chosen", (record.lam, 1), xycoords=("data", "axes fraction"), ha="center", va="bottom", fontsize=9)
    ax.yaxis.tick_right()
    ax.yaxis.set_label_position("right")
    ax.spines["right"].set_visible(True)
    is_standardised = record.selection.scale == "information"
    ax.set_ylabel("Standardised coefficient" if is_standardised else "Coefficient")
    ax.autoscale_view(scalex=False)
    return figure


def draw_frequencies(shares: pd.Series, resamples: int, ax: "Axes | None") -> "Figure":
    """A bar for each of the terms that most resamples select."""
    shares = shares.sort_values(kind="stable").iloc[-MAX_LABELS:]
    height = 1.2 + 0.32 * len(shares)
    figure, (ax,) = figure_and_axes(ax, size=(7.0, height))
    terms = [literal(term) for term in shares.index]
    bars = ax.barh(terms, shares, color=BLUE, height=0.6)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=3, fontsize=9)
    ax.set(
        xlim=(0, 1.1),
        xticks=np.linspace(0, 1, 5),
        xlabel=f"Share of {resamples} resamples that select the term",
    )
    return figure
