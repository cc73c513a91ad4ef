"""Plots. Matplotlib is imported only here, and only when one is drawn."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..measurement.continuous import ContinuousError
from ..selection.criteria import CRITERIA
from ..selection.table import PathTable
from ..selection.terms import INTERCEPTS
from .prediction import critical_value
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
    ticks = [float(f"{top * share:.{1 + (share > 0.2)}g}") for share in (0, 0.02, 0.1, 0.25, 0.5, 0.9)]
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


def path(record: Record, table: PathTable, ax: Any) -> Any:
    assert record.selection
    shown, heights = record.selection.terms, table["sizes"]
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
    ax.set_ylabel("Standardised coefficient" if record.selection.scale == "information" else "Coefficient")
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


def sensitivity(table: pd.DataFrame, terms: list[str], variable: str, ax: Any) -> Any:
    figure, axes = _axes(ax, len(terms))
    size, second = table.columns[:2]
    words = {"var": "error variance", "sd": "error SD"}.get(size, size)
    for ax, term in zip(axes, terms):
        own = table[table["term"] == term].sort_values(size)
        # With two rates, each value of the second has a line, set a little apart from the others.
        lines = [(None, own)] if second == "term" else list(own.groupby(second))
        for number, (value, rows) in enumerate(lines):
            colour, x = BLUE if value is None else f"C{number % 10}", rows[size]
            x = x + (number - (len(lines) - 1) / 2) * np.ptp(x.to_numpy()) / 50
            kept, dropped = rows["selected"], ~rows["selected"] & rows["estimate"].notna()
            ax.plot(x, rows["estimate"], color=colour, lw=1, label=None if value is None else f"{second} {value:g}")
            ax.plot(x[kept], rows["estimate"][kept], "o", color=colour, ms=4)
            ax.vlines(x[kept], rows["lower"][kept], rows["upper"][kept], color=colour)
            if dropped.any():
                ax.plot(x[dropped], rows["estimate"][dropped], "x", color=ORANGE, label=None if number else "dropped")
        ax.axhline(0, color=GREY, lw=0.5)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False, fontsize=9)
        ax.set(xlabel=f"Assumed {words} of {_literal(variable)}", ylabel=_literal(term))
        ax.locator_params(axis="x", nbins=5)
    return figure


def frequencies(shares: pd.Series, resamples: int, ax: Any) -> Any:
    shares = shares.sort_values(kind="stable").iloc[-MAX_LABELS:]
    figure, (ax,) = _axes(ax, size=(7.0, 1.2 + 0.32 * len(shares)))
    bars = ax.barh([_literal(term) for term in shares.index], shares, color=BLUE, height=0.6)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=3, fontsize=9)
    ax.set(
        xlim=(0, 1.1),
        xticks=np.linspace(0, 1, 5),
        xlabel=f"Share of {resamples} resamples that select the term",
    )
    return figure


def coefficients(record: Record, tidy: pd.DataFrame, ax: Any) -> Any:
    """Coefficients differ in units, so each row has a scale of its own, and its values are printed beside it."""
    shown = record.kept & ~np.isin(record.names, INTERCEPTS)
    shown = shown if shown.any() else record.kept
    name = "corrected" if record.is_corrected else "estimate"
    if record.shrunk.any():
        name += ", refitted" if record.intervals_of_refit else ", penalised"
    series = [(name, BLUE, "o", tidy[["estimate", "conf.low", "conf.high"]].to_numpy()[shown].T)]
    if record.is_corrected and record.naive is not None:
        margin = critical_value(0.05) * (np.nan if record.naive_se is None else record.naive_se)
        series.append(
            ("naive", ORANGE, "D", np.array([record.naive, record.naive - margin, record.naive + margin])[:, shown])
        )
    y = np.arange(shown.sum())
    figure, (ax,) = _axes(ax, size=(8.0, 1.6 + 0.5 * len(y)))
    unit = np.nanmax(np.abs(np.vstack([values for *_, values in series])), axis=0)
    for shift, (label, colour, marker, values) in zip([-0.13 * (len(series) - 1), 0.13], series):
        ax.plot(values[0] / unit, y + shift, marker, color=colour, label=label)
        ax.hlines(y + shift, *(values[1:] / unit), color=colour)
    ax.axvline(0, color=GREY, lw=0.7)
    ax.set_yticks(y, [_literal(term) for term in tidy["term"][shown]])
    ax.set(ylim=(len(y) - 0.4, -0.6), xticks=[0], xlabel="Estimates with 95% intervals; each row on its own scale")
    printed = ax.secondary_yaxis("right")
    printed.set_yticks(y, ["\n".join(f"{values[0, row]:.3g}" for *_, values in series) for row in y], fontsize=9)
    printed.tick_params(length=0)
    printed.spines["right"].set_visible(False)
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1.0))
    return figure


def effect(curves: dict[str, pd.DataFrame], label: str, response: str, ax: Any) -> Any:
    figure, (ax,) = _axes(ax)
    for (name, curve), colour, style in zip(curves.items(), (BLUE, ORANGE), ("-", "--")):
        ax.fill_between(curve["x"], curve["lower"], curve["upper"], color=colour, alpha=0.16, lw=0)
        ax.plot(curve["x"], curve["fit"], style, color=colour, label=f"{name} (95% band)")
    ax.set(xlabel=f"True value of {_literal(label)}", ylabel=_literal(response))
    ax.legend(frameon=False)
    return figure


def error(own: ContinuousError, grid: Array, density: Array, ax: Any) -> Any:
    figure, (ax, *others) = _axes(ax, 1 if own.evidence is None else 3)
    # A systematic reading may be on another scale, so what is shown is the true value that it predicts.
    label = "observed" if own.reading is None else "observed, bias removed"
    ax.hist(own.observed, min(int(np.sqrt(len(own.observed))), 50), density=True, color="#CCCCCC", label=label)
    ax.plot(grid, density, color=BLUE, label="true value, fitted")
    ax.set(xlabel=_literal(own.label), ylabel="Density", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.legend(frameon=False, fontsize=9)
    if own.evidence is not None:
        (level, gap), sd, paired = own.evidence, np.sqrt(own.variance), own.source.startswith("replicates")
        thinned = slice(None, None, len(gap) // 2000 + 1)
        others[0].plot(level[thinned], gap[thinned], ".", color=GREY, ms=3, alpha=0.6)
        for height, style in ((0, "-"), (-2 * sd, ":"), (2 * sd, ":")):
            others[0].axhline(height, color=BLUE, ls=style, lw=1)
        against = "Mean of two readings" if paired else "True value" if own.widens_readings else "Reading"
        against = "Predicted true value" if own.reading is not None and not own.widens_readings else against
        others[0].set(
            xlabel=against, ylabel=r"Their difference / $\sqrt{2}$" if paired else "Error", title="Level, within 2 SDs?"
        )
        expected = sd * own.law.quantiles((np.arange(len(gap)) + 0.5) / len(gap), paired)
        others[1].plot(expected[thinned], np.sort(gap)[thinned], ".", color=GREY, ms=3)
        others[1].axline((0, 0), slope=1, color=BLUE, lw=1)
        others[1].set(xlabel=f"Quantiles under {own.law.name} error", ylabel="Observed quantiles", title="On the line?")
    return figure


def survival(curves: pd.DataFrame, labels: list[str], ax: Any) -> Any:
    figure, (ax,) = _axes(ax)
    for number, label in enumerate(labels):
        ax.step(curves.index, curves.iloc[:, number], where="post", label=_literal(label))
    ax.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.02), xlim=(0, None))
    if len(labels) <= MAX_LABELS:
        ax.legend(frameon=False)
    return figure
