"""What every kind of error is, whether it is in a continuous covariate, a factor or the response."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import Enum, auto
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import pandas as pd

from .._arrays import Array
from ..offers import Offer
from .summaries import ErrorSize, Rates

if TYPE_CHECKING:
    from .learning.study import Readings, Study

#: What stands for an error's size: a variance, or rates of misclassification.
Size = TypeVar("Size")
Kind = TypeVar("Kind", bound="MeasurementError")


class Role(Enum):
    """The part that a ``me()`` variable plays in the model."""

    CONTINUOUS = auto()
    FACTOR = auto()
    RESPONSE = auto()


@dataclass(frozen=True)
class MeasurementError(ABC, Generic[Size]):
    """One variable's error. A subclass is a kind of error, and one row of the table in ``measurement/kinds.py``.

    It reads its declaration, and says what it offers. It never says which methods can use that.
    """

    ROLE: ClassVar[Role]
    #: What ``kind=`` calls it, if it can be asked for. Subclasses do not inherit that name.
    KIND: ClassVar[str | None] = None
    #: The arguments of ``me()`` that it adds to the usual ones.
    ARGUMENTS: ClassVar[tuple[str, ...]] = ()
    #: Whether a reading that is declared to be of this kind may be biased.
    ALLOWS_BIAS: ClassVar[bool] = False

    label: str
    #: Where its size came from, as the summary says it.
    source: str

    @classmethod
    @abstractmethod
    def read(cls, readings: "Readings") -> "MeasurementError[Size] | None":
        """The error that a declaration of this ``ROLE`` describes; None if that is of another kind."""

    @classmethod
    def recast(cls: type[Kind], error: "MeasurementError[Size]") -> Kind:
        """The same error as one of this kind, for a ``read`` that builds on what other kinds share."""
        values = {field.name: getattr(error, field.name) for field in fields(error)}
        return cls(**values)

    @property
    @abstractmethod
    def is_zero(self) -> bool:
        """Whether the variable can be taken as exact."""

    @property
    @abstractmethod
    def offers(self) -> frozenset[Offer]:
        """What a method can build on. It needs only one of them."""

    @property
    def description(self) -> str:
        """The words for it after "does not allow for"."""
        return f"the error in {self.label}"

    def refusal(self, method: str, was_requested: bool) -> str | None:
        """Why a method that allows none of the ``offers`` does not apply, if there is more to say than that."""
        return None

    @abstractmethod
    def sizes_to_try(self, given: Mapping[str, object], weights: Array) -> tuple[pd.Index, list[Size]]:
        """The rows of a sensitivity analysis, from the arguments ``given`` to it: their labels, and their sizes."""

    @abstractmethod
    def assuming(self, size: Size) -> "MeasurementError[Size]":
        """With that size, taken as known."""

    @abstractmethod
    def summary(self, study: "Study", weights: Array) -> ErrorSize | Rates:
        """What results show of it. What differs between rows is averaged with the ``weights``, (n,)."""
