"""Plots. Matplotlib is imported only here, and only when one is drawn."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..selection.criteria import CRITERIA
from ..selection.terms import INTERCEPTS
from .record import Record

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
MAX_LABELS = 20


class NoMatplotlibError(MEVSError, ImportError):
    """The error raised when a plot is asked for without matplotlib."""


def _axes(ax: Any, panels: int = 1, size: tuple[float, float] = (7.0, 4.2)) -> tuple[Any, list[Any]]:
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) != panels:
            raise MEVSError(f"This plot has {panels} panels. Name one term, or pass {panels} axes as ax=.")
        return given[0].figure, given
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise NoMatplotlibError(
            'Plots need matplotlib. Run "pip install matplotlib", or install this package with its [plot] extra.'
        ) from None
    columns = panels if panels < 4 else 2 if panels == 4 else 3
    rows = -(-panels // columns)
    size = size if panels == 1 else (3.6 * columns, 3.0 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[panels:]:
        spare.remove()
    return figure, list(grid.flat[:panels])


def _literal(label: str) -> str:
    return label.replace("$", r"\$")


def _lambda_axis(ax: Any, lambdas: Array) -> None:
    """Drops crowd near 0, and a square-root axis spreads them while keeping 0 in view."""
    ax.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x)))
    top = lambdas.max() or 1.0
    ticks = [tick for share in (0, 0.02, 0.1, 0.25, 0.5, 1) if (tick := float(f"{top * share:.1g}")) <= top]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set(xlim=(0, top * 1.02), xlabel=r"$\lambda$ (square-root scale)")


def criteria(fine: pd.DataFrame, scored: pd.DataFrame, ax: Any) -> Any:
    figure, (ax,) = _axes(ax)
    names = [name for name in fine if name in CRITERIA]
    for name, colour, style, marker in zip(names, (BLUE, ORANGE, GREY), ("-", "--", "-."), "os^"):
        low, span = fine[name].min(), fine[name].max() - fine[name].min() or 1.0
        best = scored.loc[scored[name].idxmin()]
        ax.plot(fine["lam"], (fine[name] - low) / span, style, color=colour, label=name.upper())
        label = rf"{name.upper()} choice: $\lambda$ = {best['lam']:.3g}, {best['n_selected']} terms"
        ax.plot(best["lam"], (best[name] - low) / span, marker, color=colour, ms=9, mfc="none", mew=2, label=label)
        ax.axvline(best["lam"], color=colour, lw=0.7, ls=":")
    _lambda_axis(ax, fine["lam"].to_numpy())
    ax.set_ylabel("Criterion, scaled to [0, 1]")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1.0))
    return figure


def _spread_out(positions: Array, gap: float) -> Array:
    """The nearest positions that are at least ``gap`` apart."""
    order = np.argsort(positions)
    spaced = positions[order].copy()
    for _ in range(50 * len(spaced)):
        overlap = np.maximum(gap - np.diff(spaced), 0) / 2
        spaced += (np.append(0, overlap) - np.append(overlap, 0)) / 2
    return spaced[np.argsort(order)]


def path(record: Record, table: dict[str, Array], ax: Any) -> Any:
    assert record.selection
    shown, heights = record.selection["terms"], table["sizes"]
    selected = record.kept[[record.terms.index(term) for term in shown]]
    labelled = np.lexsort((-np.abs(heights[0]), ~selected))[:MAX_LABELS]
    figure, (ax,) = _axes(ax, size=(8.0, max(4.2, 0.27 * len(labelled))))
    _lambda_axis(ax, table["lam"])
    span = np.nanmax(heights, initial=0) - np.nanmin(heights, initial=0) or 1.0
    places = dict(zip(labelled, _spread_out(heights[0, labelled], span / 21)))
    colours = iter(np.resize(["C0", "C1", "C2", "C3", "C4", "C5", "C6", "C9", "C8"], len(shown)))
    for k, (term, kept) in enumerate(zip(shown, selected)):
        colour = next(colours) if kept else GREY
        ax.plot(table["lam"], heights[:, k], color=colour, lw=1.8 if kept else 0.8, zorder=2 + kept)
        if k in places:
            ax.annotate(
                _literal(term),
                (0, heights[0, k]),
                (-0.04, places[k]),
                textcoords=("axes fraction", "data"),
                ha="right",
                va="center",
                color=colour,
                fontsize=9,
                arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.5, "relpos": (1, 0.5), "shrinkB": 0},
                annotation_clip=False,
            )
            ax.update_datalim([(0, places[k])])
    ax.axhline(0, color="black", lw=0.8, zorder=4)
    ax.axvline(record.lam, color="black", lw=0.8, ls=":")
    ax.annotate("chosen", (record.lam, 1), xycoords=("data", "axes fraction"), ha="center", va="bottom", fontsize=9)
    ax.yaxis.tick_right()
    ax.yaxis.set_label_position("right")
    ax.spines["right"].set_visible(True)
    ax.set_ylabel("Standardised coefficient" if record.selection["scale"] == "information" else "Coefficient")
    ax.autoscale_view(scalex=False)
    return figure


def smooths(panels: dict[tuple[str, str], list[tuple[str | None, pd.DataFrame, Array]]], ax: Any) -> Any:
    figure, axes = _axes(ax, len(panels))
    for ax, ((variable, label), curves) in zip(axes, panels.items()):
        for number, (level, curve, rug) in enumerate(curves):
            colour = BLUE if level is None else f"C{number % 10}"
            ax.fill_between(curve["z"], curve["lower"], curve["upper"], color=colour, alpha=0.18, lw=0)
            ax.plot(curve["z"], curve["fit"], color=colour, label=level and _literal(level))
            rug = np.sort(rug)[:: len(rug) // 1000 + 1]
            heights = np.full(len(rug), 0.015 + 0.025 * (number % 4))
            ax.plot(rug, heights, "|", color=colour, ms=5, alpha=0.25, transform=ax.get_xaxis_transform())
        ax.axhline(0, color=GREY, lw=0.5)
        ax.margins(y=0.08 + 0.03 * min(len(curves), 4))
        ax.set(xlabel=_literal(variable), ylabel=_literal(label))
        if len(curves) > 1:
            ax.legend(frameon=False)
    return figure


def coefficients(record: Record, tidy: pd.DataFrame, naive: pd.Series | None, ax: Any) -> Any:
    """Coefficients differ in units, so each is drawn in its own standard errors and printed beside the axis."""
    rows = tidy[tidy["selected"] & ~tidy["term"].isin(INTERCEPTS)]
    rows = rows if len(rows) else tidy[tidy["selected"]]
    figure, (ax,) = _axes(ax, size=(8.0, 1.5 + 0.42 * len(rows)))
    y, se = np.arange(len(rows)), rows["std.error"].to_numpy()
    shift = 0.0 if naive is None else 0.12
    name = "estimate" if naive is None else "corrected"
    name += ", penalised" * bool(record.shrunk.any())
    interval = "95% interval" + " of the refit" * record.intervals_of_refit
    ax.plot(rows["estimate"] / se, y - shift, "o", color=BLUE, label=f"{name} ({interval})")
    ax.hlines(y - shift, rows["conf.low"] / se, rows["conf.high"] / se, color=BLUE)
    values = [f"{estimate:.3g}" for estimate in rows["estimate"]]
    if naive is not None:
        ignored = naive[rows["term"]].to_numpy()
        ax.plot(ignored / se, y + shift, "D", color=ORANGE, mfc="none", label="naive")
        values = [f"{value}  (naive {other:.3g})" for value, other in zip(values, ignored)]
    ax.axvline(0, color=GREY, lw=0.7)
    ax.set_yticks(y, [_literal(term) for term in rows["term"]])
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Coefficient / its standard error")
    printed = ax.secondary_yaxis("right")
    printed.set_yticks(y, values)
    printed.tick_params(length=0)
    printed.spines["right"].set_visible(False)
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1.0))
    return figure


def sensitivity(table: pd.DataFrame, terms: list[str], variable: str, ax: Any) -> Any:
    figure, axes = _axes(ax, len(terms))
    size = table.columns[0]
    words = {"var": "error variance", "sd": "error SD"}.get(size, size)
    for ax, term in zip(axes, terms):
        rows = table[table["term"] == term].sort_values(size)
        kept, dropped = rows[rows["selected"]], rows[~rows["selected"] & rows["estimate"].notna()]
        ax.plot(rows[size], rows["estimate"], color=BLUE, lw=1)
        ax.plot(kept[size], kept["estimate"], "o", color=BLUE, ms=4)
        ax.vlines(kept[size], kept["lower"], kept["upper"], color=BLUE)
        ax.axhline(0, color=GREY, lw=0.5)
        if len(dropped):
            ax.plot(dropped[size], dropped["estimate"], "x", color=ORANGE, label="dropped")
            ax.legend(frameon=False)
        ax.set(xlabel=f"Assumed {words} of {_literal(variable)}", ylabel=_literal(term))
        ax.locator_params(axis="x", nbins=5)
    return figure


def frequencies(shares: pd.Series, resamples: int, ax: Any) -> Any:
    shares = shares.sort_values(kind="stable")
    figure, (ax,) = _axes(ax, size=(7.0, 1.2 + 0.32 * len(shares)))
    bars = ax.barh([_literal(term) for term in shares.index], shares, color=BLUE, height=0.6)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=3, fontsize=9)
    ax.set(
        xlim=(0, 1.1),
        xticks=np.linspace(0, 1, 5),
        xlabel=f"Share of {resamples} resamples that select the term",
    )
    return figure
