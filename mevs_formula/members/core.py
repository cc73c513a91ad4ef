"""What all the members of the results share: the record, and the way back to the fit."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError, UnavailableError, require_choice, warn_of
from ..methods.analysis import Analysis, FullAnalysis
from ..methods.table import NAIVE
from ..progress import no_progress
from ..report.prediction import MeanFunction
from ..report.record import Record
from ..report.recording import reported
from ..report.summary import path_frame
from ..selection.criteria import CRITERIA
from ..selection.options import Choice, Options, checked_lambdas
from ..selection.selector import Selector
from ..selection.terms import INTERCEPTS

if TYPE_CHECKING:
    from ..base import SelectingModel
    from ..model import MEVS
    from ..results import MEVSResults


class ResultsCore(LikelihoodModelResults):
    """One point of a model's path. ``selector`` is that path, if it is at hand."""

    model: "SelectingModel"

    def __init__(
        self, model: "SelectingModel", record: Record, options: Options, choice: Choice, selector: Selector | None
    ) -> None:
        self._record = record
        self._options = options
        self._choice = choice
        self._live_selector = selector
        scale = 1.0 if record.about is None else record.about.response.scale(record.dispersion)
        super().__init__(model, self._series(record.params, 0.0), None, scale)
        # statsmodels has set the attribute, which is worked out only if it is asked for.
        del self.normalized_cov_params
        self.cov_type = "cluster" if record.sampling.clusters else record.cov_type
        self.nobs = record.nobs
        self.df_model = record.df - model.k_constant
        self.df_resid = record.nobs - record.df
        #: The denominator's degrees of freedom in F and t tests.
        self.df_resid_inference = self.df_resid if record.sampling.df is None else record.sampling.df
        self.method = record.method
        self.lam = record.lam
        self.deviance = record.deviance
        self.dispersion = record.dispersion
        self.dispersion_se = record.dispersion_se
        #: Always True: a fit that does not converge raises.
        self.converged = True

    def _series(self, values: Array, fill: float = np.nan) -> pd.Series:
        """``fill`` is for the coefficients that are not on the path."""
        return pd.Series(self._record.widened(np.asarray(values, dtype=float), fill), self._record.pool.names)

    @property
    def selected(self) -> list[str]:
        """The labels of the terms in the model, without the intercept and smooths."""
        return self._record.term_labels(self._record.kept)

    @property
    def dropped(self) -> list[str]:
        """The labels of the terms that the selection left out."""
        return [term for term in self._record.dropped if term not in INTERCEPTS]

    @property
    def path(self) -> pd.DataFrame:
        """A frame with a row for each lambda: ``lam, df, deviance, gcv, bic, n_selected, converged``.

        ``deviance`` is the loss that the criteria use. Any other criterion that made the choice has a column too.
        """
        return path_frame(self._record, self._record.path)

    @property
    def coef_path(self) -> pd.DataFrame:
        """A frame of the coefficients, with a row for each lambda."""
        record = self._record
        return pd.DataFrame(
            record.widened(record.path["coefs"]), pd.Index(record.path["lam"], name="lam"), record.pool.names
        )

    def select(self, criterion: str | None = None, lam: float | None = None) -> "MEVSResults":
        """Another point of the same path. Give one of the two arguments.

        Parameters
        ----------
        criterion : str, optional
            As in ``fit``.
        lam : float, optional
            Any value, on the path's grid or not.

        Returns
        -------
        MEVSResults
            The fit there.
        """
        if (criterion is None) == (lam is None) or np.iterable(lam):
            raise MEVSError("select() takes either criterion= or one value of lam=.")
        if lam is None:
            require_choice("criterion", criterion, CRITERIA)
            return self._at(Choice(str(criterion)))
        if self._options.penalty is None:
            raise MEVSError("These results have no path, because penalty=None. Fit again with a penalty.")
        return self._at(Choice(self._choice.criterion, float(checked_lambdas(lam)[0])))

    def refit(self) -> "MEVSResults":
        """The selected terms, fitted without the penalty.

        Returns
        -------
        MEVSResults
            Its SEs are still conditional on the selection.
        """
        return self._at(replace(self._choice, refit=True))

    @property
    def _selector(self) -> Selector:
        if self._live_selector is None:
            self._live_selector = self.model._selector(self._options, self._choice, no_progress)
        return self._live_selector

    def _at(self, choice: Choice) -> "MEVSResults":
        record, selector = self._record, self._live_selector
        is_same_point = replace(choice, refit=self._choice.refit) == self._choice
        if not (record.pool.is_whole or is_same_point):
            # Which terms are on the path depends on the choice.
            selector = self.model._selector(self._options, choice, no_progress)
            record = reported(selector, choice)
            warn_of(record.cautions, self._record.cautions)
        elif choice != self._choice:
            selector = self._selector
            record = reported(selector, choice)
        return cast("MEVSResults", type(self)(self.model, record, self._options, choice, selector))

    @property
    def _formula_model(self) -> "MEVS":
        if self._record.about is None:
            raise UnavailableError("That needs a formula model, and these are results of EstimatingEquations.")
        return cast("MEVS", self.model)

    @cached_property
    def _fitted_model(self) -> "MEVS":
        """The model of the terms that are on the path."""
        return self._formula_model._of(self._record)

    @property
    def _mean_function(self) -> MeanFunction:
        return self._fitted_model._mean_function

    def _fitted_analysis(self, needed_by: str) -> FullAnalysis:
        analysis = self._fitted_model._analysis_for(needed_by)
        assert isinstance(analysis, FullAnalysis)
        return analysis

    def _data(self, needed_by: str) -> ModelData:
        return self._fitted_analysis(needed_by).data

    def _whole_analysis(self, needed_by: str) -> Analysis:
        """The one that started from all the formula's terms."""
        return self._formula_model._analysis_for(needed_by).behind(self._record.pool)

    @property
    def naive_params(self) -> pd.Series:
        """The selected terms, unpenalised, with the error ignored."""
        if self._record.naive is None:
            coefs, cov = self._naive_fit()
            size = len(self._record.names)
            self._record = replace(self._record, naive=coefs[:size], naive_se=np.sqrt(np.abs(np.diag(cov)[:size])))
        return self._series(np.asarray(self._record.naive), 0.0)

    def _naive_fit(self) -> tuple[Array, Array]:
        """The coefficients and their covariance."""
        return self._fitted_analysis("naive_params").full_fit(NAIVE, self._options).of_terms(self._record.kept)

    def _naive(self) -> Array:
        """``naive_params`` of the coefficients on the path; NaN if there are none."""
        try:
            return self.naive_params.to_numpy()[self._record.pool.positions]
        except MEVSError:
            return np.full(len(self._record.names), np.nan)

    def _unshrunk(self) -> Array:
        """The selected terms' unpenalised estimates, above their SEs; NaN if there are none."""
        record = self._record
        if not record.shrunk.any():
            return np.array([record.params, record.bse])
        if record.unshrunk is None:
            try:
                refitted = self.refit()._record
            except MEVSError:
                return np.full((2, len(record.names)), np.nan)
            self._record = replace(record, unshrunk=np.array([refitted.params, refitted.bse]))
        return np.asarray(self._record.unshrunk)
