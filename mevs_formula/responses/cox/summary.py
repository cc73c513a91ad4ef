"""A Cox model's part of the results."""

from dataclasses import dataclass
from typing import TypedDict

from ..._arrays import Array
from ...exceptions import MEVSError
from ...report.response_summary import Ratio, ResponseSummary


class Hazard(TypedDict):
    """One stratum's cumulative hazard."""

    #: The times at which it steps, and its value after each.
    times: Array
    hazard: Array
    #: When follow-up ends.
    end: float
    #: The linear predictor that it is for.
    centre: float


@dataclass(frozen=True)
class CoxSummary(ResponseSummary):
    """What results keep of a Cox model's response."""

    RATIO = Ratio("HR", "the hazard ratio", "hazard.ratio")

    events: int
    strata: int
    ties: str
    #: By the stratum's name; None if the fit is corrected and these could not be.
    hazards: dict[str, Hazard] | None

    def model_row(self, dispersion: float | None) -> str:
        return f"Cox proportional hazards; {self.ties.title()}'s rule for ties"

    def counts(self) -> list[str]:
        if self.strata == 1:
            return [f"{self.events} events"]
        return [f"{self.events} events in {self.strata} strata"]

    def assumptions(self, of_method: str) -> str:
        """The baseline hazard is free, so no score assumes more of the response than proportional hazards."""
        of_mean = of_method.replace("the laws of the response and", "the response's mean, and the law of")
        return of_mean.replace("the response's mean", "proportional hazards")

    @property
    def predictor_label(self) -> str:
        return "Log relative hazard"

    def require_mean(self, needed_by: str) -> None:
        raise MEVSError(f"A Cox model has no mean for {needed_by} to differentiate. Compare survival() curves.")
