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
    """What results keep of a design. Its numbers are None if the rows are independent."""

    clusters: int | None = None
    #: The denominator's degrees of freedom in F and t tests.
    df: int | None = None

    # Only a survey has these. Its ``clusters`` are the PSUs.

    strata: int | None = None
    #: The PSUs that hold some of the rows, and the design's ``meat_rank``.
    occupied: int | None = None
    rank: int | None = None
    #: Whether there is a finite-population correction.
    is_finite: bool = False

    @property
    def is_survey(self) -> bool:
        return self.strata is not None

    @property
    def covariance_name(self) -> str | None:
        """statsmodels' ``cov_type``, unless the rows are independent."""
        if self.is_survey:
            return "survey"
        return "cluster" if self.clusters else None

    @property
    def most_constraints(self) -> int | None:
        """How many constraints the sandwich can test at once, if that is limited."""
        return self.rank if self.is_survey else self.df

    def counts(self) -> list[str]:
        """What it adds to the summary's "Rows"."""
        if self.clusters and not self.is_survey:
            return [f"{self.clusters} clusters"]
        return []

    def facts(self) -> dict[str, str]:
        """Its own rows of the summary."""
        if not self.is_survey:
            return {}
        strata = "1 stratum" if self.strata == 1 else f"{self.strata} strata"
        clauses = [f"{self.clusters} PSUs in {strata}, {self.df} df"]
        if self.occupied != self.clusters:
            clauses.append(f"the rows used lie in {self.occupied}")
        if self.is_finite:
            clauses.append("finite-population correction")
        return {"Design": "; ".join(clauses)}


@dataclass(frozen=True)
class Resample:
    """One bootstrap draw: the positions of the rows drawn, and their design."""

    rows: Array
    sampling: "SamplingDesign"
    #: What the weight of each of those rows is multiplied by, if anything.
    multipliers: Array | None = None


class SamplingDesign(ABC):
    """The way in which ``nobs`` rows were sampled."""

    #: Whether the rows may depend on each other.
    is_clustered: ClassVar[bool]
    #: Whether it is a survey's: its weights are sampling weights, and every test and interval uses its df.
    is_survey: ClassVar[bool] = False

    nobs: int

    @property
    @abstractmethod
    def units(self) -> Array:
        """Each row's unit, numbered from 0, (n,)."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of units."""

    @property
    def meat_rank(self) -> int:
        """The most directions in which the meat can show any variance."""
        return self.count - 1

    @property
    def centring_factor(self) -> float:
        """What would make up for the variance that the meat loses by being centred."""
        return self.count / (self.count - 1)

    @property
    def sampled_fraction(self) -> float:
        """The share of the population that was drawn, as far as the meat allows for it."""
        return 0.0

    @abstractmethod
    def totals(self, rows: ByRow) -> ByRow:
        """The sums of ``rows`` within the units: (n, d) to (units, d)."""

    def deviations(self, rows: ByRow) -> ByRow:
        """D, (units, d), such that D'D is the sandwich's meat: the covariance of the sum of the centred ``rows``."""
        return self.between_units(self.totals(rows))

    def between_units(self, totals: ByRow) -> ByRow:
        """The ``deviations``, from the units' ``totals``."""
        return totals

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
