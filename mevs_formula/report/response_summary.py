"""A response's part of the results."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Ratio:
    """What the exponential of a coefficient is called, where results show that beside it."""

    #: In the summary's heading, in its notes and in ``tidy()``.
    heading: str
    words: str
    column: str


@dataclass(frozen=True)
class ResponseSummary(ABC):
    """What results keep of their response. Its fields are plain data, and are saved."""

    RATIO: ClassVar[Ratio | None] = None
    #: The heading of the table of its own parameters.
    OWN_HEADING: ClassVar[str] = ""

    name: str
    family: str
    link: str

    @abstractmethod
    def model_row(self, dispersion: float | None) -> str:
        """The summary's "Family". ``dispersion`` is None if that is unknown or has a separate row."""

    def pooled(self, each: "Sequence[ResponseSummary]") -> "ResponseSummary":
        """One for ``each`` imputation's, of which this is the first."""
        return self

    @property
    def own_names(self) -> list[str]:
        """The names of the response's own parameters, which are the last of the record's ``coefs``."""
        return []

    def counts(self) -> list[str]:
        """What it adds to the summary's "Rows"."""
        return []

    @property
    def assumption(self) -> str | None:
        """What every method assumes of this response. None if that is the method's choice."""
        return None

    def scale(self, dispersion: float) -> float:
        """statsmodels' ``scale``."""
        return dispersion

    @property
    @abstractmethod
    def predictor_label(self) -> str:
        """What the linear predictor is, for the axis of a plot."""

    def require_mean(self, needed_by: str) -> None:  # noqa: B027
        """Refuse, if the response has no mean."""
