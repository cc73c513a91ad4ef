"""Berkson error."""

from dataclasses import fields, replace

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..offers import Offer
from .classical import ClassicalError, law_of
from .continuous import ContinuousError
from .learning.study import ALARM, Readings
from .validation import validated_rows, with_exact_rows


class BerksonError(ContinuousError):
    """Berkson error: X = W + U, where U has mean 0 and is independent of W, as when W is a dose that was set."""

    KIND = "berkson"
    widens_readings = False

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        given = readings.arguments
        if readings.kind is not cls:
            return None
        if len(readings.values) > 1 or given.keys() & {"reliability", "instrument"}:
            raise MEVSError(
                f"{readings.label} has Berkson error, whose size the readings cannot show. Give sd=, var= or truth=."
            )
        error = _validated(readings) if "truth" in given else ClassicalError.read(readings)
        assert error
        # A Berkson error is independent of the reading, whatever its SD was worked out from.
        error = replace(error, source=f"{error.source}, Berkson", cautions=error.cautions if "truth" in given else ())
        return cls(**{field.name: getattr(error, field.name) for field in fields(error)})

    def check(self, noise: float, total: float, left: float) -> list[str]:
        return []

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.POSTERIOR})

    def refusal(self, method: str, was_requested: bool) -> str | None:
        if was_requested:
            return f'method="{method}" is for classical error, and that of {self.label} is Berkson. Use "auto".'
        return None

    def unreliability(self, weights: Array) -> float:
        """A reliability describes classical error only."""
        return np.nan


def _validated(readings: Readings) -> ContinuousError:
    """Choice by the reading leaves this error as it is, and choice by the response does not."""
    study, subsample, reading = readings.study, validated_rows(readings), readings.values[0]
    rows, gaps = subsample.rows, readings.arguments["truth"] - reading
    variance, influence = study.ratio(gaps**2, rows, subsample.weights)
    products = np.array([gaps, study.centred(gaps, rows) * study.centred(reading, rows)]) * subsample.weights
    caution = (
        f"The validation data contradict Berkson error in {readings.label}: the true value's mean is not the reading. "
        f"Drop kind=, and those rows will decide."
    )
    error = BerksonError(readings.label, "validation", reading[: study.nobs], variance, law_of(readings))
    error = replace(
        error,
        influence=subsample.adjusted(influence),
        cautions=(caution,) * (study.p_value(products, rows) < ALARM),
        evidence=np.array([reading[rows], gaps[rows]]),
        design="The error is Berkson, as declared.",
    )
    return with_exact_rows(error, subsample)
