"""The corrected and conditional scores of Gaussian, logistic and Poisson models."""

import numpy as np

from ..._arrays import Array
from ...design.data import ModelData
from ...design.response import Response
from ...exceptions import MEVSError
from ...fitting.closed_forms import ClosedForms
from ...fitting.moments import gaussian_moments, has_corrected_score
from ...fitting.response_distribution import require_distribution
from ...measurement.errors import Errors
from ...scores.base import Affine, Score
from ...scores.conditional import CountConditional, LogisticConditional
from ...scores.corrected import GaussianCorrected, LogisticCorrected, PoissonCorrected
from ...scores.matrix_method import MatrixCorrectedResponse
from ...scores.system import System


class GLMClosedForms(ClosedForms):
    """Those of a ``response`` with its family's canonical link."""

    def __init__(self, response: Response) -> None:
        self.response = response
        self.family = response.family

    def prefers_corrected(self, data: ModelData) -> bool:
        if not has_corrected_score(data):
            return False
        if not data.latent:
            return True
        if self.family.name == "poisson":
            return data.settings.conventions.corrects_counts
        # Binomial counts have the more precise conditional score.
        return self.family.name != "binomial"

    def check_corrected(self, data: ModelData) -> None:
        if not has_corrected_score(data):
            raise MEVSError(
                'method="corrected" needs a Gaussian model with the identity link, polynomial in the true values, or '
                "a log-linear model of counts or a logistic model of proportions, linear in them, with normal error. "
                'Use method="auto".'
            )
        if data.latent and max(data.dependence.degrees) > 1:
            data.errors.require_joint_distribution()

    def corrected(self, data: ModelData, errors: Errors) -> Score:
        if self.family.is_linear:
            return self._corrected(*gaussian_moments(data, errors))
        return self._corrected(*data.dependence.affine(errors))

    def _corrected(self, h: Array, omega: Array) -> Affine:
        y = self.response.y
        if self.family.is_linear:
            return GaussianCorrected(y, h, omega)
        if self.family.kind == "binomial":
            return LogisticCorrected(y, h, omega, self.response.trials)
        return PoissonCorrected(y, h, omega)

    def prefers_conditional(self, data: ModelData) -> bool:
        if data.response_rates and not data.is_binary:
            return False
        return self.family.canonical and not self.family.is_linear and data.dependence.is_affine_with_normal_error

    def check_conditional(self, data: ModelData) -> None:
        if not self.prefers_conditional(data):
            raise MEVSError(
                'method="conditional" needs a logistic or log-linear Poisson model, linear in the true values, with '
                'normal error. Use method="auto".'
            )
        require_distribution(data, "The conditional score")

    def conditional(self, data: ModelData, errors: Errors) -> Score:
        y, trials = self.response.y, self.response.trials
        h, omega = data.dependence.affine(errors)
        if data.response_rates:
            by_outcome = tuple(LogisticConditional(np.full(data.nobs, outcome), h, omega) for outcome in (0.0, 1.0))
            return MatrixCorrectedResponse(by_outcome, data.response_rates.weights)
        if self.family.kind != "binomial":
            return CountConditional(y, h, omega, None)
        if (trials == 1).all():
            return LogisticConditional(y, h, omega)
        return CountConditional(y, h, omega, trials)

    def affine(self, h: Array, omega: Array) -> Affine:
        """A 0/1 response has no corrected score."""
        if self.response.is_binary:
            return LogisticConditional(self.response.y, h, omega)
        return self._corrected(h, omega)

    def level_information(self, system: System, params: Array, residuals: Array) -> Array:
        _, information = system.score.linearise_level(system.local(params))
        return information * self.response.row_weights
