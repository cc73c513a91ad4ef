"""The summaries."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from statsmodels.iolib import summary2

from ..exceptions import MEVSError, abridged
from ..report.intervals import check_alpha
from ..report.render import Report
from ..report.summary.assemble import as_summary2, summarise
from .selection_cost import SelectionCostResults

#: The repr cuts a longer formula to this many characters.
MOST_OF_FORMULA = 60


class DisplayResults(SelectionCostResults):
    """Results that print."""

    def summary(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
    ) -> Report:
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
        check_alpha(alpha)
        self._complete_record()
        record = self._record
        naive = np.zeros(0)
        if record.is_corrected:
            naive = self._naive()
        if xname is not None:
            if np.shape(xname) != self.params.shape:
                raise MEVSError(f"xname= must hold a name for each of the {len(self.params)} entries of params.")
            names = np.array([str(name) for name in xname])
            record = replace(record, names=names[record.pool.positions].tolist())
        return summarise(record, naive, alpha, yname, title)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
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
        intervals = tidy[["conf.low", "conf.high"]].to_numpy()
        names = tidy["term"] if xname is None else xname
        table = summary2.summary_params((self, *columns, intervals), xname=list(names), alpha=alpha, use_t=self.use_t)
        kept = self._record.widened(self._record.kept)
        return as_summary2(report, table[kept], float_format)

    def __repr__(self) -> str:
        about = self._record.about
        model = "estimating equations"
        if about:
            model = abridged(about.formula, MOST_OF_FORMULA)
        selected = len(self.selected)
        terms = f"{selected} of {selected + len(self.dropped)} terms"
        return f"<MEVSResults {model}\n  method={self.method!r}, nobs={self.nobs}, lam={self.lam:.4g}, {terms}>"
