"""The table of the kinds of error."""

from ..exceptions import require_choice
from .berkson import BerksonError
from .classical import ClassicalError
from .errors import MeasurementError
from .instrumented import InstrumentedError
from .replicates import ReplicatedError
from .study import Readings, Study
from .systematic import SystematicError
from .validation import ValidatedError

#: The first to accept a declaration is its kind.
KINDS_OF_ERROR: list[type[MeasurementError]] = [
    BerksonError,
    SystematicError,
    InstrumentedError,
    ValidatedError,
    ReplicatedError,
    ClassicalError,
]


def check_kinds(study: Study) -> None:
    kinds = sorted({kind.KIND for kind in KINDS_OF_ERROR if kind.KIND})
    for own in study.variables:
        require_choice("kind", own.arguments.get("kind", "classical"), kinds)


def read_error(readings: Readings) -> MeasurementError:
    return next(error for kind in KINDS_OF_ERROR if (error := kind.read(readings)))
