"""A category that is sometimes recorded wrongly."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..offers import Offer
from .interface import MeasurementError, Role
from .learning.copies import Copies
from .learning.study import Study
from .matrices import stated_matrices
from .sizes import AssumedRates, rates_to_try
from .summaries import Rates

RATE_ARGUMENTS = ("sensitivity", "specificity", "matrix")
#: The correction divides by the matrix's least eigenvalue, which for two levels is sensitivity + specificity - 1.
#: Below the first of these it is 0 but for rounding, and below the second it magnifies noise over fivefold.
NO_BETTER_THAN_CHANCE = 1e-6
BARELY_BETTER = 0.2


@dataclass(frozen=True)
class Misclassification(MeasurementError[AssumedRates]):
    """What the kinds of misclassification share."""

    ROLE = Role.FACTOR

    levels: list[str]
    #: An indicator for each level, (levels, n); for counts, proportions.
    observed: Array
    #: P(observed i, given true j), (levels, levels, n or 1).
    matrices: Array
    #: The same indicators of the true level, all 0 in a row where it is not used.
    truth: Array | None = None
    #: For each estimated rate: its influence, and how a unit of it changes ``matrices``.
    estimates: tuple[tuple[Array, Array], ...] = ()
    design: str = ""
    cautions: tuple[str, ...] = ()
    #: How many observations each row stands for, (n,) or (1,).
    trials: Array = field(default_factory=lambda: np.ones(1))

    @cached_property
    def is_zero(self) -> bool:
        if self.truth is not None or self.estimates:
            return False
        return bool((self.matrices == np.eye(len(self.levels))[..., None]).all())

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.MATRIX})

    @property
    def description(self) -> str:
        return "a misclassified covariate"

    @property
    def by_row(self) -> bool:
        """Whether the rates differ between rows."""
        return self.matrices.shape[2] > 1

    def in_every_copy(self, copies: Copies) -> "Misclassification":
        """From the units that it was learnt from to their rows."""
        return replace(
            self,
            observed=copies.by_row(self.observed),
            matrices=copies.by_row(self.matrices),
            truth=None if self.truth is None else copies.by_row(self.truth),
            estimates=tuple((copies.influence(influence), copies.by_row(move)) for influence, move in self.estimates),
        )

    def _solved(self, values: Array) -> Array:
        """The inverse matrices times (levels, n)."""
        inverses = np.linalg.inv(self.matrices.transpose(2, 0, 1)).transpose(1, 2, 0)
        return np.einsum("xw...,w...->x...", inverses, values)

    @cached_property
    def _unvalidated(self) -> Array | float:
        """1 in the rows whose true level is not used, and 0 in the others."""
        if self.truth is None:
            return 1.0
        return 1 - self.truth.sum(axis=0)

    @cached_property
    def weights(self) -> Array:
        """Signed weights on the true levels, (levels, n), whose mean over the observed level marks the true one."""
        weights = self._unvalidated * self._solved(self.observed)
        if self.truth is not None:
            weights += self.truth
        return weights

    def rate_of_weights(self, change: Array) -> Array:
        """The derivative of ``weights`` as ``matrices`` move along ``change``."""
        moved = np.einsum("wx...,x...->w...", change, self._solved(self.observed))
        return -self._unvalidated * self._solved(moved)

    @property
    def floor_and_span(self) -> tuple[Array, Array]:
        """For two levels: P(observed second) is floor + span P(true second)."""
        floor = self.matrices[1, 0]
        return floor, self.matrices[1, 1] - floor

    def check(self, weights: Array) -> list[str]:
        """Refuse rates that cannot be undone or that the data rule out. Gives cautions."""
        least = float(np.linalg.eigvals(self.matrices.transpose(2, 0, 1)).real.min())
        if least <= NO_BETTER_THAN_CHANCE:
            raise self._no_better_than_chance()
        self._require_possible_prevalences(weights)
        cautions = list(self.cautions)
        if least < BARELY_BETTER:
            cautions.append(
                f"The rates of {self.label} are little better than chance, so the correction is large. See "
                f"sensitivity()."
            )
        return cautions

    def _no_better_than_chance(self) -> MEVSError:
        rule = "sensitivity + specificity must exceed 1" if len(self.levels) == 2 else "the diagonal must dominate"
        where = " in some rows" if self.by_row else ""
        return MEVSError(
            f"The rates of {self.label}{where} are no better than chance, so the true level cannot be recovered: "
            f"{rule}. Check the rates, and that the levels are in the order {', '.join(self.levels)}."
        )

    def _require_possible_prevalences(self, weights: Array) -> None:
        observed, true = self.prevalences(weights)
        if true.min() > 0:
            return
        level = int(true.argmin())
        if len(self.levels) == 2:
            # Users think of the positive level's prevalence, whichever end it has passed.
            level = 1
        raise MEVSError(
            f"With these rates, the true prevalence of {self.label} = {self.levels[level]} would be "
            f"{true[level]:.3g}, which is outside 0 to 1; the observed one is {observed[level]:.3g}. The rates do not "
            f"fit these data: the errors alone would make some level commoner than it is. Use higher ones."
        )

    def prevalences(self, weights: Array) -> tuple[Array, Array]:
        """Each level's, as observed and in truth, under the rows' ``weights``."""
        weights = weights * self.trials
        return self.observed @ weights / weights.sum(), self.weights @ weights / weights.sum()

    def sizes_to_try(self, given: Mapping[str, object], weights: Array) -> tuple[pd.Index, list[AssumedRates]]:
        return rates_to_try(given, self.label)

    def assuming(self, rates: AssumedRates) -> "Misclassification":
        """A rate that is not among them stays as it was, and validated rows keep their true levels."""
        if "matrix" not in rates:
            present = {"sensitivity": self.matrices[-1, -1], "specificity": self.matrices[0, 0]}
            rates = present | {name: np.array(rate, ndmin=1) for name, rate in rates.items()}
        matrices = stated_matrices(self.label, self.levels, rates)
        return replace(self, source="assumed", matrices=matrices, estimates=(), design="", cautions=())

    def summary(self, study: Study, weights: Array) -> Rates:
        counts = weights * self.trials

        def averaged(matrices: Array) -> Array:
            if matrices.shape[2] == 1:
                return matrices[..., 0]
            return matrices @ counts / counts.sum()

        se = np.full(self.matrices.shape[:2], np.nan)
        if self.estimates:
            on_matrix = sum(averaged(move)[..., None] * influence for influence, move in self.estimates)
            se = np.apply_along_axis(study.standard_error, 2, on_matrix)
        observed, true = self.prevalences(weights)
        matrix = averaged(self.matrices)
        return Rates(self.label, self.levels, self.source, self.design, matrix, se, self.by_row, observed, true)
