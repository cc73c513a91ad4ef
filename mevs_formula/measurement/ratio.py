"""Error whose variance is a known multiple of the response's."""

from .classical import ClassicalError
from .continuous import ContinuousError
from .learning.study import Readings


class RatioError(ClassicalError):
    """Error whose variance is a known multiple of the response's."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        return None
