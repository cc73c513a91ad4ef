"""The table of the kinds of error."""

from collections.abc import Mapping

from ..exceptions import require_choice
from .berkson import BerksonError
from .classical import ClassicalError
from .differential import DifferentialError, DifferentialMisclassification, ValidatedResponse
from .error_bars import ErrorBars
from .instrumented import InstrumentedError
from .interface import MeasurementError
from .items import ItemsError
from .learning.study import Readings
from .limits import LimitedError
from .proportional import ProportionalError
from .ratio import RatioError
from .replicates import ReplicatedError
from .sd_function import SdFunctionError
from .stated_rates import MisclassifiedResponse, StatedMisclassification
from .systematic import SystematicError
from .validated_rates import ValidatedMisclassification
from .validation import ValidatedError

#: A declaration's kind is the first of its role that accepts it.
KINDS_OF_ERROR: list[type[MeasurementError]] = [
    DifferentialError,
    RatioError,
    ProportionalError,
    SdFunctionError,
    LimitedError,
    ItemsError,
    BerksonError,
    SystematicError,
    InstrumentedError,
    ValidatedError,
    ReplicatedError,
    ClassicalError,
    DifferentialMisclassification,
    ValidatedMisclassification,
    StatedMisclassification,
    ValidatedResponse,
    MisclassifiedResponse,
    ErrorBars,
]


def declared_kind(arguments: Mapping[str, object]) -> type[MeasurementError] | None:
    """The kind that ``kind=`` names, if that is among the arguments of a ``me()``."""
    if "kind" not in arguments:
        return None
    by_name = {}
    for kind in KINDS_OF_ERROR:
        is_inherited = "KIND" not in vars(kind)
        if kind.KIND and not is_inherited:
            by_name[kind.KIND] = kind
    require_choice("kind", arguments["kind"], sorted(by_name))
    return by_name[str(arguments["kind"])]


def read_error(readings: Readings) -> MeasurementError:
    """The error that the declaration describes."""
    candidates = (kind.read(readings) for kind in KINDS_OF_ERROR if kind.ROLE is readings.role)
    return next(error for error in candidates if error is not None)
