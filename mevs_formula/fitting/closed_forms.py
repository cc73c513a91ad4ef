"""A response's corrected and conditional scores."""

from abc import ABC, abstractmethod

from .._arrays import Array
from ..design.data import ModelData
from ..measurement.errors import Errors
from ..scores.base import Affine, Score
from ..scores.system import System


class ClosedForms(ABC):
    """The scores that one kind of response has in closed form, and when each applies."""

    @abstractmethod
    def prefers_corrected(self, data: ModelData) -> bool:
        """Whether the corrected score is the default for these data."""

    @abstractmethod
    def check_corrected(self, data: ModelData) -> None:
        """Refuse data to which it does not apply."""

    @abstractmethod
    def corrected(self, data: ModelData, errors: Errors) -> Score:
        """The corrected score, if the errors were these."""

    @abstractmethod
    def prefers_conditional(self, data: ModelData) -> bool:
        """Whether the conditional score is the default, where the corrected one is not."""

    @abstractmethod
    def check_conditional(self, data: ModelData) -> None:
        """Refuse data to which it does not apply."""

    @abstractmethod
    def conditional(self, data: ModelData, errors: Errors) -> Score:
        """The conditional score, if the errors were these."""

    @abstractmethod
    def affine(self, h: Array, omega: Array) -> Affine:
        """The more robust of the two for a predictor c'h, where h is (K, n) and has error covariance ``omega``."""

    @abstractmethod
    def level_information(self, system: System, params: Array, residuals: Array) -> Array:
        """Each row's weighted information for a change in its linear predictor, given its ``level_residuals``."""
