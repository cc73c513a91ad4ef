"""The formula model."""

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from . import persistence
from ._arrays import Array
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
from .scores.efficient.score import check_working_density
from .selection.options import Options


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
        self._label(endog, exog, text_of(recipe.spec.response), [column.name for column in recipe.columns])
        self.formula, self.family = recipe.spec.formula, settings.family.statsmodels

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = "gaussian",
        *,
        weights: Any = None,
        groups: Any = None,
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
            A column's name or an array: case weights, and clusters for the sandwich.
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
        known = ["family", "weights", "groups", "error_corr", "method", "start", "missing", "working_density"]
        refuse_unknown("mevs()", unknown, known)
        require_choice("method", method, METHODS)
        check_working_density(working_density)
        settings = Settings(Family(family), method, error_corr, _checked_start(start), working_density)
        frame, caller = as_frame(data), sys._getframe(1)
        scope = Scope(list(frame.columns), ChainMap(dict(caller.f_locals), caller.f_globals), frame.index)
        reserved = [column for column in (weights, groups) if isinstance(column, str)]
        spec = Specification(formula, scope, reserved, list(settings.start))
        sample = draw_sample(spec, frame, weights, groups, missing)
        scope.close()
        model = cls(Recipe.blank(spec), sample, settings)
        warn_of(model._warned)
        return model

    def _with_data(self, needed_by: str) -> Estimator:
        if self._estimator is None:
            raise no_data(needed_by)
        return self._estimator

    def _run(self, options: Options, tick: Callable[[], None]) -> ModelRun:
        return ModelRun(self._with_data("Fitting"), options, tick)

    def _without_data(self) -> "MEVS":
        return MEVS(self._recipe, None, self._settings)

    def predict(self, params: Any, exog: Any = None, which: str = "mean") -> Array:
        """The prediction of a model without smooths at ``params``, for the frame ``exog`` or the data."""
        if self._recipe.spec.smooths or np.shape(params) != (len(self.exog_names),):
            raise MEVSError("params must hold every coefficient, and a smooth's are not in it. Use results.predict().")
        rows = self._with_data("Prediction without new data").problem if exog is None else exog
        return self._forecaster.predict(np.asarray(params, dtype=float), rows, which).to_numpy()

    def __repr__(self) -> str:
        return f"<MEVS {self._settings.family.name}: {' '.join(self.formula.split())}>"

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
            "family": pack("The family", settings.family.given),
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
            Family(family), state["method"], state["error_corr"], state["start"], density, state.get("legacy", True)
        )
        # An object that did not load would stop the data from being set up, but not the estimates from showing.
        usable = not any(isinstance(v, persistence.Unloadable) for v in (density, *scope.namespace.values()))
        sample = persistence.load_sample(state["sample"]) if state["sample"] else None
        MEVS.__init__(self, recipe, sample if usable else None, settings)
        self._sample = sample


def _checked_start(start: Any) -> dict[str, float]:
    try:
        values = {} if start is None else {str(name): float(value) for name, value in start.items()}
    except (AttributeError, TypeError, ValueError):
        values = {"": np.nan}
    if not np.isfinite(list(values.values())).all():
        raise MEVSError('start= must map each parameter to a finite number, as in {"a": 1, "b": 0.5}.')
    return values


mevs = MEVS.from_formula
