"""What a Cox model adds to the results."""

from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from ...design.sample import RowArgument
from ...exceptions import warn_of
from ...members.core import ResultsCore
from .curves import rows_of_curves, survival_curves
from .plots import draw_survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SurvivalResults(ResultsCore):
    """The members that need a Cox model, and refuse any other."""

    def survival(
        self, newdata: object = None, times: ArrayLike | None = None, *, offset: RowArgument | None = None
    ) -> pd.DataFrame:
        """A Cox model's survival curves at given true values, from a baseline hazard that is corrected too.

        Parameters
        ----------
        newdata : frame or dict
            As in ``predict``, with the columns in ``strata()`` too. Each row keeps its values at all times. A model
            with no covariates or strata needs none.
        times : list of float, optional
            By default, 0 and every time at which a curve steps or ends. Periods and dates are put in the model's
            unit; a column of numbers in ``Surv()`` is then taken as days.
        offset : str, array or float, optional
            As in ``predict``.

        Returns
        -------
        DataFrame
            A row for each time, and a column for each row of ``newdata``.

        Examples
        --------
        >>> x, error, wait = np.random.default_rng(0).normal(size=(3, 500))
        >>> data = {"w": x + error / 2, "years": np.exp(wait - x)}
        >>> results = mf.mevs("Surv(pmin(years, 5), years < 5) ~ me(w, sd=0.5)", data).fit()
        >>> results.survival({"w": [-1, 0, 1]}, times=[1, 2]).shape
        (2, 3)
        """
        curves, cautions = survival_curves(self._record, self._mean_function, newdata, times, offset)
        warn_of(cautions)
        return curves

    def plot_survival(
        self, newdata: object = None, ax: "Axes | None" = None, *, offset: RowArgument | None = None
    ) -> "Figure":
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
        curves, _ = survival_curves(self._record, self._mean_function, newdata, None, offset)
        return draw_survival(curves, rows_of_curves(newdata), ax)
