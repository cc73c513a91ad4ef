"""The part of the results that does not lean on the selection."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from .._arrays import Array
from ..exceptions import MEVSError, warn_of
from ..refitting.all_terms import naive_of_all, named_coefficients
from ..report.intervals import check_alpha
from ..report.record import Unselected
from ..report.unselected import dropped_test, full_fit_of
from ..screening.candidates import Candidates
from ..screening.double_selection import by_double_selection
from ..screening.outcome import Screen
from .inference import InferenceResults


class SelectionCostResults(InferenceResults):
    """Results that can say what their selection cost."""

    def all_terms(
        self, terms: str | Iterable[str] | None = None, alpha: float = 0.05, exponentiate: bool = False
    ) -> pd.DataFrame:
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
        check_alpha(alpha)
        record = self._record
        if terms is not None:
            wanted = named_coefficients(record.pool, terms)
        elif isinstance(record.pool, Screen):
            wanted = record.widened(record.kept)
        else:
            wanted = np.ones(len(record.names), dtype=bool)
        if isinstance(record.pool, Screen):
            labels = list(dict.fromkeys(compress(record.pool.terms, wanted)))
            data = self._whole_analysis("all_terms() after a screen").data
            assert isinstance(data, Candidates)
            (estimate, se, naive), cautions = by_double_selection(data, record, self._options, labels)
            dfs: Array | float = record.reference.complete_df
            warn_of(cautions)
        else:
            full = self._unselected()
            estimate = full.params
            se = full.bse
            dfs = full.dfs
            naive = self._naive_of_all()
        table = self._tidy(estimate, se, dfs, naive, exponentiate, alpha)
        return table[wanted].reset_index(drop=True)

    def test_dropped(self) -> ContrastResults:
        """The joint test that the dropped terms are all 0.

        It is the full fit's Wald test. That rejects too often with a rare level, or with under 100 rows or clusters for
        each coefficient. There the F test of the refit's quasi-deviance takes its place, if it is the less sure.

        Returns
        -------
        ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        if isinstance(self._record.pool, Screen):
            raise MEVSError(
                "test_dropped() needs a fit of all the terms, and these were screened. Use all_terms(terms=[...])."
            )
        if self._record.kept.all():
            raise MEVSError("test_dropped() has nothing to test, because no term was dropped. See wald_test_terms().")
        test = self._unselected().test
        assert test is not None
        return dropped_test(test)

    def _unselected(self) -> Unselected:
        """The fit of all the terms, which the record then keeps."""
        record = self._record
        if record.selection is None:
            return Unselected(record.params, record.bse, dfs=record.dfs)
        if record.unselected is not None:
            return record.unselected
        unselected = full_fit_of(self._selector, record.kept, tested=True)
        self._record = replace(record, unselected=unselected)
        return unselected

    def _naive_of_all(self) -> Array:
        """Its estimates with the error ignored; NaN if there are none."""
        unselected = self._unselected()
        record = self._record
        if not (record.selection and record.about):
            return self._naive()
        if unselected.naive is not None:
            return unselected.naive
        try:
            naive = np.mean([naive_of_all(data, record.kept) for data in self._imputations("all_terms()")], axis=0)
        except MEVSError:
            return np.full(len(record.names), np.nan)
        self._record = replace(record, unselected=replace(unselected, naive=naive))
        return naive

    def _complete_record(self) -> None:
        """Work out what the summary shows and the record lacks, as far as the data are there."""
        self._unshrunk()
        if not isinstance(self._record.pool, Screen):
            with suppress(MEVSError):
                self._unselected()
