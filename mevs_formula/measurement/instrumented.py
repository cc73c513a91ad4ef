"""Classical error of unknown size, identified by an instrument."""

from ..offers import Offer
from .classical import ClassicalError
from .continuous import ContinuousError
from .laws import as_law
from .learning.study import Readings


class InstrumentedError(ClassicalError):
    """Classical error in a variable whose true value, but not its error, is correlated with ``instruments``."""

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        instruments = readings.arguments.get("instrument")
        if instruments is None:
            return None
        law = as_law(readings.arguments.get("dist", "normal"), readings.label)
        observed = readings.values[0, : readings.study.nobs]
        return cls(readings.label, "instrument", observed, 0.0, law, instruments=instruments)

    @property
    def is_zero(self) -> bool:
        return False

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.INSTRUMENT})

    def refusal(self, method: str, was_requested: bool) -> str | None:
        if was_requested:
            return f'method="{method}" needs the error\'s size, not instrument=. Give var=.'
        return None

    def assuming(self, variance: float) -> ContinuousError:
        return ClassicalError(self.label, "assumed", self.observed, variance, self.law, copies=self.copies)
