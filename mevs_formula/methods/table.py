"""The table of methods, and the choice among them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..design.data import ModelData
from ..design.settings import Settings
from ..exceptions import MEVSError, NoRootError
from ..selection.options import Options
from . import (
    calibration,
    conditional,
    corrected,
    efficient,
    instrumental,
    naive,
    plausibility,
    simex,
    structural,
    weighted,
)
from .method import Method
from .model_fit import ModelFit

#: ``method="auto"`` takes the first whose ``is_default`` holds.
METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        weighted.METHOD,
        corrected.METHOD,
        conditional.METHOD,
        efficient.METHOD,
        structural.METHOD,
        instrumental.METHOD,
        naive.METHOD,
        naive.GLM,
        calibration.METHOD,
        simex.METHOD,
    )
}


def choices() -> list[str]:
    """What ``method=`` may be. The others follow from the formula."""
    return ["auto", *(name for name in METHODS if name not in ("glm", "instrumental"))]


def choose_method(data: ModelData) -> Method:
    """Refuses before any fitting is done."""
    name = data.settings.method if data.latent or data.has_misclassification else "glm"
    if not data.latent and name in ("conditional", "efficient", "structural"):
        name = "corrected"
    if data.response_error and (data.latent or data.settings.method != "naive"):
        name = data.response_error.method_for(data.settings.method)
        name = name if data.latent or name == "corrected" else "weighted"
    for error in data.errors.variables:
        name = error.method_for(name)
    able = [method for method in METHODS.values() if data.needs <= method.allows]
    method = next((method for method in able if method.is_default(data)), None) if name == "auto" else METHODS[name]
    if method is None or method not in able:
        needs, asked = " and ".join(sorted(data.needs)), name == data.settings.method != "auto"
        raise MEVSError(
            f'method="{name}" does not allow for {needs}. Use method="auto".'
            if asked
            else f"The errors of {', '.join(data.latent)} need the {(method or structural.METHOD).title} in this "
            f"model, which does not allow for {needs}. Simplify their terms, or take one of the variables as exact."
        )
    method.check(data)
    return method


def solve(method: Method, data: ModelData, options: Options, tick: Callable[[], None]) -> ModelFit:
    if method.simulates and options.penalty:
        raise MEVSError(
            f"Selection is not defined for {method.name.upper()}, which has no estimating equations to penalise. "
            f'Call fit(penalty=None), or select with method="auto".'
        )
    try:
        fit = _solve_or_fall_back(method, data, options, tick)
    except np.linalg.LinAlgError:
        raise MEVSError("The equations are singular for these data. Remove some terms.") from None
    fit.cautions += plausibility.beyond_calibration(fit)
    return fit


def _solve_or_fall_back(method: Method, data: ModelData, options: Options, tick: Callable[[], None]) -> ModelFit:
    try:
        return method.solve(data, options.seed, tick)
    except NoRootError as error:
        if (other := _fallback(method, data)) is None:
            raise
        try:
            fit = other.solve(data, options.seed, tick)
        except NoRootError:
            raise NoRootError(f"{error} The {other.title} found no root either.") from None
        fit.cautions.insert(
            0,
            f"The {method.title} gave no answer, so the {fit.method.title} was used, which fits a law for the true "
            f"values. The cause: {str(error).split('. ')[0].rstrip('.')}.",
        )
        return fit


def _fallback(method: Method, data: ModelData) -> Method | None:
    if data.settings.method != "auto" or data.settings.legacy or not (name := method.fallback(data)):
        return None
    try:
        METHODS[name].check(data)
    except MEVSError:
        return None
    return METHODS[name] if data.needs <= METHODS[name].allows else None


def without_linear_fallback(settings: Settings) -> Settings:
    return replace(settings, conventions=replace(settings.conventions, falls_back_if_linear=False))


def as_used(settings: Settings, method: str) -> Settings:
    """With the method that a fit ended up using, so that every repetition of it is the same estimator."""
    if method in ("efficient", "structural"):
        return replace(settings, method=method)
    return without_linear_fallback(settings)
