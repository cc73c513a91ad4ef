"""The choice among the ways of fitting a problem."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..selection.selector import restricted_root
from .assembly import Assembly
from .calibration import fit_calibration
from .correction import Correction
from .full import ModelFit
from .naive import pearson_dispersion, solve_naive
from .noise import corrected_dispersion
from .problem import APPROXIMATE, Problem
from .simex import SimexFit


class Estimator:
    """``method`` is what will be used: "glm" if no variable has error, else a score or a comparison method."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.assembly = problem, Assembly(problem)
        self.method = problem.settings.method
        self._correction = None
        self._fit: ModelFit | None = None
        if not problem.latent:
            self.method = "glm"
        elif self.method not in APPROXIMATE:
            self._correction = Correction(self.assembly)
            self.method = self._correction.method

    def fit(self, seed: Any, tick: Callable[[], None]) -> ModelFit:
        try:
            if self.method == "simex":
                return SimexFit(self.assembly, seed, tick)
            self._fit = self._fit or self._solve(tick)
            return self._fit
        except np.linalg.LinAlgError:
            raise MEVSError("The equations are singular for these data. Remove some terms.") from None

    def _solve(self, tick: Callable[[], None]) -> ModelFit:
        if self._correction:
            return self._correction.solve(tick)
        return fit_calibration(self.assembly) if self.method == "calibration" else self._naive

    @cached_property
    def _naive(self) -> ModelFit:
        solved = solve_naive(self.assembly, self.problem.observed_design, final=True)
        return ModelFit(self.assembly, solved, "naive" if self.problem.latent else "glm", [])

    def naive_params(self, kept: Array) -> Array:
        return restricted_root(self._naive, kept)[0][: len(kept)]


def dispersion_of(fit: ModelFit, params: Array, coefs: Array, df: float) -> float:
    """Of the response given the true covariates; NaN where the method does not estimate it."""
    family = fit.family
    if fit.joint:
        return float(np.exp(params[-1]))
    if not family.estimates_scale:
        return float(getattr(family.statsmodels, "alpha", 1.0))
    if fit.method == "corrected":
        return max(corrected_dispersion(fit, params), 0.0) * fit.nobs / (fit.nobs - df)
    if fit.method in ("glm", "naive"):
        return pearson_dispersion(fit.assembly, fit.eta(coefs)) * fit.nobs / (fit.nobs - df)
    return np.nan
