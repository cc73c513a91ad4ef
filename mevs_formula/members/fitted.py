"""What the results say of the rows that were fitted, and of the errors."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from .._arrays import Array
from .core import ResultsCore


class FittedResults(ResultsCore):
    """Fitted values, residuals and the errors' sizes."""

    def _by_row(self, values: Array | None) -> pd.Series | None:
        if values is None:
            return None
        sample = self._formula_model._sample
        assert sample is not None
        return pd.Series(values, sample.index, copy=True)

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The fitted mean, or the expected events, at the observed values; None once the data are removed."""
        return self._by_row(self._record.fitted)

    @property
    def resid_response(self) -> pd.Series | None:
        """The response less ``fittedvalues``, as a Series. Residuals include the effect of the error."""
        return self._by_row(self._record.residuals)

    mu = fittedvalues
    resid = resid_response

    def _residuals(self, kind: str) -> pd.Series:
        responses = [data.response for data in self._imputations(f"resid_{kind}")]
        fitted = self._record.fitted
        assert fitted is not None
        return self._by_row(np.mean([response.residuals(kind, fitted, self.dispersion) for response in responses], 0))

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals at the observed values, as a Series."""
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals at the observed values, as a Series."""
        return self._residuals("deviance")

    @property
    def resid_working(self) -> pd.Series:
        """Residuals on the link scale at the observed values, as a Series."""
        return self._residuals("working")

    @property
    def errors(self) -> pd.DataFrame:
        """A frame with a row for each ``me()`` in the terms on the path.

        ``var`` and ``sd`` are for one reading, ``reliability`` is that of the value used, ``var_se`` is given if the
        variance was estimated, and ``dist`` and ``source`` say what was declared.
        """
        columns = ["label", "var", "sd", "reliability", "var_se", "dist", "source"]
        frame = pd.DataFrame(map(asdict, self._record.errors), columns=columns)
        return frame.set_index("label").rename_axis(None)

    @property
    def mswd(self) -> float:
        """With ``scatter=0``, the mean squared weighted deviation, which is near 1 if that is right; otherwise NaN."""
        return self._record.mswd

    @property
    def mswd_pvalue(self) -> float:
        """Its p-value; NaN with weights, clusters, imputed data or error sizes that are not known exactly."""
        return self._record.mswd_pvalue

    @property
    def misclassification(self) -> pd.DataFrame:
        """A frame of each misclassified variable's rates: ``variable, observed, true, probability, se``.

        Rates that differ between rows are averaged, and ``se`` is given if the correction estimated them.
        """
        rows = []
        for rates in self._record.rates:
            levels = rates.levels
            for (observed, true), rate in np.ndenumerate(rates.matrix):
                rows.append((rates.label, levels[observed], levels[true], rate, rates.se[observed, true]))
        return pd.DataFrame(rows, columns=["variable", "observed", "true", "probability", "se"])
