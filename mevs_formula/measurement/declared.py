"""All of a model's errors."""

from dataclasses import dataclass
from functools import cached_property

from .errors import Errors
from .interface import MeasurementError
from .learning.chances import Chances
from .misclassification import Misclassification
from .response import AdditiveResponseError
from .validated_rows import KnownInRows


@dataclass(frozen=True)
class DeclaredErrors:
    """Every error that a formula declares, by its role. Some may be zero."""

    continuous: Errors
    factors: list[Misclassification]
    response: MeasurementError | None

    @property
    def every(self) -> list[MeasurementError]:
        """Those of the continuous covariates, then the factors, then the response."""
        every: list[MeasurementError] = [*self.continuous.variables, *self.factors]
        if self.response is not None:
            every.append(self.response)
        return every

    @property
    def misclassifications(self) -> list[Misclassification]:
        """Of the factors, then of the response."""
        return [error for error in self.every if isinstance(error, Misclassification)]

    @property
    def error_bars(self) -> AdditiveResponseError | None:
        """The response's error, if it is additive."""
        if isinstance(self.response, AdditiveResponseError):
            return self.response
        return None

    @property
    def response_rates(self) -> Misclassification | None:
        """The response's error, if it is misclassification."""
        if isinstance(self.response, Misclassification):
            return self.response
        return None

    @property
    def known_in_rows(self) -> list[KnownInRows]:
        """Those of which nothing is known but the true values in some rows."""
        return [error for error in self.every if isinstance(error, KnownInRows)]

    @property
    def chances(self) -> Chances | None:
        """The rows that have all of those true values, with their chances; None if there is no such error."""
        return next((error.chances for error in self.known_in_rows), None)

    @cached_property
    def nonzero(self) -> "DeclaredErrors":
        """Those that a method has to allow for."""
        continuous = [j for j, error in enumerate(self.continuous.variables) if not error.is_zero]
        factors = [error for error in self.factors if not error.is_zero]
        response = self.response
        if response is not None and response.is_zero:
            response = None
        return DeclaredErrors(self.continuous.subset(continuous), factors, response)
