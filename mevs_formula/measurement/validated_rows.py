"""What the errors share that offer only their true values, in the rows that were validated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NoReturn, TypeVar

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..offers import Offer
from .interface import MeasurementError
from .learning.chances import Chances
from .learning.study import Readings
from .summaries import ErrorSize, Rates

#: Fewer validated rows than this show nothing of an error.
FEWEST_VALIDATED = 3
#: Where the summary says that such an error's size comes from.
SOURCE = "validated rows"

Kind = TypeVar("Kind", bound="KnownInRows")


@dataclass(frozen=True)
class Pairs:
    """A variable's readings and its true values, which have blanks. Both are (n,): numbers, or level numbers."""

    readings: Array
    truth: Array
    #: Empty unless it is a category.
    levels: list[str]

    @classmethod
    def of(cls, readings: Readings) -> "Pairs":
        """Those of the main rows, of which some must be validated."""
        main = slice(readings.study.nobs)
        pairs = cls(readings.values[0, main], readings.truth[main], readings.levels)
        count = pairs.known.sum()
        if count < FEWEST_VALIDATED:
            raise MEVSError(
                f"truth= of {readings.label} is known in {count} of the rows that are fitted. An error that may "
                f"depend on the response can be corrected only from such rows, and not from validation=. Validate "
                f"more of them."
            )
        return pairs

    @property
    def known(self) -> Array:
        """Whether each row has its true value."""
        return np.isfinite(self.truth)

    def filled(self, otherwise: Array) -> Array:
        """The true values, with ``otherwise`` in the blanks."""
        return np.where(self.known, self.truth, otherwise)

    def indicators(self, numbers: Array) -> Array:
        """(levels, n), with none set for a blank."""
        return (numbers == np.arange(len(self.levels))[:, None]).astype(float)

    def matrix(self, weights: Array) -> Array:
        """P(observed i, given true j), under ``weights`` that are 0 in the rows that were not validated."""
        table = (self.indicators(self.readings) * weights) @ self.indicators(self.truth).T
        return table / (table.sum(axis=0) + 1e-300)

    def covariance(self, weights: Array) -> Array:
        """That of the reading and the true value, (2, 2), under such ``weights``."""
        return np.cov(self.readings, self.filled(self.readings), aweights=weights, ddof=0)


@dataclass(frozen=True, kw_only=True)
class KnownInRows(MeasurementError):
    """An error of which nothing is assumed. It has no size to correct by, and its summary only describes it."""

    pairs: Pairs
    #: Of being validated in every such variable of the model. They are found once all of those have been read.
    chances: Chances | None = None

    def given(self: Kind, chances: Chances, weights: Array) -> Kind:
        """With the rows' chances of being validated. ``weights`` (n,) are the rows' own."""
        return replace(self, chances=chances)

    @property
    def stand_in(self) -> Array:
        """What takes the true value's place, (n,), in the same way in every row."""
        return self.pairs.readings

    @property
    def is_zero(self) -> bool:
        return False

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.VALIDATED_ROWS})

    def refusal(self, method: str, was_requested: bool) -> str | None:
        if was_requested:
            return (
                f'method="{method}" cannot allow for the error in {self.label}, which may depend on the response and '
                f'is corrected from the validated rows. Use method="auto".'
            )
        return (
            f"The error in {self.label} is corrected from the validated rows, where every other variable must be "
            f'exact or validated too. Write each other me() as me(w, truth=x, kind="differential"), or take it as '
            f"exact."
        )

    def sizes_to_try(self, given: Mapping[str, object], weights: Array) -> NoReturn:
        self.assuming(None)

    def assuming(self, size: object) -> NoReturn:
        raise MEVSError(
            f"Nothing is assumed of the error in {self.label}, so it has no size for sensitivity() to vary: the "
            f"validated rows decide the correction. compare() shows how large that is, and plot_error() the errors. "
            f"To try sizes of an error that is unrelated to the rest, declare it by sd=, or by sensitivity= and "
            f"specificity=."
        )

    def described(self, weights: Array, of_response: bool = False) -> ErrorSize | Rates:
        """Its ``summary``: what the validated rows show of it, each standing for the rows that are like it."""
        assert self.chances is not None
        pairs = self.pairs
        for_all = self.chances.standing_for_all(weights)
        design = (
            f"Validated in {self.chances.rows.sum()} rows, which are weighted by their fitted chances. Nothing is "
            f"assumed of the error. The figures above describe it, and the correction does not use them."
        )
        if pairs.levels:
            matrix = pairs.matrix(for_all)
            observed = pairs.indicators(pairs.readings) @ weights / weights.sum()
            true = pairs.indicators(pairs.truth) @ for_all / for_all.sum()
            no_se = np.full(matrix.shape, np.nan)
            return Rates(self.label, pairs.levels, self.source, design, matrix, no_se, False, observed, true)
        (of_reading, shared), (_, of_truth) = pairs.covariance(for_all)
        variance = max(of_reading - 2 * shared + of_truth, 0.0)
        return ErrorSize(
            label=self.label,
            var=variance,
            sd=np.sqrt(variance),
            reliability=shared**2 / (of_reading * of_truth + 1e-300),
            var_se=np.nan,
            dist="any",
            source=self.source,
            design=design,
            of_response=of_response,
        )
