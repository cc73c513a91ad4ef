"""Berkson error."""

from dataclasses import fields, replace

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError, require_choice
from .classical import ALARM, ClassicalError, p_value_of_mean
from .errors import MeasurementError, Readings


class BerksonError(MeasurementError):
    """Berkson error: X = W + U, where U has mean 0 and is independent of W, as when W is a dose that was set."""

    ARGUMENTS = ("kind",)
    widens_readings = False

    @classmethod
    def read(cls, readings: Readings) -> MeasurementError | None:
        kind, given = readings.arguments.get("kind", "classical"), readings.arguments
        require_choice("kind", kind, ["classical", "berkson"])
        if kind != "berkson":
            return None
        if len(readings.values) > 1 or given.keys() & {"reliability", "instrument"}:
            raise MEVSError(
                f"{readings.label} has Berkson error, whose size the readings cannot show. Give sd=, var= or truth=."
            )
        error = ClassicalError.read(readings)
        error = replace(error, source=f"{error.source}, Berkson", cautions=_contradictions(readings))
        if error.evidence is not None:
            error = replace(error, evidence=np.array([error.evidence.sum(axis=0), -error.evidence[1]]))
        return cls(**{field.name: getattr(error, field.name) for field in fields(error)})

    def check(self, noise: float, total: float, left: float) -> list[str]:
        return []

    def method_for(self, requested: str) -> str:
        if requested not in ("auto", "structural", "naive"):
            raise MEVSError(
                f'method="{requested}" is for classical error, and that of {self.label} is Berkson. Use "auto".'
            )
        return requested if requested == "naive" else "structural"

    def unreliability(self, weights: Array) -> float:
        """A reliability describes classical error only."""
        return np.nan


def _contradictions(readings: Readings) -> tuple[str, ...]:
    if "truth" not in readings.arguments:
        return ()
    known = np.isfinite(readings.arguments["truth"])
    observed = readings.values[0, known]
    gap = readings.arguments["truth"][known] - observed
    if min(p_value_of_mean(gap), p_value_of_mean((gap - gap.mean()) * (observed - observed.mean()))) >= ALARM:
        return ()
    return (
        f"The validation data contradict Berkson error in {readings.label}: the true value's mean is not the reading. "
        f"If the error is classical, drop kind=.",
    )
