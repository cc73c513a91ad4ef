"""What the errors share whose readings are taken as a likelihood of the true value."""

from dataclasses import dataclass, field, fields, replace
from typing import TypeVar

import numpy as np

from .._arrays import Array
from ..exceptions import InsufficientDataError
from ..offers import Offer
from .classical import LOW_RELIABILITY
from .continuous import ContinuousError, EstimatedQuantity
from .learning.copies import Copies
from .row_likelihood import RowLikelihood

Kind = TypeVar("Kind", bound="NonadditiveError")


@dataclass(frozen=True)
class NonadditiveError(ContinuousError):
    """An error that is more than a draw added to the true value.

    Its variances, and all that was estimated, are those of an additive error on the working scale.
    """

    is_additive = False

    #: The mean of each row's readings on the working scale, and how many they are.
    means: Array = field(default_factory=lambda: np.zeros(1))
    numbers: Array = field(default_factory=lambda: np.ones(1))
    #: The readings themselves, if their mean does not say it all. Their SDs are for the ``shape_variances``.
    shape: RowLikelihood | None = None
    shape_variances: Array = field(default_factory=lambda: np.ones(1))

    @classmethod
    def around(cls: type[Kind], additive: ContinuousError, numbers: Array, shape: RowLikelihood | None) -> Kind:
        """The error that is ``additive`` on the working scale, but for any ``shape``."""
        shared = {each.name: getattr(additive, each.name) for each in fields(ContinuousError)}
        return cls(**shared, means=additive.observed, numbers=numbers, shape=shape, shape_variances=additive.variances)

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.POSTERIOR})

    def refusal(self, method: str, was_requested: bool) -> str | None:
        if was_requested:
            return (
                f'method="{method}" is for an additive error of known variance, unlike {self.description}. Use "auto".'
            )
        return None

    @property
    def has_limits(self) -> bool:
        return self.shape is not None and bool(self.shape.sides.any())

    @property
    def is_zero(self) -> bool:
        """A limit hides the true value even if there is no error."""
        return super().is_zero and not self.has_limits

    @property
    def _bias(self) -> Array | float:
        """How far a reading falls short of the true value on the working scale, on average."""
        return 0.0

    @property
    def working(self) -> Array:
        return self.means + self._bias

    @property
    def likelihood(self) -> RowLikelihood | None:
        shape = self.shape
        if shape is None:
            return None
        if shape.sd_at is None:
            sd = np.sqrt(self.variances * self.numbers) * np.ones(len(self.means))
        else:
            sd = shape.sd * np.sqrt(self.variances / self.shape_variances)
        return replace(shape, values=shape.values + self._bias, sd=sd)

    def check(self, noise: float, total: float, left: float) -> list[str]:
        """Limits hide some of the readings' variance, so the reliability cannot be judged from it."""
        if self.has_limits:
            return []
        if noise >= left:
            raise InsufficientDataError(
                f"The error of {self.label} would be {noise / left:.0%} of its readings' variance, given the other "
                f"covariates, which leaves the true value none. Check its size, or remove covariates that duplicate it."
            )
        if 1 - noise / left >= LOW_RELIABILITY:
            return []
        return [
            f"{self.label} has low reliability given the other covariates, {1 - noise / left:.2f}. The correction is "
            f"large and depends strongly on the error's size; see sensitivity()."
        ]

    def unreliability(self, weights: Array) -> float:
        return np.nan if self.has_limits else super().unreliability(weights)

    def moved(self, estimate: EstimatedQuantity, change: float) -> "NonadditiveError":
        multipliers = self.multipliers + change * estimate.on_variances / self.variance
        return replace(self, means=self.means + change * estimate.on_observed, multipliers=multipliers)

    def in_every_copy(self, copies: Copies) -> ContinuousError:
        error = super().in_every_copy(copies)
        assert isinstance(error, NonadditiveError)
        return replace(
            error,
            means=copies.by_row(self.means),
            numbers=copies.by_row(self.numbers),
            shape=self.shape and self.shape.take(copies.main),
            shape_variances=copies.by_row(self.shape_variances),
        )
