"""The rule that picks a score: the cheapest one that is consistent for the model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..families.family import KINDS
from ..measurement.errors import Errors
from . import shape
from .base import Score
from .conditional import CountConditional, LogisticConditional
from .corrected import GaussianCorrected, LogisticCorrected, PoissonCorrected, polynomial_moments
from .efficient.score import MAX_VARIABLES, efficient_score
from .instrumental import InstrumentalScore
from .likelihood import Likelihood
from .predictor import LinearPredictor

NEEDS = {
    "corrected": "a Gaussian model with the identity link, polynomial in the true values, or a log-linear "
    "model of counts or a logistic model of proportions, linear in them, with normal error",
    "conditional": "a logistic or log-linear Poisson model, linear in the true values, with normal error",
}


@dataclass(frozen=True)
class Situation:
    """What decides the score. ``variables(k)`` lists the variables that function k depends on."""

    likelihood: Likelihood
    errors: Errors
    variables: Callable[[int], list[int]]
    #: The observed values, moved where need be into the domain of the formula's functions.
    plug_in: Array
    working_density: Any

    @property
    def linear_predictor(self) -> LinearPredictor:
        assert isinstance(self.likelihood.predictor, LinearPredictor)
        return self.likelihood.predictor

    @cached_property
    def shared(self) -> bool:
        return self.linear_predictor.is_shared(np.zeros((self.linear_predictor.size, 2)), self.plug_in[:, :, None])

    @cached_property
    def degrees(self) -> list[float]:
        if not isinstance(self.likelihood.predictor, LinearPredictor):
            return [np.inf]
        return shape.degrees(self.linear_predictor, self.errors.observed, self.errors.sd, self.shared)

    @cached_property
    def instrumented(self) -> list[int]:
        """The functions that involve a variable with an instrument."""
        has = [variable.instruments is not None for variable in self.errors.variables]
        return [k for k in range(len(self.degrees)) if any(has[j] for j in self.variables(k))]

    @cached_property
    def affine_parts(self) -> tuple[Array, Array]:
        return shape.affine_parts(self.linear_predictor, self.errors.observed, self.shared)

    def affine(self, errors: Errors) -> tuple[Array, Array, Array]:
        h, derivative = self.affine_parts
        omega = np.einsum(
            "ka...,la...->kl...", np.einsum("kb...,ba...->ka...", derivative, errors.covariance), derivative
        )
        return self.likelihood.y, h, omega

    @cached_property
    def is_binary(self) -> bool:
        """Whether the response's mean is its whole law."""
        y, trials = self.likelihood.y, self.likelihood.trials
        return self.likelihood.family.kind == "binomial" and trials.max() <= 1 and bool(np.isin(y, (0, 1)).all())

    @cached_property
    def is_affine_normal(self) -> bool:
        return max(self.degrees) <= 1 and self.errors.all_normal

    @cached_property
    def has_corrected_score(self) -> bool:
        family, degree = self.likelihood.family, max(self.degrees)
        if family.is_linear:
            return degree <= 1 or (degree < np.inf and all(v.law.is_light_tailed for v in self.errors.variables))
        return family.canonical and self.is_affine_normal and not self.is_binary

    def mean_only_advice(self) -> str:
        if self.has_corrected_score:
            return 'method="corrected" needs only the mean to be right.'
        if self.is_affine_normal and self.likelihood.family.link_name == "log" and self.likelihood.y.min() >= 0:
            return 'family="quasipoisson" fits the same mean, by method="corrected", and needs nothing else.'
        return 'method="calibration" and "simex" need only the mean to be right, but are approximate.'

    def choose(self, requested: str) -> str:
        family, errors, degree = self.likelihood.family, self.errors, max(self.degrees)
        labels = [variable.label for variable in errors.variables]
        if any(variable.instruments is not None for variable in errors.variables):
            self._check_instruments(requested)
            return "instrumental"
        if errors.correlated and not errors.all_normal and not (family.is_linear and degree <= 1):
            raise MEVSError("error_corr= needs normal errors here: other laws have no one joint form. Drop dist=.")
        available = {
            "corrected": self.has_corrected_score,
            "conditional": family.canonical and self.is_affine_normal and not family.is_linear,
            "efficient": True,
        }
        method = next(name for name, holds in available.items() if holds) if requested == "auto" else requested
        if requested == "auto" and family.name == "binomial" and available["conditional"]:
            method = "conditional"
        if not available[method]:
            raise MEVSError(f'method="{method}" needs {NEEDS[method]}. Use method="auto".')
        if method != "corrected":
            self._check_law_is_known(method)
        if method == "efficient" and family.density is None:
            raise MEVSError(
                f"The {family.kind} family{' with its variance replaced' * (family.kind in KINDS)} has no density to "
                f"correct with. Use another family, or the "
                f'approximate method="simex".'
            )
        if method == "efficient" and len(labels) > MAX_VARIABLES:
            raise MEVSError(
                f"This model needs the general score, which handles at most {MAX_VARIABLES} error-prone "
                f"variables; it has {', '.join(labels)}. Keep the model linear in them with a Gaussian, logistic "
                f'or Poisson family and normal error, or use the approximate method="simex" or "calibration".'
            )
        return method

    def _check_law_is_known(self, method: str) -> None:
        family, y = self.likelihood.family, self.likelihood.y
        if family.quasi and not self.is_binary:
            raise MEVSError(
                f'The {method} score needs the response\'s whole law, and family="{family.name}" states only its '
                f"mean. {self.mean_only_advice()}"
            )
        if family.density and family.density.discrete and (y != np.round(y)).any():
            raise MEVSError(
                f"The {method} score needs whole counts, but the response holds {y[y != np.round(y)][0]:g}. "
                f"For rates, model the counts with offset(log(exposure)). {self.mean_only_advice()}"
            )

    def _check_instruments(self, requested: str) -> None:
        if not self.likelihood.family.is_linear or max(self.degrees) > 1:
            raise MEVSError(
                "instrument= is consistent only for a Gaussian model that is linear in the true values; "
                "elsewhere two-stage fitting is biased. Give var= or replicates instead."
            )
        if requested not in ("auto", "corrected") or self.errors.correlated:
            raise MEVSError('instrument= cannot be combined with error_corr= or a method other than "auto".')
        if any(len(self.variables(k)) > 1 for k in self.instrumented):
            raise MEVSError("A variable with instrument= cannot share a term with another me(). Separate them.")

    def score(self, method: str, errors: Errors, pilot: Callable[[], Array]) -> Score:
        """For ``errors`` of any size. ``pilot()`` gives local coefficients near the solution."""
        family, trials = self.likelihood.family, self.likelihood.trials
        if method == "efficient":
            return efficient_score(self.likelihood, errors, self.errors, self.plug_in, pilot(), self.working_density)
        if max(self.degrees) > 1:
            whole = [int(degree) for degree in self.degrees]
            moments = polynomial_moments(self.linear_predictor, errors, whole, self.variables)
            return GaussianCorrected(self.likelihood.y, *moments)
        y, h, omega = self.affine(errors)
        if method == "instrumental":
            multiplier = h.copy()
            multiplier[self.instrumented] = 1.0
            return InstrumentalScore(y, h, omega, multiplier)
        if method == "corrected" and family.kind == "binomial":
            return LogisticCorrected(y, h, omega, trials)
        if method == "corrected":
            return (GaussianCorrected if family.is_linear else PoissonCorrected)(y, h, omega)
        if family.kind == "binomial" and (trials == 1).all():
            return LogisticConditional(y, h, omega)
        return CountConditional(y, h, omega, trials if family.kind == "binomial" else None)
