"""What a sampling design is.

A design splits the rows into *units* that were drawn independently. All that depends on the split is asked of it: the
sandwich's meat, the degrees of freedom of tests, the criteria's n, and how to resample.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
from scipy import sparse

from .._arrays import Array

#: A dense or sparse matrix with a row for each row of the data.
ByRow = TypeVar("ByRow", Array, sparse.csr_array)


@dataclass(frozen=True)
class SamplingSummary:
    """What results keep of a design. Both fields are None if the rows are independent."""

    clusters: int | None = None
    #: The denominator's degrees of freedom in F and t tests.
    df: int | None = None

    def counts(self) -> list[str]:
        """What it adds to the summary's "Rows"."""
        return [f"{self.clusters} clusters"] if self.clusters else []


@dataclass(frozen=True)
class Resample:
    """One bootstrap draw: the positions of the rows drawn, and their design."""

    rows: Array
    sampling: "SamplingDesign"


class SamplingDesign(ABC):
    """The way in which ``nobs`` rows were sampled."""

    #: Whether a unit may have several rows.
    is_clustered: ClassVar[bool]

    nobs: int

    @property
    @abstractmethod
    def units(self) -> Array:
        """Each row's unit, numbered from 0, (n,)."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of units."""

    @abstractmethod
    def totals(self, rows: ByRow) -> ByRow:
        """The sums of ``rows`` within the units: (n, d) to (units, d)."""

    def deviations(self, rows: ByRow) -> ByRow:
        """D, (units, d), such that D'D is the sandwich's meat: the covariance of the sum of the centred ``rows``."""
        return self.totals(rows)

    def standard_error(self, influence: Array) -> float:
        """The SE of an estimate whose error is the mean of ``influence``, (n,)."""
        deviations = self.deviations(influence - influence.mean())
        return float(np.linalg.norm(deviations)) / len(influence)

    @abstractmethod
    def residual_df(self, model_df: float) -> float:
        """The degrees of freedom of the meat, for a model that uses ``model_df``."""

    @abstractmethod
    def fewest_independent(self, counted: Array) -> int:
        """The number of units that hold any of the ``counted`` rows, (n,), which is the least that those are worth."""

    def effective_size(self, counted: Array, design_effect: float) -> float:
        """How many independent rows the ``counted`` ones, (n,), are worth, given their mean design effect."""
        size = np.count_nonzero(counted)
        return float(np.clip(size / design_effect, self.fewest_independent(counted), size))

    @abstractmethod
    def among(self, rows: Array) -> "SamplingDesign":
        """The design of only those rows, given as positions or as booleans."""

    def for_checks(self) -> "SamplingDesign":
        """The design that a check of the model's assumptions uses."""
        return self

    @abstractmethod
    def with_external(self, external: "SamplingDesign") -> "SamplingDesign":
        """The design of these rows followed by those of an external study."""

    @abstractmethod
    def split_external(self, influence: Array, external: "SamplingDesign") -> tuple[Array, Array]:
        """The ``influence`` of external rows, (external rows, k), in two parts.

        The first, (n, k), goes with these rows' units. The second has a row for each unit that is wholly external.
        """

    @abstractmethod
    def resample(
        self, random: np.random.Generator, external: "SamplingDesign | None"
    ) -> tuple[Resample, Resample | None]:
        """A bootstrap draw of these rows, and one of the external study's if there is one."""

    def cautions(self) -> list[str]:
        """Refuse a design that gives no standard errors, and say why those of another may be off."""
        return []

    @abstractmethod
    def summary(self) -> SamplingSummary:
        """What results keep of it."""
