"""Error that may depend on the response: in a number, in a factor, or in the response itself."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from .classical import law_of
from .continuous import ContinuousError
from .interface import Role
from .learning.chances import Chances
from .learning.copies import Copies
from .learning.study import Readings, Study
from .misclassification import Misclassification
from .summaries import ErrorSize, Rates
from .validated_rows import SOURCE, KnownInRows, Pairs


def _is_declared(readings: Readings, kind: str | None) -> bool:
    """Whether the declaration asks for that kind. If so, it must have ``truth=`` and say nothing else of the error."""
    if readings.arguments.get("kind") != kind:
        return False
    if not readings.has_truth:
        raise MEVSError(
            f'kind="{kind}" assumes nothing of the error in {readings.label}, so only true values can show it. '
            f"Give truth= a column that has them in some rows, and no size."
        )
    if others := readings.arguments.keys() - {"kind", "truth", "strata"}:
        raise MEVSError(
            f'kind="{kind}" assumes nothing of the error in {readings.label}, so {min(others)}= does not '
            f"apply. Drop that."
        )
    return True


def _unused_rows(readings: Readings) -> tuple[str, ...]:
    """A caution if rows outside the fit have true values."""
    count = np.count_nonzero(readings.validated & ~readings.study.is_main)
    if not count:
        return ()
    return (
        f"{count} validated rows of {readings.label} lack the response or are in validation=, and are not used: they "
        f"cannot show how its error depends on the response here.",
    )


@dataclass(frozen=True, kw_only=True)
class DifferentialError(KnownInRows, ContinuousError):  # type: ignore[misc]
    """A number whose error may depend on anything. ``observed`` is its true value where known, or else the stand-in."""

    ARGUMENTS = ("kind",)
    KIND = "differential"
    widens_readings = False

    #: The reading, put on the true value's scale and kept within its range, where the formula is defined.
    rescaled: Array

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if not _is_declared(readings, cls.KIND):
            return None
        pairs = Pairs.of(readings)
        if not np.ptp(pairs.truth[pairs.known]):
            raise MEVSError(f"truth= of {readings.label} is the same in all the validated rows. Validate others too.")
        return cls(
            readings.label,
            SOURCE,
            observed=pairs.readings,
            variance=0.0,
            law=law_of(readings),
            cautions=_unused_rows(readings),
            reading=pairs.readings,
            pairs=pairs,
            rescaled=pairs.readings,
        )

    def given(self, chances: Chances, weights: Array) -> "DifferentialError":
        pairs = self.pairs
        for_all = chances.standing_for_all(weights)
        truth = pairs.filled(pairs.readings)
        (_, shared), (_, true_variance) = pairs.covariance(for_all)
        centred = pairs.readings - np.average(pairs.readings, weights=weights)
        slope = np.copysign(np.sqrt(true_variance / np.average(centred**2, weights=weights)), shared)
        line = np.average(truth, weights=for_all) + slope * centred
        rescaled = np.clip(line, np.nanmin(pairs.truth), np.nanmax(pairs.truth))
        variance = float(np.average((rescaled - truth) ** 2, weights=for_all))
        return replace(self, chances=chances, rescaled=rescaled, observed=pairs.filled(rescaled), variance=variance)

    @property
    def stand_in(self) -> Array:
        return self.rescaled

    def in_every_copy(self, copies: Copies) -> ContinuousError:
        pairs = Pairs(copies.by_row(self.pairs.readings), copies.by_row(self.pairs.truth), [])
        return replace(self, pairs=pairs, observed=pairs.readings, reading=pairs.readings, copies=copies)

    def check(self, noise: float, total: float, left: float) -> list[str]:
        return []

    def unreliability(self, weights: Array) -> float:
        """``observed`` already has the true value's spread."""
        return 0.0

    def summary(self, study: Study, weights: Array) -> ErrorSize:
        described = self.described(weights)
        assert isinstance(described, ErrorSize)
        return described


@dataclass(frozen=True, kw_only=True)
class DifferentialMisclassification(KnownInRows, Misclassification):  # type: ignore[misc]
    """A factor whose rates of misclassification may depend on anything."""

    KIND = "differential"

    @classmethod
    def read(cls, readings: Readings) -> Misclassification | None:
        if not _is_declared(readings, cls.KIND):
            return None
        pairs = Pairs.of(readings)
        counts = pairs.indicators(pairs.truth).sum(axis=1)
        if not counts.all():
            raise MEVSError(
                f"No validated row of {readings.label} has the true level {pairs.levels[counts.argmin()]}, so nothing "
                f"shows its effect. Merge levels, or validate more rows."
            )
        observed = pairs.indicators(pairs.readings)
        matrices = pairs.matrix(pairs.known)[..., None]
        cautions = _unused_rows(readings)
        return cls(readings.label, SOURCE, pairs.levels, observed, matrices, cautions=cautions, pairs=pairs)

    def check(self, weights: Array) -> list[str]:
        return list(self.cautions)

    def summary(self, study: Study, weights: Array) -> Rates:
        described = self.described(weights)
        assert isinstance(described, Rates)
        return described


@dataclass(frozen=True, kw_only=True)
class ValidatedResponse(KnownInRows):
    """A response whose true value is known in some rows. Both are on the scale of its mean."""

    ROLE = Role.RESPONSE
    KIND = "differential"

    @classmethod
    def read(cls, readings: Readings) -> "ValidatedResponse | None":
        if not readings.has_truth:
            return None
        if readings.arguments.get("kind", cls.KIND) != cls.KIND:
            raise MEVSError(
                f"Nothing is assumed of the error in a validated response, so kind= of {readings.label} can only be "
                f'"{cls.KIND}". Drop it.'
            )
        return cls(readings.label, SOURCE, pairs=Pairs.of(readings))

    def summary(self, study: Study, weights: Array) -> ErrorSize | Rates:
        return self.described(weights, of_response=True)
