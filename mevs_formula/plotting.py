"""The results' plots: what each needs of the fit. ``report/plots.py`` draws them."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ._arrays import Array
from .design.candidates import Candidates
from .design.data import ModelData
from .exceptions import MEVSError
from .formula.syntax import text_of
from .inference import InferenceResults
from .report import plots
from .report.effects import effect_curve, find_error, true_density
from .report.summary import path_frame
from .report.survival import curve_labels, rows_of_curves, survival_curves
from .selection.options import Options

PLOT_POINTS = 60


class PlottingResults(InferenceResults):
    """The plotting methods of ``MEVSResults``, which supplies what is declared here."""

    _options: Options
    _data: Callable[[str], ModelData]
    _every_term: Callable[[str], ModelData | Candidates]
    _naive_fit: Callable[[], tuple[Array, Array]]
    refit: Callable[..., Any]
    smooth: Callable[..., pd.DataFrame]

    def _fine_path(self) -> dict[str, Any]:
        """The path with points between its drops, if the data are at hand to solve them."""
        path = self._record.path
        if self._record.selection is None:
            raise MEVSError("Nothing was penalised, so there is no path to plot. Fit with a penalty.")
        if self._options.lam is None and self._options.solver == "auto":
            with contextlib.suppress(MEVSError):
                between = np.linspace(0, np.sqrt(1.05 * path["lam"][-1]), PLOT_POINTS) ** 2
                return self._selector.table(np.unique([*path["lam"], *between, *path["lam"] * 0.995]).tolist())
        return path

    def plot_criteria(self, ax: Any = None) -> Any:
        """Plot the criteria against lambda, each scaled to [0, 1], with their choices marked.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        return plots.criteria(path_frame(self._record, self._fine_path()), self.path, ax)

    def plot_path(self, ax: Any = None) -> Any:
        """Plot each penalised term against lambda, centred and scaled as the penalty sees it.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        return plots.path(self._record, self._fine_path(), ax)

    def plot_smooth(self, term: str | None = None, ax: Any = None) -> Any:
        """Plot a smooth with its 95% band and a rug of the data.

        Parameters
        ----------
        term : str, optional
            By default a panel for each.
        ax : Axes or array of Axes, optional
            One for each panel; by default a new figure.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        mean_function, data = self._mean_function, self._fitted_model._data
        every = term is None and mean_function.curves
        panels: dict[tuple[str, str], list[tuple[str | None, pd.DataFrame, Any]]] = {}
        for curve in mean_function.curves if every else mean_function.find_curves(term):
            rug = np.empty(0)
            if data:
                z, multiplier = curve.inputs(mean_function.spec, data.values, self.nobs)
                rug = z[multiplier != 0]
            key = (text_of(curve.term.variable), curve.term.label)
            panels.setdefault(key, []).append((curve.level, self.smooth(curve.label), rug))
        return plots.smooths(panels, ax)

    def plot_coefs(self, ax: Any = None) -> Any:
        """Plot the selected coefficients with 95% intervals, and the naive estimates with theirs.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        tidy = self.tidy().iloc[self._record.positions]
        return plots.coefficients(self._record, tidy, ax)

    def plot_effect(self, name: str | None = None, ax: Any = None) -> Any:
        """Plot the fitted effect of a true value with its 95% band, beside the naive one.

        The curve is the linear predictor through all the variable's terms, averaged over the others' true values.
        Where the penalty still shrinks, it is that of ``refit()``.

        Parameters
        ----------
        name : str, optional
            The ``me()`` variable; needed if there are several.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        data, record = self._data("plot_effect()"), (self.refit() if self._record.shrunk.any() else self)._record
        label, link = find_error(data, name, "plot_effect()").label, data.family.link_name
        fitted = effect_curve(data, label, record.coefs, record.cov, record.is_corrected)
        curves = {"corrected" if record.is_corrected else "fitted": fitted}
        if record.is_corrected:
            curves["naive"] = effect_curve(data, label, *self._naive_fit(), corrected=False)
        return plots.effect(
            curves,
            label,
            "Log relative hazard" if record.is_cox else data.response.name + f" ({link} scale)" * (link != "identity"),
            ax,
        )

    def plot_error(self, name: str | None = None, ax: Any = None) -> Any:
        """Plot a variable's observed distribution beside the fitted one of its true value.

        With replicates or validation data, two more panels show whether the error is as declared: it should be
        level and of even spread across the variable's range, and its quantiles should lie on the line.

        Parameters
        ----------
        name : str, optional
            The ``me()`` variable; needed if there are several.
        ax : Axes or array of Axes, optional
            One for each panel; by default a new figure.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        data = self._every_term("plot_error()")
        if isinstance(data, Candidates):
            data = data.alone(data.find(name, "plot_error()"))
        error = find_error(data, name, "plot_error()")
        return plots.error(error, *true_density(data, error), ax)

    def plot_survival(self, newdata: Any = None, ax: Any = None, *, offset: Any = None) -> Any:
        """Plot a Cox model's survival curve for each row of new data.

        Parameters
        ----------
        newdata : frame or dict
            As in ``survival``. The curves are labelled by its index, or else by the columns that differ.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        offset : str, array or float, optional
            As in ``predict``.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        curves = survival_curves(self._record, self._mean_function, newdata, None, offset)[0]
        return plots.survival(curves, curve_labels(rows_of_curves(newdata)), ax)
