"""The results of a fit."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from . import persistence
from ._arrays import Array
from .design.candidates import Candidates
from .design.data import ModelData
from .exceptions import MEVSError, UnavailableError, abridged, refuse_unknown, require_choice, warn_of
from .methods.table import METHODS
from .refitting.bootstrap import Bootstrap, bootstrap
from .refitting.comparison import Comparison, compare
from .refitting.sensitivity import Sensitivity, shown_size, vary_error
from .report.margins import Margins, marginal_effects
from .report.prediction import MeanFunction, Prediction, critical_value
from .report.record import Record
from .report.recording import reported
from .report.render import Report
from .report.summary import as_summary2, path_frame, summarise
from .report.survival import survival_curves
from .selection.criteria import CRITERIA
from .selection.options import Choice, Options, checked_lambdas
from .selection.selector import Selector
from .selection.terms import INTERCEPTS
from .selection_cost import SelectionCostResults


class MEVSResults(SelectionCostResults):
    """The estimates at one point of the penalised path. Made by ``fit``, not directly.

    Start with ``summary()``. ``select`` and ``refit`` give other points. ``all_terms`` gives intervals that do not lean
    on the selection, and ``sensitivity`` allows for doubt about the error's size. Wherever a label is typed, spacing,
    ``me()`` and the order within an interaction do not matter.

    Attributes
    ----------
    params : Series
        The parametric coefficients, in the data's own units. A dropped one is 0.
    method : str
        The method that was used; "glm" if no variable has error.
    lam : float
        The chosen lambda.
    nobs, df_model, df_resid : int, float, float
        The rows used, and effective degrees of freedom.
    dispersion : float
        Of the response given the true values, or the negative binomial's alpha. NaN if the method gives none.
        With ``me(y, sd=)`` it is the variance of the intrinsic scatter.
    dispersion_se : float
        The SE of that scatter; otherwise NaN.
    scale : float
        As in statsmodels: the dispersion, or 1 for a family that has none.
    deviance : float
        At the observed values.
    converged : bool
        Always True, because a fit that does not converge raises.

    Examples
    --------
    >>> results = mf.mevs("chd ~ me(sbp, var=0.0126)*chol + age + smoke", mf.datasets.heart(), "binomial").fit()
    >>> results.selected
    ['me(sbp)', 'chol', 'age', 'smoke']
    >>> print(f"{results.params['me(sbp)']:.1f}, naive {results.naive_params['me(sbp)']:.1f}")
    2.8, naive 2.1
    """

    def __init__(self, model: Any, record: Record, options: Options, choice: Choice, selector: Selector | None) -> None:
        super().__init__(model, record)
        self._options, self._choice, self._live_selector = options, choice, selector
        self.method, self.lam, self.deviance = record.method, record.lam, record.deviance
        self.dispersion, self.dispersion_se = record.dispersion, record.dispersion_se
        #: Always True: a fit that does not converge raises.
        self.converged = True

    # What was selected.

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
            record.widened(record.path["coefs"]), pd.Index(record.path["lam"], name="lam"), record.every_name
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
            self._live_selector = self.model._selector(self._options, self._choice, lambda: None)
        return self._live_selector

    def _at(self, choice: Choice) -> "MEVSResults":
        if self._record.screening and replace(choice, refit=self._choice.refit) != self._choice:
            # Which terms pass the screen depends on the choice.
            selector = self.model._selector(self._options, choice, lambda: None)
            record = reported(selector, choice)
            warn_of(record.cautions, self._record.cautions)
            return MEVSResults(self.model, record, self._options, choice, selector)
        record = self._record if choice == self._choice else reported(self._selector, choice)
        return MEVSResults(self.model, record, self._options, choice, self._live_selector)

    # The formula's side.

    @cached_property
    def _fitted_model(self) -> Any:
        """The model, or that of the terms that passed its screen."""
        return self.model._of(self._record)

    @property
    def _mean_function(self) -> MeanFunction:
        if not self._record.about:
            raise UnavailableError("That needs a formula model, and these are results of EstimatingEquations.")
        return self._fitted_model._mean_function

    def _data(self, needed_by: str) -> ModelData:
        _ = self._mean_function
        return self._fitted_model._with_data(needed_by)

    def _every_term(self, needed_by: str) -> ModelData | Candidates:
        """The data from which the whole analysis starts."""
        data = self._data(needed_by)
        return self.model._candidates if self._record.screening else data

    def _by_row(self, values: Any) -> Any:
        return None if values is None else pd.Series(values, self.model._sample.index, copy=True)

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The fitted mean at the observed values, or a Cox model's expected events; None once the data are removed."""
        return self._by_row(self._record.fitted)

    @property
    def resid_response(self) -> pd.Series | None:
        """The response less ``fittedvalues``, as a Series. Residuals include the effect of the error."""
        return self._by_row(self._record.residuals)

    mu, resid = fittedvalues, resid_response

    def _residuals(self, kind: str) -> pd.Series:
        data, mu, raw = self._data(f"resid_{kind}"), self._record.fitted, self._record.residuals
        assert mu is not None and raw is not None
        family, weights = data.family, data.response.trials
        # As in R, a Cox model's residuals are not scaled by the weights.
        if data.case_weights is not None and not family.is_cox:
            weights = weights * data.case_weights
        with np.errstate(all="ignore"):
            if kind == "working":
                scaled = raw / family.rate(family.link(mu), mu)
            elif kind == "pearson":
                scaled = raw * np.sqrt(weights / family.variance(mu, self.dispersion))
            else:
                scaled = np.sqrt(weights) * family.deviance_residuals(data.response.per_trial, mu, self.dispersion)
        # A row that was at risk at no event has a mean of 0, and no variance to divide by.
        return self._by_row(np.where(raw == 0, 0.0, scaled))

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
        """A frame with a row for each ``me()``; after a screen, for each that passed it.

        ``var`` and ``sd`` are for one reading, ``reliability`` is that of the value used, ``var_se`` is given if the
        variance was estimated, and ``dist`` and ``source`` say what was declared.
        """
        columns = ["label", "var", "sd", "reliability", "var_se", "dist", "source"]
        return pd.DataFrame(self._record.errors, columns=columns).set_index("label").rename_axis(None)

    @property
    def misclassification(self) -> pd.DataFrame:
        """A frame of each misclassified variable's rates: ``variable, observed, true, probability, se``.

        Rates that differ between rows are averaged, and ``se`` is given if they were estimated.
        """
        rows = [
            (own["label"], own["levels"][i], own["levels"][j], rate, own["se"][i, j])
            for own in self._record.rates
            for (i, j), rate in np.ndenumerate(own["matrix"])
        ]
        return pd.DataFrame(rows, columns=["variable", "observed", "true", "probability", "se"])

    @property
    def naive_params(self) -> pd.Series:
        """The selected terms, unpenalised, with the error ignored."""
        if self._record.naive is None:
            self._data("naive_params")
            coefs, cov = self._naive_fit()
            size = len(self._record.names)
            self._record = replace(self._record, naive=coefs[:size], naive_se=np.sqrt(np.abs(np.diag(cov)[:size])))
        return self._series(np.asarray(self._record.naive), 0.0)

    def _naive_fit(self) -> tuple[Array, Array]:
        return self._fitted_model._full_fit(METHODS["naive"], self._options).of_terms(self._record.kept)

    def _naive(self) -> Array:
        try:
            return self.naive_params.to_numpy()[self._record.positions]
        except MEVSError:
            return np.full(len(self._record.names), np.nan)

    def _unshrunk(self) -> Array:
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

    @property
    def smooths(self) -> pd.DataFrame:
        """A frame with a row for each curve: ``basis, edf``, and ``bandwidth`` or the test ``chi2, df, pvalue``."""
        columns = ["label", "basis", "edf", "bandwidth", "chi2", "df", "pvalue"]
        return pd.DataFrame(self._record.smooths, columns=columns).set_index("label").rename_axis(None)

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
            The response's scale, or the link's. In a Cox model: the hazard relative to a row of zeros, or its log.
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

    def survival(self, newdata: Any = None, times: Any = None, *, offset: Any = None) -> pd.DataFrame:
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
        if self._record.is_cox:
            raise MEVSError("A Cox model has no mean for get_margeff() to differentiate. Compare survival() curves.")
        if count:
            raise MEVSError("count=True is not supported. For the effect of one more, compare predictions.")
        return marginal_effects(self._data("get_margeff()"), self._record, at, method, atexog, dummy)

    def sensitivity(
        self,
        name: str,
        var: Any = None,
        *,
        sd: Any = None,
        reliability: Any = None,
        sensitivity: Any = None,
        specificity: Any = None,
        matrix: Any = None,
    ) -> Sensitivity:
        """Repeat the fit and the selection for each assumed size of one error, taken as known.

        For a continuous variable give one of the first three lists; if its error varies by row, the size is the rows'
        mean. A systematic error keeps the scale that was learnt for it, and the size is on that scale, as in
        ``errors``. For a misclassified variable give matrices, or either rate, or both to try every pair.

        Parameters
        ----------
        name : str
            The ``me()`` variable.
        var : list of float, optional
            Error variances.
        sd : list of float, optional
            Error SDs.
        reliability : list of float, optional
            Reliabilities.
        sensitivity, specificity : list of float, optional
            Rates for two levels. One that is not given stays as it was.
        matrix : list of matrices, optional
            As in ``me(g, matrix=)``. The outcome numbers them from 0.

        Returns
        -------
        Sensitivity
            The estimates by size, with ``summary()`` and ``plot()``.

        Examples
        --------
        >>> results = mf.mevs("chd ~ me(sbp, var=0.0126) + age", mf.datasets.heart(), "binomial").fit()
        >>> results.sensitivity("sbp", var=[0, 0.006, 0.0126]).params["me(sbp)"].is_monotonic_increasing
        True
        """
        sizes = {"var": var, "sd": sd, "reliability": reliability}
        sizes |= {"sensitivity": sensitivity, "specificity": specificity, "matrix": matrix}
        outcome = vary_error(self._every_term("sensitivity()"), self._record, self._options, self._choice, name, sizes)
        warn_of(f"At {shown_size(size)} there is no fit. {reason}" for size, reason in outcome.failures.items())
        for size, cautions in outcome.cautions.items():
            warn_of(f"At {shown_size(size)}: {caution}" for caution in cautions if caution not in self._record.cautions)
        return outcome

    def bootstrap(self, n: int = 200, *, seed: Any = None, n_jobs: int | None = None) -> Bootstrap:
        """Repeat the whole analysis, from the error's size to the selection, on resampled rows or clusters.

        Parameters
        ----------
        n : int, default 200
            The number of resamples.
        seed : int or Generator, optional
            A seed gives the same draws on any backend.
        n_jobs : int, optional
            Processes to use. ``joblib.parallel_config`` can choose another backend, such as Dask.

        Returns
        -------
        Bootstrap
            The draws, with percentile intervals and how often each term was selected.

        Examples
        --------
        >>> results = mf.mevs("chd ~ me(sbp, var=0.0126) + age", mf.datasets.heart(), "binomial").fit()
        >>> results.bootstrap(10, seed=0).frequencies.tolist()
        [1.0, 1.0]
        """
        data = self._every_term("bootstrap()")
        outcome = bootstrap(data, self._record, self._options, self._choice, n, seed, n_jobs)
        if outcome.failures:
            warn_of([f"{outcome.n_failed} of {n} resamples failed and are left out. {next(iter(outcome.failures))}"])
        return outcome

    def compare(self, methods: str | Iterable[str] | None = None) -> Comparison:
        """The selected terms, fitted without the penalty by each method. Methods that disagree question an assumption.

        Parameters
        ----------
        methods : list of str, optional
            As ``method=`` in ``mevs``. By default, every one that applies. SIMEX uses the fit's seed, or else 0.

        Returns
        -------
        Comparison
            With frames ``params`` and ``bse`` that have a column for each method.

        Examples
        --------
        >>> results = mf.mevs("chd ~ me(sbp, var=0.0126) + age", mf.datasets.heart(), "binomial").fit()
        >>> results.compare(["naive", "conditional", "structural"]).params.shape
        (3, 3)
        """
        return compare(self._data("compare()"), self._record, self._options, methods)

    # Display.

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
            record = replace(record, names=np.array([str(name) for name in xname])[record.positions].tolist())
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
        model = abridged(record.about["formula"], 60) if record.about else "estimating equations"
        terms = f"{len(self.selected)} of {len(self.selected) + len(self.dropped)} terms"
        return f"<MEVSResults {model}\n  method={self.method!r}, nobs={self.nobs}, lam={self.lam:.4g}, {terms}>"

    # Saving.

    def remove_data(self) -> None:
        """Drop everything that has a value for each row. Other results of the same model keep theirs.

        The results still summarise, test, plot and predict new data. Whatever fits again needs the rows.
        """
        self._naive()
        self._complete_record()
        if self._record.unselected:
            self._naive_of_all()
        self.model, self._live_selector = self.model._without_data(), None
        self.__dict__.pop("_fitted_model", None)
        self._record = replace(self._record, fitted=None, residuals=None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file that every later release can open.

        Functions of your own that the formula calls are saved too, and may load only under the same Python version.
        If one does not, the estimates still show.

        Parameters
        ----------
        fname : path or open file
            Where to write.
        remove_data : bool, default False
            Leave the rows out of the file, though not out of this object.
        """
        saved = self
        if remove_data:
            saved = MEVSResults(self.model, self._record, self._options, self._choice, None)
            saved.remove_data()
        persistence.write(saved, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Read results that ``save`` wrote. The file is a pickle, so load only one that you trust.

        Parameters
        ----------
        fname : path or open file
            Where to read.

        Returns
        -------
        MEVSResults
            As they were saved.
        """
        return persistence.read(fname)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": persistence.FORMAT_VERSION,
            "model": self.model,
            "record": persistence.shallow_dict(self._record),
            "options": persistence.save_options(self._options),
            "choice": asdict(self._choice),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        persistence.check_version(state)
        options, choice = persistence.load_options(state["options"]), Choice(**state["choice"])
        MEVSResults.__init__(self, state["model"], persistence.load_record(state["record"]), options, choice, None)
        self.model._note(self)
