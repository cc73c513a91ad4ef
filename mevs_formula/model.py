"""The formula model."""

import inspect
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families

from . import persistence
from ._arrays import Array
from ._copies import own_copy
from .base import SelectingModel
from .design.candidates import Candidates, is_crowded, narrowed, read_data
from .design.dates import learn_date_unit
from .design.drawing import draw_sample
from .design.error_cov import NO_ERROR_COV, ErrorCov, read_error_cov
from .design.newdata import namesake_cautions
from .design.readings import correlation_columns
from .design.sample import Sample
from .design.settings import Settings
from .design.spec import ModelSpec
from .exceptions import (
    MEVSError,
    NoRootError,
    Overloaded,
    abridged,
    first_clause,
    no_data,
    refuse_unknown,
    require_choice,
    warn_of,
)
from .families.family import Family
from .families.risk_sets import TIES
from .formula.frames import as_frame
from .formula.parsed import ParsedFormula
from .formula.scope import Scope
from .formula.syntax import text_of
from .measurement.laws import frozen
from .methods.method import Method
from .methods.model_fit import ModelFit
from .methods.screening import select
from .methods.table import choices, choose_method, solve
from .report.prediction import MeanFunction
from .report.record import Record
from .results import MEVSResults
from .scores.efficient.score import check_working_density
from .selection.options import Choice, Options
from .selection.selector import Selector

#: Arguments of statsmodels' models, and what to do instead.
OTHER_ARGUMENTS = {
    "freq_weights": "weights= are sampling weights, which give the same estimates but other SEs. For frequencies, "
    "repeat the rows: data.loc[data.index.repeat(counts)].",
    "var_weights": "weights= gives the same estimates and sandwich SEs.",
    "drop_cols": "Subtract the terms in the formula.",
    "eval_env": "Names are looked up among the variables of the caller.",
}


class _Unstated(str):
    """A default, which can be told from the same text given by the caller."""


class MEVS(SelectingModel):
    """A regression with covariates measured with error. Build one with ``mevs``, which is ``from_formula``.

    Attributes
    ----------
    formula : str
        As it was given.
    family : statsmodels family
        A copy. An estimated negative binomial alpha is that of the latest ``fit``.
    endog, exog : ndarray
        The response, and the parametric design at the observed values.
    endog_names, exog_names : str, list of str
        Their labels.
    """

    def __init__(self, spec: ModelSpec, sample: Sample | None, settings: Settings) -> None:
        if not isinstance(spec, ModelSpec):
            raise MEVSError("Build the model from a formula: mevs(formula, data).")
        self._data = data = None if sample is None else read_data(spec, sample, settings)
        endog = exog = None
        if data:
            spec, self._warned, endog = data.spec, data.cautions, data.response.per_trial
        if isinstance(data, Candidates):
            exog = data.columns.T
        elif data:
            self._method = choose_method(data)
            if spec.columns and not data.observed_design.remainder:
                exog = data.observed_design.matrices[0].T
        self._spec, self._sample, self._settings = spec, sample, settings
        self._mean_function = MeanFunction(spec, settings.family)
        names, has_constant = [column.name for column in spec.columns], spec.learnt.get("has_constant", False)
        self._label(endog, exog, text_of(spec.formula.response), names, has_constant)
        self.formula = spec.formula.text
        self.family = (
            "cox" if spec.formula.survival else own_copy(getattr(settings.family, "statsmodels", settings.family))
        )
        #: Each method's full fit, or why there is none.
        self._fits: dict[str, ModelFit | MEVSError] = {}
        #: What a saved model needs for its data to be set up, and could not load.
        self._unloadable: list[persistence.Unloadable] = []

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = _Unstated("gaussian"),  # noqa: B008
        *,
        weights: Any = None,
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
        subset: Any = None,
        error_corr: Mapping[tuple[str, str], float | str] | None = None,
        error_cov: Any = None,
        validation: Any = None,
        method: str = "auto",
        ties: str = "efron",
        start: Mapping[str, float] | None = None,
        missing: str = "drop",
        working_density: Any = None,
        **unknown: Any,
    ) -> "MEVS":
        """Build a model from an R-style formula. Then call its ``fit``.

        A formula is code: never take one from an untrusted source.

        Parameters
        ----------
        formula : str
            R's syntax, such as ``"y ~ me(w, sd=0.3)*age + I(w^2) + s(z)"``, with two additions.

            ``me()`` declares an error, once; after that ``w`` means its true value, in any continuous function.

            - ``me(w, sd=)`` or ``me(w, var=)``: a known size, as a number or a column.
            - ``me(w, reliability=0.8)``: the error is 20% of the variance of ``w``.
            - ``me(cbind(w1, w2))``: replicates, with blanks allowed.
            - ``me(w, truth=x)``: ``x`` is the true value in some rows, and blank in the rest.
            - ``me(w, instrument=t)``: for Gaussian models that are linear in ``w``.
            - ``dist=`` gives the error's law: "normal", "laplace", "uniform", "empirical" or a frozen scipy one.
            - ``kind="berkson"`` says that the true value is ``w`` plus the error, and not the reverse. With ``truth=``,
              "systematic" allows a biased reading on any scale, and "classical" does not; by default the data decide.
            - ``me(g, sensitivity=, specificity=)``, ``me(g, matrix=M)`` or ``me(g, truth=x)``: a misclassified factor.
              ``M[i, j]`` is P(observed i, given true j). The first two also serve for a binary response.
            - ``me(y, sd=s) ~ ...``: a Gaussian response with error bars.

            ``Surv(time, event)`` or ``Surv(start, stop, event)`` on the left makes it a Cox model, which may have
            ``strata(g)`` and ``cluster(id)``.

            ``s(z)`` is a penalised spline, and ``z`` or ``by=`` may be a true value.
            It takes mgcv's ``k=``, ``by=``, ``fx=`` and ``bs=``; ``bs="kernel"`` is
            the estimator of Ma and Li's section 3.
        data : frame or dict
            A pandas or polars frame, an Arrow table, or a dict of columns. It is never changed.
        family : str or statsmodels family, default "gaussian"
            "gaussian", "binomial", "poisson", "gamma" or "inverse_gaussian", each with R's default link;
            "quasipoisson" or "quasibinomial", which assume only the mean; "negativebinomial", which estimates alpha;
            or a statsmodels family with any link. R's "Gamma" and "inverse.gaussian" are accepted. With ``Surv()`` none
            is needed, and "cox" is accepted.
        weights : str or array, optional
            Sampling weights, whose scale changes nothing. Rows of weight 0 are dropped. For a binomial proportion,
            they are the numbers of trials.
        groups : str or array, optional
            Clusters. The SEs, the selection, the smoothness and the bootstrap then allow for them.
        offset : str or array, optional
            Added to the linear predictor.
        exposure : str or array, optional
            Multiplies the mean, under the log link.
        subset : array or str, optional
            The rows to use: booleans, a boolean column's name, or labels of the index.
        error_corr : dict, optional
            Correlations between errors, as in ``{("w1", "w2"): 0.4}``. A pair may name the response, and a value may
            name a column. Between replicated variables it is estimated, unless it is given here.
        error_cov : dict, Series or frame, optional
            Errors for many columns at once: their variances, or their covariance with the names on both axes. Wherever
            the formula has such a column ``x1``, as in ``"y ~ ."``, it means the true value, labelled ``me(x1)``.
        validation : frame, optional
            An external study with the columns named in ``truth=`` or ``cbind()``, which ``data`` then need not all
            have. It informs the error only, as do rows of ``data`` with a blank response.
        method : str, default "auto"
            "auto" takes a consistent method that suits the model; ``results.method`` says which.

            - "corrected" needs only the response's mean. Gaussian models polynomial in the true values, and
              log-linear counts or logistic proportions linear in them.
            - "weighted" is the Gaussian corrected score with precise rows counting for more. It is the default when
              the response has error bars.
            - "conditional" needs the response's law. Logistic and Poisson models linear in the true values.
            - "efficient" is Ma and Li's score, for any model with a density and up to two variables with error.
            - "structural" needs only the response's mean, and fits a mixture of normals for the true values. Any
              model. It is the default for splines of a true value and for curved counts, and steps in, with a
              warning, when the efficient score finds no root within its budget.
            - "naive" ignores the error; "calibration" and "simex" remove part of the bias. They are for comparison.
        ties : {"efron", "breslow"}
            How a Cox model treats tied times.
        start : dict, optional
            Starting values. They make the right side an arithmetic expression in those names, as in R's ``nls``.
        missing : {"drop", "raise"}
            What to do about incomplete rows.
        working_density : str or frozen scipy distribution, optional
            The efficient score's guess at the law of the true values: "normal" (its default), "uniform" or your own.
            It affects precision, not consistency, and giving it makes "auto" prefer that score to the structural.
            With ``method="structural"``, "normal" fits one normal in place of a mixture.

        Returns
        -------
        MEVS
            The model, not yet fitted.

        Raises
        ------
        MEVSError
            If the formula or the data cannot be used. The message names the term and the fix.

        Examples
        --------
        >>> heart = mf.datasets.heart()
        >>> model = mf.mevs("chd ~ me(sbp, var=0.0126) + age + smoke", heart, "binomial")
        >>> model.exog_names
        ['Intercept', 'me(sbp)', 'age', 'smoke']
        >>> model.fit(penalty=None).method
        'conditional'
        """
        if other := next((argument for argument in unknown if argument in OTHER_ARGUMENTS), None):
            raise MEVSError(f"mevs() has no argument {other!r}. {OTHER_ARGUMENTS[other]}")
        refuse_unknown("mevs()", unknown, list(inspect.signature(cls.from_formula).parameters)[2:-1])
        require_choice("method", method, choices())
        check_working_density(working_density := own_copy(frozen(working_density)))
        error_corr = dict(error_corr) if isinstance(error_corr, Mapping) else error_corr
        asked_for_family = not isinstance(family, _Unstated)
        family = family if asked_for_family else str(family)
        settings = Settings(Family(family), method, error_corr, _checked_start(start), working_density)
        frame, caller = as_frame(data), sys._getframe(1)
        validation = None if validation is None else as_frame(validation, "validation=")
        elsewhere = [] if validation is None else [name for name in validation.columns if name not in frame.columns]
        scope = Scope([*frame.columns, *elsewhere], ChainMap(dict(caller.f_locals), caller.f_globals), frame.index)
        sides = {"weights": weights, "groups": groups, "offset": offset, "exposure": exposure}
        sides = {argument: given for argument, given in sides.items() if given is not None}
        reserved = [column for column in (*sides.values(), subset) if isinstance(column, str)]
        reserved += [*elsewhere, *(correlations := correlation_columns(error_corr))]
        settings = replace(settings, error_cov=read_error_cov(error_cov, list(scope.columns)))
        parsed = ParsedFormula(formula, scope, reserved, list(settings.start), settings.error_cov.variances)
        settings = _with_survival(settings, parsed, ties, asked_for_family)
        if parsed.cluster:
            if groups is not None:
                raise MEVSError(f"cluster({parsed.cluster}) and groups= both give the clusters. Keep one.")
            sides["groups"] = scope.vectors.get(parsed.cluster, parsed.cluster)
        if exposure is not None:
            settings.family.require_log_link()
        sample, spec = (
            draw_sample(parsed, frame, sides, subset, missing, correlations, validation),
            ModelSpec.blank(parsed),
        )
        scope.close()
        spec.learnt["offsets"] = {
            argument: given if isinstance(given, str | int | float) else None
            for argument, given in sides.items()
            if argument in ("offset", "exposure")
        }
        learn_date_unit(spec, sample.values)
        model = cls(spec, sample, settings)
        warn_of([*model._warned, *namesake_cautions(model._spec, frame)])
        return model

    def _with_data(self, needed_by: str) -> Any:
        if self._unloadable:
            self._unloadable[0]()
        if self._data is None:
            raise no_data(needed_by)
        return self._data

    def _full_fit(self, method: Method, options: Options, tick: Callable[[], None] = lambda: None) -> ModelFit:
        if method.name not in self._fits or method.simulates:
            try:
                data = self._with_data("Fitting")
                data = data if method is self._method else data.for_method(method.name)
                self._fits[method.name] = solve(method, data, options, tick)
            except (NoRootError, Overloaded) as error:
                self._fits[method.name] = error
        if isinstance(fit := self._fits[method.name], MEVSError):
            raise fit
        return fit

    def _needs_screening(self, options: Options, tick: Callable[[], None]) -> bool:
        return isinstance(self._with_data("Fitting"), Candidates) or bool(self._failure(options, tick))

    def _failure(self, options: Options, tick: Callable[[], None]) -> str:
        """Why a model with more rows than coefficients, but not many more, has no full fit to select from."""
        if isinstance(data := self._with_data("Fitting"), Candidates):
            return self._spec.learnt.get("failed", "")
        if options.penalty is None or not is_crowded(data, data.size):
            return ""
        if data.nearly_singular and self._method.corrects:
            return "Their errors leave some combination of them hardly any variance"
        try:
            self._full_fit(self._method, options, tick).for_selection(options)
        except (NoRootError, Overloaded) as error:
            return first_clause(error)
        return ""

    @cached_property
    def _candidates(self) -> Candidates:
        data = self._with_data("Fitting")
        return data if isinstance(data, Candidates) else Candidates(data.spec, data.sample, data.settings)

    def _selector(self, options: Options, choice: Choice, tick: Callable[[], None]) -> Selector:
        if not self._needs_screening(options, tick):
            return self._full_fit(self._method, options, tick).selector(options, tick)
        selector = select(self._candidates, options, choice, tick)
        assert selector.screening
        if cause := self._failure(options, tick):
            selector.screening["cautions"].insert(
                0, f"The terms could not all be fitted together, so they were screened first. The cause: {cause}."
            )
        return selector

    def _of(self, record: Record) -> "MEVS":
        """The model of the terms that the record describes."""
        if not record.screening:
            return self
        sample = None if self._unloadable else self._sample
        model = MEVS(*narrowed(self._spec, sample, self._settings, record.terms, record.screening["learnt"]))
        model._unloadable = self._unloadable
        model._mean_function.passed = record.widened(np.ones(len(record.names), dtype=bool))
        return model

    def _note(self, results: MEVSResults) -> MEVSResults:
        if getattr(self._settings.family, "estimates_alpha", False):
            self.family = families.NegativeBinomial(alpha=results.dispersion)
        return results

    def _without_data(self) -> "MEVS":
        return MEVS(self._spec, None, self._settings)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "mean",
        *,
        exposure: Any = None,
        offset: Any = None,
        **unknown: Any,
    ) -> Array:
        """The prediction at given coefficients, for a model without smooths.

        Parameters
        ----------
        params : array
            A value for each of ``exog_names``.
        exog : frame or matrix, optional
            New data, or a design matrix; by default the rows that were fitted.
        which : {"mean", "linear"}
            The response's scale, or the link's.
        offset, exposure : str, array or float, optional
            For the new rows. Needed if the model was given one as an array; a named column is read again.

        Returns
        -------
        ndarray
            One value a row.
        """
        refuse_unknown("predict()", unknown, ["params", "exog", "which", "exposure", "offset"])
        if self._spec.formula.smooths or np.shape(params) != (len(self.exog_names),):
            raise MEVSError("params must hold every coefficient, and a smooth's are not in it. Use results.predict().")
        rows = self._with_data("Prediction without new data") if exog is None else exog
        options: dict[str, Any] = {
            "transform": not isinstance(exog, np.ndarray),
            "offset": offset,
            "exposure": exposure,
        }
        return self._mean_function.predict(np.asarray(params, dtype=float), rows, which, **options).to_numpy()

    def __repr__(self) -> str:
        return f"<MEVS {getattr(self._settings.family, 'name', '')}: {abridged(self.formula, 300)}>"

    def __getstate__(self) -> dict[str, Any]:
        formula, settings, pack = self._spec.formula, self._settings, persistence.pack
        return {
            "format_version": persistence.FORMAT_VERSION,
            "formula": formula.text,
            "columns": list(formula.scope.columns),
            "vectors": list(formula.scope.vectors),
            "reserved": formula.reserved,
            "namespace": {
                name: pack(name, v) for name, v in (formula.scope.constants | formula.scope.functions).items()
            },
            "learnt": self._spec.learnt,
            "family": pack("The family", getattr(settings.family, "given", settings.family)),
            "working_density": pack("The working density", settings.working_density),
            "method": settings.method,
            "error_corr": None if settings.error_corr is None else dict(settings.error_corr),
            "error_cov": persistence.shallow_dict(settings.error_cov),
            "start": settings.start,
            "legacy": settings.legacy,
            "ties": settings.ties,
            "conventions": persistence.shallow_dict(settings.conventions),
            "sample": None if self._sample is None else persistence.save_sample(self._sample),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        persistence.check_version(state)
        unpack = persistence.unpack
        scope = Scope(state["columns"], {name: unpack(name, v) for name, v in state["namespace"].items()}, None)
        scope.vectors = dict.fromkeys(state["vectors"])
        error_cov = ErrorCov(**state["error_cov"]) if "error_cov" in state else NO_ERROR_COV
        formula = ParsedFormula(state["formula"], scope, state["reserved"], list(state["start"]), error_cov.variances)
        spec = ModelSpec(formula, state["learnt"])
        given, density = unpack("The family", state["family"]), unpack("The density", state["working_density"])
        family: Any = given if isinstance(given, persistence.Unloadable) else Family(given)
        legacy = state.get("legacy", True)
        settings = Settings(
            family,
            state["method"],
            state["error_corr"],
            state["start"],
            density,
            legacy,
            state.get("ties", "efron"),
            error_cov,
            persistence.load_conventions(state),
        )
        # An object that did not load would stop the data from being set up, but not the estimates from showing.
        lost = [v for v in (family, density, *scope.namespace.values()) if isinstance(v, persistence.Unloadable)]
        sample = persistence.load_sample(state["sample"], state["format_version"]) if state["sample"] else None
        MEVS.__init__(self, spec, None if lost else sample, settings)
        self._sample, self._unloadable = sample, lost


def _with_survival(settings: Settings, formula: ParsedFormula, ties: str, asked_for_family: bool) -> Settings:
    require_choice("ties", ties, TIES)
    survival = bool(formula.survival)
    if survival and not (isinstance(settings.family.given, str) and settings.family.name in ("gaussian", "cox")):
        raise MEVSError(
            f"Surv() makes this a Cox model, so the {settings.family.name} family does not apply. Drop family=."
        )
    if survival and asked_for_family and not settings.family.is_cox:
        formula.cautions.append(
            'Surv() makes this a Cox model, whose coefficients are log hazard ratios, so family="gaussian" is ignored. '
            "It is no censored normal regression. Drop family=."
        )
    if not survival and (settings.family.is_cox or ties != "efron"):
        raise MEVSError('family="cox" and ties= need Surv(time, event) on the left of the formula.')
    return replace(settings, family=Family("cox"), ties=ties) if survival else settings


def _checked_start(start: Any) -> dict[str, float]:
    try:
        values = {} if start is None else {str(name): float(value) for name, value in start.items()}
    except (AttributeError, TypeError, ValueError):
        values = {"": np.nan}
    if not np.isfinite(list(values.values())).all():
        raise MEVSError('start= must map each parameter to a finite number, as in {"a": 1, "b": 0.5}.')
    return values


mevs = MEVS.from_formula
