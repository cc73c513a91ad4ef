"""What a screen found. It is saved with the results."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammaln

from .._arrays import Array
from ..design.learnt import Learnt
from ..selection.criteria import CRITERIA
from ..selection.pool import Pool
from ..selection.table import PathTable
from ..selection.terms import INTERCEPTS


def rebate(criterion: str, terms: Array | int) -> Array:
    """After a screen, EBIC counts the sets of k terms as p^k / k!, as Chen and Chen (2008) do, and not as p^k."""
    if criterion != "ebic":
        return np.zeros(np.shape(terms))
    return 2 * gammaln(terms + 1)


@dataclass(frozen=True)
class Screen(Pool):
    """A pool of which only the terms that passed a screen are on the path."""

    is_whole = False
    FULL_MODEL = "all that passed"

    #: What the model of those terms has learnt.
    learnt: Learnt
    #: Whether each set on the path is scored and reported by its refit.
    refits: bool
    #: The terms that the search selected with the errors ignored, if it was run so.
    naive: list[str] | None = None
    #: By the criterion that those terms met there, what it still charges them for a degree of freedom.
    paid: dict[str, float] = field(default_factory=dict)
    #: What it then charges each of the path's coefficients on top of that.
    surcharges: Array | None = None

    def scores(self, path: PathTable, criterion: str, sample_size: float) -> Array:
        if criterion in self.paid:
            return path["deviance"] + self.paid[criterion] * path["df"] + path["kept"] @ self.surcharges
        terms_kept = np.count_nonzero(path["sizes"], axis=1)
        return super().scores(path, criterion, sample_size) - rebate(criterion, terms_kept)

    def price(self, criterion: str, sample_size: float) -> float:
        return self.paid.get(criterion) or super().price(criterion, sample_size)

    def facts(self) -> dict[str, str]:
        every = set(self.terms) - set(INTERCEPTS)
        passed = every & {self.terms[position] for position in self.positions}
        return {"Screen": f"{len(passed)} of {len(every):,} terms passed, and the path is among those"}

    def notes(self) -> list[str]:
        notes = []
        if self.refits:
            notes.append(
                "There were too many terms to fit at once, so a forward search by corrected score tests screened "
                "them. Each set on the path is scored, and reported, without the penalty."
            )
        for criterion, price in self.paid.items():
            notes.append(
                f"The terms that passed are those that {CRITERIA[criterion].title} selected in that search or in a "
                f"naive one. The latter have paid its price, so on the path it charges them only {price:.2g} for a "
                f"degree of freedom."
            )
        return notes
