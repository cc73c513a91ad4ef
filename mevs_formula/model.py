"""The formula model."""

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from statsmodels.genmod import families

from . import persistence
from ._arrays import Array
from ._copies import own_copy
from .base import SelectingModel
from .estimation.estimator import Estimator
from .estimation.problem import METHODS, Problem, Settings
from .exceptions import MEVSError, no_data, refuse_unknown, require_choice, warn_of
from .families.family import Family
from .fitting.model_run import ModelRun
from .fitting.prediction import Forecaster
from .formula.frames import as_frame
from .formula.recipe import Recipe
from .formula.sample import Sample, draw_sample
from .formula.scope import Scope
from .formula.specification import Specification
from .formula.syntax import text_of
from .measurement.laws import frozen
from .results import MEVSResults
from .scores.efficient.score import check_working_density
from .selection.options import Options

#: Arguments of statsmodels' models, and what to do instead.
OTHER_ARGUMENTS = {
    "freq_weights": "weights= are sampling weights, which give the same estimates but other SEs. For frequencies, "
    "repeat the rows: data.loc[data.index.repeat(counts)].",
    "var_weights": "weights= gives the same estimates and sandwich SEs.",
    "drop_cols": "Subtract the terms in the formula.",
    "eval_env": "Names are looked up among the variables of the caller.",
}


class MEVS(SelectingModel):
    """A regression with covariates measured with error. Build one with ``mevs``, which is ``from_formula``."""

    def __init__(self, recipe: Recipe, sample: Sample | None, settings: Settings) -> None:
        if not isinstance(recipe, Recipe):
            raise MEVSError("Build the model from a formula: mevs(formula, data).")
        self._recipe, self._sample, self._settings = recipe, sample, settings
        self._estimator = None if sample is None else Estimator(Problem(recipe, sample, settings))
        self._forecaster = Forecaster(recipe, settings.family)
        endog = exog = None
        if self._estimator:
            problem = self._estimator.problem
            self._warned = problem.cautions
            endog = problem.response.y / np.maximum(problem.response.trials, 1)
            if recipe.columns and not problem.observed_design.remainder:
                exog = problem.observed_design.matrices[0].T
        self._label(
            endog,
            exog,
            text_of(recipe.spec.response),
            [column.name for column in recipe.columns],
            recipe.learnt.get("has_constant", False),
        )
        self.formula, self.family = (
            recipe.spec.formula,
            own_copy(getattr(settings.family, "statsmodels", settings.family)),
        )
        #: What a saved model needs for its data to be set up, and could not load.
        self._unloadable: list[persistence.Unloadable] = []

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = "gaussian",
        *,
        weights: Any = None,
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
        subset: Any = None,
        error_corr: Mapping[tuple[str, str], float] | None = None,
        method: str = "auto",
        start: Mapping[str, float] | None = None,
        missing: str = "drop",
        working_density: Any = "normal",
        **unknown: Any,
    ) -> "MEVS":
        """Build a model from an R-style formula. A formula is code: never take one from an untrusted source.

        Parameters
        ----------
        formula
            Such as ``"y ~ me(w, sd=0.3)*age + s(z)"``. ``me()`` declares an error, ``s()`` a smooth.
        data
            A pandas or polars frame, or a dict of columns. It is never changed.
        family
            "gaussian", "binomial", "poisson", "gamma", "negativebinomial", "inverse_gaussian",
            "quasipoisson", "quasibinomial", or a statsmodels family with any link.
        weights, groups
            A column's name or an array: case weights, and clusters for the sandwich. For a binomial
            proportion, the weights are its numbers of trials.
        offset, exposure
            A column's name or an array. The offset, and the log of the exposure, are added to the linear predictor.
        subset
            The rows to use: booleans, a boolean column's name, or labels of the index.
        error_corr
            Correlations between errors, as in ``{("w1", "w2"): 0.4}``.
        method
            "auto" takes the cheapest consistent score among "corrected", "conditional" and "efficient".
            "naive", "calibration" and "simex" are for comparison.
        start
            Starting values. They make the right side an arithmetic expression, as in R's ``nls``.
        missing
            "drop" incomplete rows, or "raise".
        working_density
            The efficient score's guess at the true covariate's law: "normal", "uniform" or a frozen
            scipy distribution. It affects precision, not consistency.
        """
        if other := next((argument for argument in unknown if argument in OTHER_ARGUMENTS), None):
            raise MEVSError(f"mevs() has no argument {other!r}. {OTHER_ARGUMENTS[other]}")
        known = [
            "family",
            "weights",
            "groups",
            "offset",
            "exposure",
            "subset",
            "error_corr",
            "method",
            "start",
            "missing",
            "working_density",
        ]
        refuse_unknown("mevs()", unknown, known)
        require_choice("method", method, METHODS)
        check_working_density(working_density := own_copy(frozen(working_density)))
        error_corr = dict(error_corr) if isinstance(error_corr, Mapping) else error_corr
        settings = Settings(Family(family), method, error_corr, _checked_start(start), working_density)
        if exposure is not None:
            settings.family.require_log_link()
        frame, caller = as_frame(data), sys._getframe(1)
        scope = Scope(list(frame.columns), ChainMap(dict(caller.f_locals), caller.f_globals), frame.index)
        sides = {"weights": weights, "groups": groups, "offset": offset, "exposure": exposure}
        sides = {argument: given for argument, given in sides.items() if given is not None}
        reserved = [column for column in (*sides.values(), subset) if isinstance(column, str)]
        spec = Specification(formula, scope, reserved, list(settings.start))
        spec.refuse_name_clashes()
        sample, recipe = draw_sample(spec, frame, sides, subset, missing), Recipe.blank(spec)
        scope.close()
        recipe.learnt["offsets"] = {
            argument: given if isinstance(given, str | int | float) else None
            for argument, given in sides.items()
            if argument in ("offset", "exposure")
        }
        model = cls(recipe, sample, settings)
        warn_of(model._warned)
        return model

    def _with_data(self, needed_by: str) -> Estimator:
        if self._unloadable:
            self._unloadable[0]()
        if self._estimator is None:
            raise no_data(needed_by)
        return self._estimator

    def _run(self, options: Options, tick: Callable[[], None]) -> ModelRun:
        return ModelRun(self._with_data("Fitting"), options, tick)

    def _note(self, results: MEVSResults) -> MEVSResults:
        if getattr(self._settings.family, "estimates_alpha", False):
            self.family = families.NegativeBinomial(alpha=results.dispersion)
        return results

    def _without_data(self) -> "MEVS":
        return MEVS(self._recipe, None, self._settings)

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
        """The prediction of a model without smooths at ``params``, for a frame or matrix ``exog``, or the data."""
        refuse_unknown("predict()", unknown, ["params", "exog", "which", "exposure", "offset"])
        if self._recipe.spec.smooths or np.shape(params) != (len(self.exog_names),):
            raise MEVSError("params must hold every coefficient, and a smooth's are not in it. Use results.predict().")
        rows = self._with_data("Prediction without new data").problem if exog is None else exog
        options: dict[str, Any] = {
            "transform": not isinstance(exog, np.ndarray),
            "offset": offset,
            "exposure": exposure,
        }
        return self._forecaster.predict(np.asarray(params, dtype=float), rows, which, **options).to_numpy()

    def __repr__(self) -> str:
        return f"<MEVS {getattr(self._settings.family, 'name', '')}: {' '.join(self.formula.split())}>"

    def __getstate__(self) -> dict[str, Any]:
        spec, settings, pack = self._recipe.spec, self._settings, persistence.pack
        return {
            "format_version": persistence.FORMAT_VERSION,
            "formula": spec.formula,
            "columns": list(spec.scope.columns),
            "vectors": list(spec.scope.vectors),
            "reserved": spec.reserved,
            "namespace": {name: pack(name, v) for name, v in (spec.scope.constants | spec.scope.functions).items()},
            "learnt": self._recipe.learnt,
            "family": pack("The family", getattr(settings.family, "given", settings.family)),
            "working_density": pack("The working density", settings.working_density),
            "method": settings.method,
            "error_corr": None if settings.error_corr is None else dict(settings.error_corr),
            "start": settings.start,
            "legacy": settings.legacy,
            "sample": None if self._sample is None else persistence.save_sample(self._sample),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        persistence.check_version(state)
        unpack = persistence.unpack
        scope = Scope(state["columns"], {name: unpack(name, v) for name, v in state["namespace"].items()}, None)
        scope.vectors = dict.fromkeys(state["vectors"])
        recipe = Recipe(
            Specification(state["formula"], scope, state["reserved"], list(state["start"])), state["learnt"]
        )
        family, density = (
            unpack("The family", state["family"]),
            unpack("The density", state["working_density"]),
        )
        settings = Settings(
            family if isinstance(family, persistence.Unloadable) else Family(family),  # type: ignore[arg-type]
            state["method"],
            state["error_corr"],
            state["start"],
            density,
            state.get("legacy", True),
        )
        # An object that did not load would stop the data from being set up, but not the estimates from showing.
        lost = [v for v in (family, density, *scope.namespace.values()) if isinstance(v, persistence.Unloadable)]
        sample = persistence.load_sample(state["sample"]) if state["sample"] else None
        MEVS.__init__(self, recipe, None if lost else sample, settings)
        self._sample, self._unloadable = sample, lost


def _checked_start(start: Any) -> dict[str, float]:
    try:
        values = {} if start is None else {str(name): float(value) for name, value in start.items()}
    except (AttributeError, TypeError, ValueError):
        values = {"": np.nan}
    if not np.isfinite(list(values.values())).all():
        raise MEVSError('start= must map each parameter to a finite number, as in {"a": 1, "b": 0.5}.')
    return values


mevs = MEVS.from_formula
