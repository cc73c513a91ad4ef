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
from ..report.intervals import coefficient_ses
from ..report.path import path_frame
from ..report.prediction import MeanFunction
from ..report.record import Record
from ..report.recording import reported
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
        scale = 1.0
        if record.about is not None:
            scale = record.about.response.scale(record.dispersion)
        super().__init__(model, self._series(record.params, 0.0), None, scale)
        # statsmodels has set the attribute, which is worked out only if it is asked for.
        del self.normalized_cov_params
        self.cov_type = record.sampling.covariance_name or record.cov_type
        self.nobs = record.nobs
        self.df_model = record.df - model.k_constant
        self.df_resid = record.nobs - record.df
        #: The denominator's degrees of freedom in F and t tests.
        self.df_resid_inference = self.df_resid
        if record.sampling.df is not None:
            self.df_resid_inference = record.sampling.df
        self.method = record.method
        self.lam = record.lam
        self.deviance = record.deviance
        self.dispersion = record.dispersion
        self.dispersion_se = record.dispersion_se
        #: Always True: a fit that does not converge raises.
        self.converged = True

    def _series(self, values: Array, fill: float = np.nan) -> pd.Series:
        """A value for each coefficient on the path, labelled among the pool's. ``fill`` is for the others."""
        record = self._record
        widened = record.widened(np.asarray(values, dtype=float), fill)
        return pd.Series(widened, record.pool.names)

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
        lambdas = pd.Index(record.path["lam"], name="lam")
        return pd.DataFrame(record.widened(record.path["coefs"]), lambdas, record.pool.names)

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
        has_one_argument = (criterion is None) != (lam is None)
        if not has_one_argument or np.iterable(lam):
            raise MEVSError("select() takes either criterion= or one value of lam=.")
        if lam is None:
            require_choice("criterion", criterion, CRITERIA)
            return self._at(Choice(str(criterion)))
        if self._options.penalty is None:
            raise MEVSError("These results have no path, because penalty=None. Fit again with a penalty.")
        checked = float(checked_lambdas(lam)[0])
        return self._at(Choice(self._choice.criterion, checked))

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
        """The results of another choice from the same model."""
        record = self._record
        selector = self._live_selector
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

    def _imputations(self, needed_by: str) -> list[ModelData]:
        """The ``_data`` of each completed data set."""
        return self._fitted_analysis(needed_by).imputations

    def _whole_analysis(self, needed_by: str) -> Analysis:
        """The analysis that started from all the formula's terms."""
        return self._formula_model._analysis_for(needed_by).to_repeat(self._record.pool)

    @property
    def naive_params(self) -> pd.Series:
        """The selected terms, unpenalised, with the error ignored."""
        if self._record.naive is None:
            coefs, cov = self._naive_fit()
            size = len(self._record.names)
            se = coefficient_ses(cov)
            self._record = replace(self._record, naive=coefs[:size], naive_se=se[:size])
        return self._series(np.asarray(self._record.naive), 0.0)

    def _naive_fit(self) -> tuple[Array, Array]:
        """The selected terms' coefficients with the error ignored, and their covariance."""
        full = self._fitted_analysis("naive_params").full_fit(NAIVE, self._options)
        return full.of_terms(self._record.kept)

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
            unshrunk = np.array([refitted.params, refitted.bse])
            self._record = replace(record, unshrunk=unshrunk, unshrunk_dfs=refitted.dfs)
        return np.asarray(self._record.unshrunk)
