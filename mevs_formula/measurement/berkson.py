"""Berkson error."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..offers import Offer
from .classical import law_of, stated_error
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
        if readings.has_truth:
            error = _validated(readings)
        else:
            # A Berkson error is independent of the reading, whatever its SD was worked out from.
            error = replace(stated_error(readings), cautions=())
        return replace(cls.recast(error), source=f"{error.source}, Berkson")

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
    """The error that validated rows show. Choice by the reading leaves it as it is, and by the response does not."""
    study = readings.study
    subsample = validated_rows(readings)
    rows = subsample.rows
    reading = readings.values[0]
    gaps = readings.truth - reading
    variance, influence = study.ratio(gaps**2, rows, subsample.weights)
    with_reading = study.centred(gaps, rows) * study.centred(reading, rows)
    products = np.array([gaps, with_reading]) * subsample.weights
    cautions = []
    if study.p_value(products, rows) < ALARM:
        cautions.append(
            f"The validation data contradict Berkson error in {readings.label}: the true value's mean is not the "
            f"reading. Drop kind=, and those rows will decide."
        )
    error = BerksonError(
        readings.label,
        "validation",
        reading[: study.nobs],
        variance,
        law_of(readings),
        influence=subsample.adjusted(influence),
        cautions=tuple(cautions),
        evidence=np.array([reading[rows], gaps[rows]]),
        design="The error is Berkson, as declared.",
    )
    return with_exact_rows(error, subsample)
