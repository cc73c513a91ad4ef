"""The table of the kinds of error."""

from .berkson import BerksonError
from .classical import ClassicalError
from .errors import MeasurementError, Readings
from .instrumented import InstrumentedError

#: The first to accept a declaration is its kind.
KINDS_OF_ERROR: list[type[MeasurementError]] = [BerksonError, InstrumentedError, ClassicalError]


def read_error(readings: Readings) -> MeasurementError:
    return next(error for kind in KINDS_OF_ERROR if (error := kind.read(readings)))
