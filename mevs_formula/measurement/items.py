"""Indicators of one true value."""

from .classical import ClassicalError
from .continuous import ContinuousError
from .learning.study import Readings


class ItemsError(ClassicalError):
    """Indicators of one true value."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        return None
