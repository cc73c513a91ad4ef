"""Predictions, curves and marginal effects."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from ..exceptions import MEVSError, refuse_unknown
from ..report.margins import Margins, marginal_effects
from ..report.prediction import Prediction
from .core import ResultsCore


class PredictionResults(ResultsCore):
    """The fitted mean as a function of the true values."""

    @property
    def smooths(self) -> pd.DataFrame:
        """A frame with a row for each curve: ``basis, edf``, and ``bandwidth`` or the test ``chi2, df, pvalue``."""
        columns = ["label", "basis", "edf", "bandwidth", "chi2", "df", "pvalue"]
        return pd.DataFrame(map(asdict, self._record.smooths), columns=columns).set_index("label").rename_axis(None)

    def smooth(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """A fitted curve on the link scale, with pointwise bands.

        Parameters
        ----------
        term : str, optional
            Such as "s(z)"; needed if there are several. "s(z):g" gives every level's curve, and "s(z):g[a]" one.
        at : array, optional
            Where to evaluate it; by default 100 points across the data.
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            ``z, fit, se, lower, upper``, and ``level`` if there are several curves.
        """
        curves, record = self._mean_function.find_curves(term), self._record
        frames = [self._mean_function.smooth(curve, record.coefs, record.cov, at, alpha) for curve in curves]
        if len(frames) == 1:
            return frames[0]
        return pd.concat([frame.assign(level=curve.level) for curve, frame in zip(curves, frames)], ignore_index=True)

    def _rows(self, newdata: Any, exog: Any) -> Any:
        if newdata is not None and exog is not None:
            raise MEVSError("exog= is statsmodels' name for newdata=. Give one of them.")
        given = newdata if exog is None else exog
        return self._data("Prediction without new data") if given is None else given

    def predict(
        self,
        newdata: Any = None,
        which: str = "mean",
        *,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        exposure: Any = None,
        **unknown: Any,
    ) -> pd.Series:
        """The mean at given true values.

        Parameters
        ----------
        newdata : frame or dict, optional
            By default the rows that were fitted, at their observed values. Here the columns of a ``me()`` variable
            hold its true value, and columns that describe the error are not needed.
        which : {"mean", "linear"}
            The response's scale, or the link's. For times to an event: the hazard relative to a row of zeros,
            or its log.
        exog : frame or dict, optional
            statsmodels' name for ``newdata``.
        transform : bool, default True
            False takes the new data as a design matrix.
        offset, exposure : str, array or float, optional
            For the new rows. Needed if the model was given one as an array; a named column is read again.

        Returns
        -------
        Series
            One value a row; NaN for an incomplete one.

        Examples
        --------
        >>> results = mf.mevs("chd ~ me(sbp, var=0.0126) + age", mf.datasets.heart(), "binomial").fit()
        >>> results.predict({"sbp": [4.2, 4.6], "age": [50, 50]}).round(1).tolist()
        [0.1, 0.3]
        """
        options = {"transform": transform, "offset": offset, "exposure": exposure}
        refuse_unknown("predict()", unknown, ["newdata", "which", "exog", *options])
        return self._mean_function.predict(self._record.coefs, self._rows(newdata, exog), which, **options)

    def get_prediction(
        self,
        newdata: Any = None,
        which: str | None = "mean",
        *,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        exposure: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
        **unknown: Any,
    ) -> Prediction:
        """As ``predict``, with standard errors and intervals.

        Parameters
        ----------
        newdata : frame or dict, optional
            By default the rows that were fitted, at their observed values. Here the columns of a ``me()`` variable
            hold its true value, and columns that describe the error are not needed.
        which : {"mean", "linear"}
            The response's scale, or the link's.
        exog : frame or dict, optional
            statsmodels' name for ``newdata``.
        transform : bool, default True
            False takes the new data as a design matrix.
        offset, exposure : str, array or float, optional
            For the new rows. Needed if the model was given one as an array; a named column is read again.
        average : bool, default False
            Give the mean of the rows' predictions. With no new data it is over the true values, as in ``get_margeff``.
        agg_weights : array, optional
            Weights for that mean. With no new data they are by default the model's ``weights``.
        row_labels : array, optional
            An index for the outcome.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        options = {"transform": transform, "offset": offset, "exposure": exposure}
        refuse_unknown(
            "get_prediction()", unknown, ["newdata", "which", "exog", *options, "average", "agg_weights", "row_labels"]
        )
        rows, which = self._rows(newdata, exog), which or "mean"
        if average:
            outcome = self._mean_function.average(self._record, rows, which, agg_weights, **options)
        elif agg_weights is not None:
            raise MEVSError("agg_weights= has no meaning without average=True. Drop one or add the other.")
        else:
            outcome = self._mean_function.prediction(self._record, rows, which, **options)
        return outcome if row_labels is None else outcome._labelled(row_labels)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Any = None, dummy: bool = False, count: bool = False
    ) -> Margins:
        """Each variable's marginal effect on the mean, through all its terms, averaged over the true values.

        The error is undone in the average up to its sixth moment (fourth for two variables, second for more).

        Parameters
        ----------
        at : {"overall", "mean"}
            The average effect, or the effect at the means of the design's columns.
        method : {"dydx", "eydx", "dyex", "eyex"}
            The derivative, with an e for whichever side is in logs.
        atexog : dict, optional
            Numeric variables to hold at given values.
        dummy : bool, default False
            For factors and 0/1 columns, give the change from the baseline, not a derivative.
        count : False
            Refused if true.

        Returns
        -------
        Margins
            With ``margeff``, ``margeff_se``, ``conf_int()`` and ``summary_frame()``.
        """
        if self._record.about:
            self._record.about.response.require_mean("get_margeff()")
        if count:
            raise MEVSError("count=True is not supported. For the effect of one more, compare predictions.")
        return marginal_effects(self._data("get_margeff()"), self._record, at, method, atexog, dummy)
