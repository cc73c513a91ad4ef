"""A censored response's part of the results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...design.sample import RowArgument
from ...exceptions import MEVSError
from ...report.numbers import number
from ...report.response_summary import ResponseSummary
from ..survival.curves import Curves, SurvivalSummary
from .curves import ParametricCurves
from .distributions import DISTRIBUTIONS

if TYPE_CHECKING:
    from ...members.core import ResultsCore

LOG_SCALE = "Log(scale)"


@dataclass(frozen=True)
class CensoredSummary(SurvivalSummary):
    """What results keep of a censored response. Its ``family`` is the name of its distribution."""

    OWN_HEADING = "Scale"

    #: Whether it was asked for by ``dist=``, and not as a Gaussian family with limits.
    is_survreg: bool
    #: The numbers of rows that are censored in each way.
    below: int
    above: int
    between: int
    #: The largest number that was recorded.
    largest: float

    @property
    def own_names(self) -> list[str]:
        return [LOG_SCALE] if DISTRIBUTIONS[self.family].has_scale else []

    def model_row(self, dispersion: float | None) -> str:
        clauses = [f"{self.family}, censored"]
        if DISTRIBUTIONS[self.family].is_logged:
            clauses.append("a coefficient is the log of a ratio of times, or values")
        if dispersion is not None:
            clauses.append(f"scale {number(np.sqrt(dispersion))}")
        return "; ".join(clauses)

    def pooled(self, each: Sequence[ResponseSummary]) -> "CensoredSummary":
        counts = [(one.below, one.above, one.between) for one in each if isinstance(one, CensoredSummary)]
        below, above, between = (round(float(count)) for count in np.mean(counts, axis=0))
        return replace(self, below=below, above=above, between=between)

    def counts(self) -> list[str]:
        counts = {"below a limit": self.below, "above a limit": self.above, "between two": self.between}
        return [f"{count} {where}" for where, count in counts.items() if count] or ["none censored"]

    @property
    def assumption(self) -> str:
        return f"the {self.family} distribution, uninformative censoring"

    def scale(self, dispersion: float) -> float:
        """R's, if it was asked for as in R. Otherwise it is a variance, as for any Gaussian family."""
        return float(np.sqrt(dispersion)) if self.is_survreg else dispersion

    @property
    def predictor_label(self) -> str:
        if DISTRIBUTIONS[self.family].is_logged:
            return f"{self.name} (log scale)"
        return self.name

    def require_mean(self, needed_by: str) -> None:
        if DISTRIBUTIONS[self.family].is_logged:
            raise MEVSError(
                f'With dist="{self.family}" the prediction is no mean, for {needed_by} to differentiate. Use '
                f"tidy(exponentiate=True) for ratios, or compare survival() curves."
            )

    def curves(self, results: "ResultsCore", frame: pd.DataFrame, offset: RowArgument | None) -> Curves:
        return ParametricCurves(results, frame, offset, DISTRIBUTIONS[self.family], self.largest)
