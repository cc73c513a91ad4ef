"""Rows that come in independent clusters."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import Array
from ..exceptions import MEVSError
from .design import ByRow, Resample, SamplingDesign, SamplingSummary
from .rows import IndependentRows

#: With fewer clusters than this the sandwich is noticeably too small, and a test that relies on it has little power.
FEW_CLUSTERS = 30


class Clusters(SamplingDesign):
    """The design that ``groups=`` gives. ``numbers`` holds each row's cluster, from 0 and with none skipped.

    An external study uses the same numbers for the clusters that it shares, and later ones for the rest.
    """

    is_clustered = True

    def __init__(self, numbers: Array) -> None:
        self._numbers = numbers
        self.nobs = len(numbers)

    @property
    def units(self) -> Array:
        return self._numbers

    @cached_property
    def count(self) -> int:
        return int(self.units.max(initial=-1)) + 1

    @cached_property
    def _membership(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(self.nobs), (self.units, np.arange(self.nobs))))

    def totals(self, rows: ByRow) -> ByRow:
        return self._membership @ rows

    def residual_df(self, model_df: float) -> float:
        return self.count - 1

    def fewest_independent(self, counted: Array) -> int:
        return len(np.unique(self.units[counted]))

    def among(self, rows: Array) -> SamplingDesign:
        _, numbers = np.unique(self.units[rows], return_inverse=True)
        return Clusters(numbers)

    def for_checks(self) -> SamplingDesign:
        """Few clusters would leave a check no power, and a false alarm costs only precision."""
        if self.count < FEW_CLUSTERS:
            return IndependentRows(self.nobs)
        return self

    def with_external(self, external: SamplingDesign) -> SamplingDesign:
        numbers = external.units
        if not external.is_clustered:
            numbers = self.count + numbers
        return Clusters(np.append(self.units, numbers))

    def split_external(self, influence: Array, external: SamplingDesign) -> tuple[Array, Array]:
        """A cluster's external rows add to its first row here."""
        shared = np.zeros((self.nobs, influence.shape[1]))
        totals = self.with_external(external).totals(np.vstack([shared, influence]))
        _, first_rows = np.unique(self.units, return_index=True)
        shared[first_rows] = totals[: self.count]
        return shared, totals[self.count :]

    def resample(
        self, random: np.random.Generator, external: SamplingDesign | None
    ) -> tuple[Resample, Resample | None]:
        """External rows go with their cluster if that is one of these. The others are resampled by themselves."""
        every = self if external is None else self.with_external(external)
        wholly_external = every.count - self.count
        drawn_outside = np.zeros(0, dtype=int)
        if wholly_external:
            drawn_outside = self.count + random.integers(wholly_external, size=wholly_external)
        drawn = np.append(random.integers(self.count, size=self.count), drawn_outside)

        sizes = np.bincount(every.units)
        members = np.split(np.argsort(every.units, kind="stable"), np.cumsum(sizes)[:-1])
        rows = np.concatenate([members[cluster] for cluster in drawn])
        numbers = np.arange(len(drawn)).repeat(sizes[drawn])

        is_main = rows < self.nobs
        main = Resample(rows[is_main], Clusters(numbers[is_main]))
        if is_main.all():
            return main, None
        return main, Resample(rows[~is_main] - self.nobs, Clusters(numbers[~is_main]))

    def cautions(self) -> list[str]:
        if self.count < 2:
            raise MEVSError("groups= has one cluster, which gives no standard errors. Drop it or use finer groups.")
        if self.count >= FEW_CLUSTERS:
            return []
        return [
            f"There are only {self.count} clusters; with fewer than {FEW_CLUSTERS} the sandwich SEs tend to be too "
            f"small."
        ]

    def summary(self) -> SamplingSummary:
        return SamplingSummary(self.count, self.count - 1)


def rows_or_clusters(nobs: int, numbers: Array | None) -> SamplingDesign:
    """The design of ``nobs`` rows that have those cluster ``numbers``, or none."""
    if numbers is None:
        return IndependentRows(nobs)
    return Clusters(numbers)
