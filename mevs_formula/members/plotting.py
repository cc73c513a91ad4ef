"""The results' plots: what each needs of the fit. ``report/plots.py`` draws them."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import MEVSError
from ..formula.syntax import text_of
from ..report import plots
from ..report.effects import effect_curve, find_error, true_density
from ..report.summary import path_frame
from ..selection.table import PathTable
from .inference import InferenceResults
from .prediction import PredictionResults

PLOT_POINTS = 60


class PlottingResults(InferenceResults, PredictionResults):
    """Results that can be drawn."""

    def _fine_path(self) -> PathTable:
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
        mean_function, analysis = self._mean_function, self._fitted_model._analysis
        every = term is None and mean_function.curves
        panels: dict[tuple[str, str], list[tuple[str | None, pd.DataFrame, Any]]] = {}
        for curve in mean_function.curves if every else mean_function.find_curves(term):
            rug = np.empty(0)
            if analysis:
                z, multiplier = curve.inputs(mean_function.spec, analysis.data.values, self.nobs)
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
        tidy = self.tidy().iloc[self._record.pool.positions]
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
        label = find_error(data, name, "plot_effect()").label
        fitted = effect_curve(data, label, record.coefs, record.cov, record.is_corrected)
        curves = {"corrected" if record.is_corrected else "fitted": fitted}
        if record.is_corrected:
            curves["naive"] = effect_curve(data, label, *self._naive_fit(), corrected=False)
        assert record.about
        return plots.effect(curves, label, record.about.response.predictor_label, ax)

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
        data = self._whole_analysis("plot_error()").data_with(name, "plot_error()")
        error = find_error(data, name, "plot_error()")
        return plots.error(error, *true_density(data, error), ax)
