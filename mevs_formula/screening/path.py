"""The path among terms that won a search, whose full fit is too far off to judge the smaller models by."""

import numpy as np

from .._arrays import Array, inverse
from ..fitting.model_fit import ModelFit
from ..selection.design_effects import DesignEffects, typical_ratio
from ..selection.losses import LOSSES, Loss, QuasiLoss
from ..selection.path import Point
from ..selection.refits import RefittedPath

#: For normal data, the log of the sandwich's ratio to the textbook's variance has an SD of 2 / sqrt(n). So they agree
#: within 2.5 SDs if it is under this over sqrt(n).
AGREEMENT = 5


class ScreenedPath(RefittedPath):
    """A path of refits, each step of which is judged by the design effects at its own larger end."""

    def _new_loss(self) -> Loss:
        if LOSSES[self.options.loss] is QuasiLoss:
            return _StepwiseQuasiLoss(self.full, self.coordinates)
        return super()._new_loss()


class _StepwiseQuasiLoss(QuasiLoss):
    """The quasi-deviance, with those design effects."""

    def _effects_for(self, start: Point, end: Point) -> DesignEffects:
        larger = max(start.gamma, end.gamma, key=np.count_nonzero)
        return _EffectsAtRefit(self.effects, self.coordinates.matrix @ larger, self.coordinates.active(larger))


class _EffectsAtRefit(DesignEffects):
    """The design effects at ``params``, which is the root with only the ``kept`` coordinates.

    The winners' sandwiches are small by chance, so the textbook's variance is used wherever they do not contradict it.
    """

    def __init__(self, at_full_fit: DesignEffects, params: Array, kept: Array) -> None:
        vars(self).update(vars(at_full_fit))
        full = self.full
        coordinates = self.coordinates
        self.df -= np.count_nonzero(~kept)
        self.row_meat, self.meat = self._meats(params)
        if not full.equations.is_linear:
            self.information = coordinates.information(full.equations.linearise(params)[1])
        block = np.ix_(kept, kept)
        self.bread = np.zeros_like(self.bread)
        self.bread[block] = inverse(self.information[block])
        self.typical = typical_ratio(self.row_meat[block], self.information[block], self.bread[block])
        self._textbook: Array | None = None
        if isinstance(full, ModelFit) and _has_textbook_meat(full):
            self._textbook = coordinates.information(_textbook_meat(full, params))

    def _raw_ratio(self, directions: Array, meat: Array, information: float) -> float:
        sandwich = super()._raw_ratio(directions, meat, information)
        if self._textbook is None:
            return sandwich
        textbook = super()._raw_ratio(directions, self._textbook, information)
        if abs(np.log(sandwich / textbook + 1e-300)) < AGREEMENT / np.sqrt(self.full.nobs):
            return textbook
        return sandwich


def _has_textbook_meat(fit: ModelFit) -> bool:
    """Whether it is a plain linear model, with independent rows and errors of known size."""
    data = fit.data
    if not fit.system.is_linear or fit.profile or fit.nuisances or data.has_misclassification or data.error_bars:
        return False
    if len(data.weights) > 1 or fit.sampling.is_clustered:
        return False
    return not data.latent or max(data.dependence.degrees) <= 1


def _textbook_meat(fit: ModelFit, params: Array) -> Array:
    """The rows' covariance if their noise were alike, (d, d)."""
    columns = np.zeros((len(params), fit.nobs))
    columns[fit.observed_blocks.indices[0]] = fit.observed_blocks.matrices[0]
    residuals = fit.system.level_residuals(params)
    with_residual = columns @ residuals / fit.nobs
    homoscedastic = np.mean(residuals**2) * (columns @ columns.T) / fit.nobs
    return homoscedastic + np.outer(with_residual, with_residual)
