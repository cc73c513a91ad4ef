"""The summaries."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.iolib import summary2

from ..exceptions import MEVSError, abridged
from ..report.prediction import critical_value
from ..report.render import Report
from ..report.summary import as_summary2, summarise
from .selection_cost import SelectionCostResults


class DisplayResults(SelectionCostResults):
    """Results that print."""

    def summary(self, alpha: float = 0.05, *, yname: Any = None, xname: Any = None, title: Any = None) -> Report:
        """The errors, the selected coefficients beside the naive ones, the smooths, the path and any warnings.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.
        yname : str, optional
            A name to show for the response.
        xname : list of str, optional
            A name to show for each entry of ``params``.
        title : str, optional
            The heading.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        critical_value(alpha)
        self._complete_record()
        record, naive = self._record, self._naive() if self._record.is_corrected else np.zeros(0)
        if xname is not None:
            if np.shape(xname) != self.params.shape:
                raise MEVSError(f"xname= must hold a name for each of the {len(self.params)} entries of params.")
            record = replace(record, names=np.array([str(name) for name in xname])[record.pool.positions].tolist())
        return summarise(record, naive, alpha, yname, title)

    def summary2(
        self, yname: Any = None, xname: Any = None, title: Any = None, alpha: float = 0.05, float_format: str = "%.4f"
    ) -> Any:
        """The summary in statsmodels' other format.

        Parameters
        ----------
        yname : str, optional
            A name to show for the response.
        xname : list of str, optional
            A name to show for each entry of ``params``.
        title : str, optional
            The heading.
        alpha : float, default 0.05
            One less the intervals' level.
        float_format : str, default "%.4f"
            For the coefficients.

        Returns
        -------
        summary2.Summary
            Its ``tables[1]`` is a frame of the selected coefficients.
        """
        report = self.summary(alpha, yname=yname, xname=xname, title=title)
        tidy = self.tidy(alpha=alpha)
        columns = [tidy[name].to_numpy() for name in ("estimate", "std.error", "statistic", "p.value")]
        table = summary2.summary_params(
            (self, *columns, tidy[["conf.low", "conf.high"]].to_numpy()),
            xname=list(tidy["term"] if xname is None else xname),
            alpha=alpha,
            use_t=False,
        )
        return as_summary2(report, table[self._record.widened(self._record.kept)], float_format)

    def __repr__(self) -> str:
        record = self._record
        model = abridged(record.about.formula, 60) if record.about else "estimating equations"
        terms = f"{len(self.selected)} of {len(self.selected) + len(self.dropped)} terms"
        return f"<MEVSResults {model}\n  method={self.method!r}, nobs={self.nobs}, lam={self.lam:.4g}, {terms}>"
