"""A category that is sometimes recorded wrongly, and rates for that which the user states."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import MEVSError
from .copies import Copies

RATE_ARGUMENTS = ("sensitivity", "specificity", "matrix")
#: Columns may miss a sum of 1 by this much, as printed rates do, and are then rescaled.
ROUNDING = 0.011
#: Below this eigenvalue, which for two levels is sensitivity + specificity - 1, there is a warning.
BARELY = 0.2


@dataclass(frozen=True)
class Misclassification:
    """One variable's misclassification: ``matrices[i, j]`` is P(observed i, given true j), by row or for all."""

    label: str
    levels: list[str]
    #: An indicator for each level, (levels, n); for counts, proportions.
    observed: Array
    matrices: Array
    source: str
    #: The same indicators of the true level, all 0 in a row where it is not used.
    truth: Array | None = None
    #: For each estimated rate: its influence, and how a unit of it changes ``matrices``.
    estimates: tuple[tuple[Array, Array], ...] = ()
    design: str = ""
    cautions: tuple[str, ...] = ()

    @cached_property
    def is_zero(self) -> bool:
        return (
            self.truth is None and not self.estimates and (self.matrices == np.eye(len(self.levels))[..., None]).all()
        )

    def in_every_copy(self, copies: Copies) -> "Misclassification":
        """From the units that it was learnt from to their rows."""
        return replace(
            self,
            observed=copies.by_row(self.observed),
            matrices=copies.by_row(self.matrices),
            truth=None if self.truth is None else copies.by_row(self.truth),
            estimates=tuple((copies.influence(own), copies.by_row(change)) for own, change in self.estimates),
        )

    def _undone(self, values: Array) -> Array:
        """The inverse matrices times (levels, n)."""
        inverses = np.linalg.inv(self.matrices.transpose(2, 0, 1)).transpose(1, 2, 0)
        return np.einsum("xw...,w...->x...", inverses, values)

    @cached_property
    def _guessed(self) -> Array | float:
        return 1.0 if self.truth is None else 1 - self.truth.sum(axis=0)

    @cached_property
    def weights(self) -> Array:
        """Signed weights on the true levels, (levels, n), whose mean over the observed level marks the true one."""
        return self._guessed * self._undone(self.observed) + (0 if self.truth is None else self.truth)

    def rate_of_weights(self, change: Array) -> Array:
        return -self._guessed * self._undone(np.einsum("wx...,x...->w...", change, self._undone(self.observed)))

    @property
    def floor_and_span(self) -> tuple[Array, Array]:
        """For two levels: P(observed second) is floor + span P(true second)."""
        return self.matrices[1, 0], self.matrices[1, 1] - self.matrices[1, 0]

    def check(self, weights: Array) -> list[str]:
        """Refuse rates that cannot be undone or that the data rule out. Gives cautions."""
        least = float(np.linalg.eigvals(self.matrices.transpose(2, 0, 1)).real.min())
        if least <= 1e-6:
            rule = "sensitivity + specificity must exceed 1" if len(self.levels) == 2 else "the diagonal must dominate"
            raise MEVSError(
                f"The rates of {self.label}{' in some rows' * (self.matrices.shape[2] > 1)} are no better than "
                f"chance, so the true level cannot be recovered: {rule}. Check the rates, and that the levels are in "
                f"the order {', '.join(self.levels)}."
            )
        seen, implied = self.prevalences(weights)
        if implied.min() <= 0:
            j = int(implied.argmin())
            j = 1 if len(seen) == 2 else j
            raise MEVSError(
                f"With these rates, the true prevalence of {self.label} = {self.levels[j]} would be {implied[j]:.3g}, "
                f"which is outside 0 to 1; the observed one is {seen[j]:.3g}. The rates do not fit these data: the "
                f"errors alone would make some level commoner than it is. Use higher ones."
            )
        weak = (
            f"The rates of {self.label} are little better than chance, so the correction is large. See sensitivity()."
        )
        return [*self.cautions, *[weak] * (least < BARELY)]

    def prevalences(self, weights: Array) -> tuple[Array, Array]:
        """Observed, and true."""
        return self.observed @ weights / weights.sum(), self.weights @ weights / weights.sum()


def with_stated_rates(label: str, levels: list[str], observed: Array, given: dict[str, Any]) -> Misclassification:
    """``given`` holds a matrix in the order of the levels, or a sensitivity and specificity for each row."""
    if "matrix" in given:
        return Misclassification(label, levels, observed, _checked(label, levels, given["matrix"])[..., None], "given")
    if len(levels) != 2:
        raise MEVSError(
            f"sensitivity= and specificity= are for two levels, and {label} has {len(levels)}. Give matrix=, or "
            f"if it is a measurement, sd=."
        )
    for name in ("sensitivity", "specificity"):
        if (odd := (given[name] < 0) | (given[name] > 1)).any():
            raise MEVSError(f"{name}= of {label} holds {given[name][odd][0]:g}. It is a probability: write 80% as 0.8.")
    hit, clear = np.broadcast_arrays(condensed(given["sensitivity"]), condensed(given["specificity"]))
    source = "given" if len(hit) == 1 else "given by row"
    return Misclassification(label, levels, observed, np.array([[clear, 1 - hit], [1 - clear, hit]]), source)


def _checked(label: str, levels: list[str], given: Any) -> Array:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (len(levels),) * 2:
        raise MEVSError(
            f"matrix= of {label} must be {len(levels)} by {len(levels)} numbers, for the levels that occur: "
            f"{', '.join(levels[:10])}."
        )
    meaning = "Entry [i, j] is P(observed i, given true j)"
    if not ((matrix >= 0) & (matrix <= 1)).all():
        raise MEVSError(f"matrix= of {label} must hold probabilities. {meaning}: divide counts by their column sums.")
    by_column, by_row = (np.abs(matrix.sum(axis=axis) - 1).max() for axis in (0, 1))
    if by_column > ROUNDING or (by_row < 1e-9 and by_column > 1e-6):
        fix = "Its rows do, so transpose it." if by_row <= ROUNDING else "Correct it."
        raise MEVSError(f"The columns of matrix= of {label} must sum to 1. {meaning}. {fix}")
    return matrix / matrix.sum(axis=0)
