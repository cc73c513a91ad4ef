"""The coefficients among which a selection chooses."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._arrays import Array
from .criteria import CRITERIA, price
from .table import PathTable


@dataclass(frozen=True)
class Pool:
    """Every coefficient of the formula, and what a criterion charges for choosing among them.

    Here they are all on the path. A subclass may put only some of them there.
    """

    #: Whether they were all fitted together.
    is_whole: ClassVar[bool] = True
    #: What the summary calls the model at the start of the path.
    FULL_MODEL: ClassVar[str] = "all terms"

    names: list[str]
    terms: list[str]
    #: Those on the path.
    positions: Array
    #: How many the selection could drop.
    candidates: int
    cautions: list[str]

    @classmethod
    def whole(cls, names: list[str], terms: list[str], candidates: int) -> "Pool":
        return cls(names, terms, np.arange(len(names)), candidates, [])

    def widened(self, values: Array, fill: float = 0) -> Array:
        """From a last axis for the path's coefficients to one for all of them."""
        wide = np.full((*values.shape[:-1], len(self.names)), fill, values.dtype)
        wide[..., self.positions] = values
        return wide

    def scores(self, path: PathTable, criterion: str, sample_size: float) -> Array:
        """The criterion at each point of the path."""
        return CRITERIA[criterion].score(path["deviance"], path["df"], sample_size, self.candidates)

    def price(self, criterion: str, sample_size: float) -> float:
        """What it charges for a degree of freedom."""
        return price(criterion, sample_size, self.candidates)

    def facts(self) -> dict[str, str]:
        """What it adds to the head of the summary."""
        return {}

    def notes(self) -> list[str]:
        """What it adds to the summary's notes."""
        return []
