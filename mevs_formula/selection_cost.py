"""The part of the results that does not lean on the selection."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ._arrays import Array
from .design.candidates import Candidates
from .exceptions import MEVSError, warn_of
from .plotting import PlottingResults
from .refitting.all_terms import by_double_selection, chosen_coefficients, naive_of_all
from .report.prediction import critical_value
from .report.unselected import dropped_test, full_fit_of


class SelectionCostResults(PlottingResults):
    """Results that can say what their selection cost."""

    def all_terms(self, terms: Any = None, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Estimates and intervals that do not lean on the selection, for dropped terms too.

        They are the full fit's. Under a product or power that was dropped, a lower-order coefficient is given at the
        means of the other variables, so that it means what the selected one does. After a screen there is no full fit,
        and each term is fitted beside those that predict the response or its own reading (double selection).

        Parameters
        ----------
        terms : str or list of str, optional
            By default all; after a screen, the selected and kept ones.
        alpha : float, default 0.05
            One less the intervals' level.
        exponentiate : bool, default False
            As in ``tidy``.

        Returns
        -------
        DataFrame
            With the columns of ``tidy``. ``naive`` is the same fit with the error ignored. ``selected``, ``refit`` and
            ``penalized`` are the selection's, for comparison.

        Examples
        --------
        >>> results = mf.mevs("chd ~ me(sbp, var=0.0126)*age + smoke", mf.datasets.heart(), "binomial").fit()
        >>> results.all_terms()["selected"].tolist()
        [True, True, True, True, False]
        """
        critical_value(alpha)
        record = self._record
        wanted = chosen_coefficients(record, terms)
        if record.screening:
            labels = list(dict.fromkeys(term for term, own in zip(record.every_term, wanted) if own))
            data = self._every_term("all_terms() after a screen")
            assert isinstance(data, Candidates)
            (estimate, se, naive), cautions = by_double_selection(data, record, self._options, labels)
            warn_of(cautions)
        else:
            full = self._unselected()
            estimate, se, naive = full["params"], full["bse"], self._naive_of_all()
        return self._tidy(estimate, se, naive, exponentiate, alpha)[wanted].reset_index(drop=True)

    def test_dropped(self) -> ContrastResults:
        """The joint test that the dropped terms are all 0.

        It is the full fit's Wald test. That rejects too often with a rare level, or with under 100 rows or clusters for
        each coefficient. There the F test of the refit's quasi-deviance takes its place, if it is the less sure.

        Returns
        -------
        ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        if self._record.screening:
            raise MEVSError(
                "test_dropped() needs a fit of all the terms, and these were screened. Use all_terms(terms=[...])."
            )
        if self._record.kept.all():
            raise MEVSError("test_dropped() has nothing to test, because no term was dropped. See wald_test_terms().")
        return dropped_test(self._unselected())

    def _unselected(self) -> dict[str, Any]:
        record = self._record
        if not record.selection:
            return {"params": record.params, "bse": record.bse}
        if (found := record.unselected) is None:
            found = full_fit_of(self._selector, record.kept, tested=True)
            self._record = replace(record, unselected=found)
        return found

    def _naive_of_all(self) -> Array:
        found, record = self._unselected(), self._record
        if not (record.selection and record.about):
            return self._naive()
        if "naive" not in found:
            try:
                naive = naive_of_all(self._data("all_terms()"), record.kept)
            except MEVSError:
                return np.full(len(record.names), np.nan)
            self._record = replace(record, unselected=(found := found | {"naive": naive}))
        return found["naive"]

    def _complete_record(self) -> None:
        """Work out what the summary shows and the record lacks, as far as the data are there."""
        self._unshrunk()
        if not self._record.screening:
            with suppress(MEVSError):
                self._unselected()
