"""All of a model's errors."""

from dataclasses import dataclass
from functools import cached_property

from .error_bars import ErrorBars
from .errors import Errors
from .interface import MeasurementError
from .misclassification import Misclassification


@dataclass(frozen=True)
class DeclaredErrors:
    """Every error that a formula declares, by its role. Some may be zero."""

    continuous: Errors
    factors: list[Misclassification]
    response: MeasurementError | None

    @property
    def every(self) -> list[MeasurementError]:
        every: list[MeasurementError] = [*self.continuous.variables, *self.factors]
        if self.response is not None:
            every.append(self.response)
        return every

    @property
    def misclassifications(self) -> list[Misclassification]:
        """Of the factors, then of the response."""
        return [error for error in self.every if isinstance(error, Misclassification)]

    @property
    def error_bars(self) -> ErrorBars | None:
        return self.response if isinstance(self.response, ErrorBars) else None

    @property
    def response_rates(self) -> Misclassification | None:
        return self.response if isinstance(self.response, Misclassification) else None

    @cached_property
    def nonzero(self) -> "DeclaredErrors":
        """Those that a method has to allow for."""
        continuous = [j for j, error in enumerate(self.continuous.variables) if not error.is_zero]
        factors = [error for error in self.factors if not error.is_zero]
        response = None if self.response is None or self.response.is_zero else self.response
        return DeclaredErrors(self.continuous.subset(continuous), factors, response)
