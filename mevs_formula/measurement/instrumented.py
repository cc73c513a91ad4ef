"""Classical error of unknown size, identified by an instrument."""

from dataclasses import dataclass, field, replace
from typing import Any

from .._arrays import Array
from ..exceptions import MEVSError
from .classical import ClassicalError
from .copies import Copies
from .errors import MeasurementError
from .laws import as_law
from .study import Readings


@dataclass(frozen=True)
class InstrumentedError(ClassicalError):
    """Classical error in a variable whose true value, but not its error, is correlated with ``instruments``."""

    instruments: Array = field(kw_only=True)

    @classmethod
    def read(cls, readings: Readings) -> Any:
        if (instruments := readings.arguments.get("instrument")) is None:
            return None
        law = as_law(readings.arguments.get("dist", "normal"), readings.label)
        return cls(
            readings.label, "instrument", readings.values[0, : readings.study.nobs], 0.0, law, instruments=instruments
        )

    @property
    def is_zero(self) -> bool:
        return False

    def method_for(self, requested: str) -> str:
        if requested not in ("auto", "corrected", "instrumental", "naive"):
            raise MEVSError(f'method="{requested}" needs the error\'s size, not instrument=. Give var=.')
        return requested if requested == "naive" else "instrumental"

    def in_every_copy(self, copies: Copies) -> MeasurementError:
        by_row = replace(self, instruments=copies.by_row(self.instruments))
        return MeasurementError.in_every_copy(by_row, copies)

    def assuming(self, variance: float) -> MeasurementError:
        return ClassicalError(self.label, "assumed", self.observed, variance, self.law, copies=self.copies)
