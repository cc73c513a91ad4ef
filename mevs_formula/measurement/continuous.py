"""What the kinds of error in a continuous covariate share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from .._arrays import Array
from ..offers import Offer
from .interface import MeasurementError, Role
from .laws import Law
from .learning.copies import Copies
from .learning.study import Readings, Study
from .sizes import variances_to_try
from .summaries import ErrorSize

if TYPE_CHECKING:
    from .learning.occasions import Occasions
    from .learning.prediction import PredictedError
    from .row_likelihood import RowLikelihood


@dataclass(frozen=True)
class EstimatedQuantity:
    """A quantity that was estimated from the data, in units in which 1 is a large change.

    A unit change in it moves each row's observed value and error variance by ``on_observed`` and ``on_variances``.
    """

    influence: Array
    on_observed: Array | float = 0.0
    on_variances: Array | float = 0.0
    #: Its SE, if it comes from another study whose rows are not at hand.
    stated_se: float = 0.0

    def in_every_copy(self, copies: Copies) -> "EstimatedQuantity":
        """From the units that it was learnt from to their rows."""
        return EstimatedQuantity(
            copies.influence(self.influence),
            copies.by_row(self.on_observed),
            copies.by_row(self.on_variances),
            self.stated_se,
        )

    def only_in(self, rows: Array) -> "EstimatedQuantity":
        """Moving only the marked main rows."""
        return replace(self, on_observed=self.on_observed * rows, on_variances=self.on_variances * rows)


@dataclass(frozen=True)
class ContinuousError(MeasurementError[float]):
    """The error in a continuous covariate. Row i's error variance is ``variance * multipliers[i]``."""

    ROLE = Role.CONTINUOUS

    #: Whether the readings vary more than the true values do, and not less.
    widens_readings: ClassVar[bool] = True
    #: Whether ``observed`` and the true value differ by an error of these ``variances``.
    is_additive: ClassVar[bool] = True

    #: The value that stands for the true one in each row, (n,).
    observed: Array
    variance: float
    law: Law
    #: Of length 1 when all rows are alike.
    multipliers: Array = field(default_factory=lambda: np.ones(1))
    #: How many readings each row's value averages.
    counts: Array = field(default_factory=lambda: np.ones(1, dtype=int))
    #: If the variance is estimated, its influence; see ``Study``.
    influence: Array | None = None
    cautions: tuple[str, ...] = ()
    #: Where the data show the error itself: a level of the variable, above a draw with one reading's variance.
    evidence: Array | None = None
    #: Everything that was estimated, if that is more than ``variance``.
    estimates: tuple[EstimatedQuantity, ...] = ()
    #: How the error was learnt and why, for the summary.
    design: str = ""
    #: What a fit that ignores the error would use, if ``observed`` has been rescaled.
    reading: Array | None = None
    #: What shows its covariance with another variable's error; see ``covariance.py``.
    repeats: "Occasions | PredictedError | Array | None" = None
    #: How far the reading moves with a unit of the true value, if ``observed`` has been rescaled.
    slope: float = 1.0
    #: Which rows share a reading, if some do.
    copies: Copies | None = None
    #: Those of a kind that offers any, (instruments, n).
    instruments: Array = field(default_factory=lambda: np.zeros((0, 1)))

    @classmethod
    @abstractmethod
    def read(cls, readings: Readings) -> "ContinuousError | None":
        """None if the declaration is of another kind."""

    @abstractmethod
    def check(self, noise: float, total: float, left: float) -> list[str]:
        """Refuse or caution, from the error's variance and the readings', in all and given the covariates."""

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.VARIANCE, Offer.POSTERIOR, Offer.PREDICTION})

    @property
    def variances(self) -> Array:
        """Each row's error variance, (n,) or (1,)."""
        return self.variance * self.multipliers

    @property
    def additive_variances(self) -> Array:
        """The variances of the additive error that is most like this one."""
        return self.variances

    @property
    def working(self) -> Array:
        """``observed`` on the *working scale*, where the error has its ``variances`` and the mixture is fitted."""
        return self.observed

    @property
    def is_logged(self) -> bool:
        """Whether the working scale is the log."""
        return False

    @property
    def likelihood(self) -> "RowLikelihood | None":
        """What the readings say of the true value, unless that is just the error's density about ``working``."""
        return None

    @property
    def is_zero(self) -> bool:
        return not self.variances.any()

    def sizes_to_try(self, given: Mapping[str, object], weights: Array) -> tuple[pd.Index, list[float]]:
        return variances_to_try(given, self.unreliability(weights))

    def summary(self, study: Study, weights: Array) -> ErrorSize:
        var_se = np.nan
        if self.influence is not None:
            var_se = study.standard_error(self.influence)
        for estimate in self.estimates:
            if estimate.stated_se:
                var_se = float(np.hypot(np.nan_to_num(var_se), estimate.stated_se * self.variance))
        return ErrorSize(
            label=self.label,
            var=self.variance,
            sd=np.sqrt(self.variance) if self.variance >= 0 else np.nan,
            reliability=self.reliability(weights),
            var_se=var_se,
            dist=self.law.name,
            source=self.source,
            design=self.design,
        )

    def assuming(self, variance: float) -> "ContinuousError":
        """With its size taken as known."""
        estimates: tuple[EstimatedQuantity, ...] = ()
        if self.reading is not None:
            # How the reading was put on the true value's scale is still an estimate.
            of_scale = [estimate for estimate in self.estimates if np.any(estimate.on_observed)]
            estimates = tuple(replace(estimate, on_variances=0.0) for estimate in of_scale)
        return replace(self, variance=variance, source="assumed", influence=None, estimates=estimates, design="")

    def in_every_copy(self, copies: Copies) -> "ContinuousError":
        """From the units that it was learnt from to their rows."""
        design = self.design
        if design:
            design = f"{design} Rows of a cluster that share a reading count once.".strip()
        return replace(
            self,
            observed=copies.by_row(self.observed),
            multipliers=copies.by_row(self.multipliers),
            counts=copies.by_row(self.counts),
            influence=None if self.influence is None else copies.influence(self.influence),
            estimates=tuple(estimate.in_every_copy(copies) for estimate in self.estimates),
            design=design,
            reading=None if self.reading is None else copies.by_row(self.reading),
            repeats=None,
            instruments=copies.by_row(self.instruments),
            copies=copies,
        )

    def once_each(self, weights: Array) -> Array:
        """The rows' ``weights``, shared among the copies of a reading."""
        if self.copies is None:
            return weights
        shared = weights * self.copies.row_shares
        return shared / shared.mean()

    def what_was_estimated(self) -> tuple[EstimatedQuantity, ...]:
        """The quantities whose uncertainty the SEs must allow for."""
        if self.estimates or self.influence is None:
            return self.estimates
        return (EstimatedQuantity(self.influence / self.variance, on_variances=self.variances),)

    def moved(self, estimate: EstimatedQuantity, change: float) -> "ContinuousError":
        """With one estimated quantity changed."""
        return replace(
            self,
            observed=self.observed + change * estimate.on_observed,
            multipliers=self.multipliers + change * estimate.on_variances / self.variance,
        )

    def reliability(self, weights: Array) -> float:
        """The share of the observed variance that is not error, under the rows' ``weights``."""
        return 1 - self.variance * self.unreliability(weights)

    def unreliability(self, weights: Array) -> float:
        """The share of the observed variance that each unit of ``variance`` accounts for."""
        weights = self.once_each(weights)
        observed_variance = np.mean(weights * self._squared_deviations(weights))
        return float(np.mean(weights * self.multipliers) / observed_variance)

    def _squared_deviations(self, weights: Array) -> Array:
        return (self.working - np.average(self.working, weights=weights)) ** 2
