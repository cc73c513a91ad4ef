"""Error that may depend on the response."""

from .classical import ClassicalError
from .continuous import ContinuousError
from .learning.study import Readings


class DifferentialError(ClassicalError):
    """Error that may depend on the response."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        return None


class DifferentialMisclassification(ClassicalError):
    """Error that may depend on the response."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        return None


class ValidatedResponse(ClassicalError):
    """Error that may depend on the response."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        return None
