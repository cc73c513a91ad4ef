"""A Cox model's part of the results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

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


@np.errstate(divide="ignore")
def _mean_hazard(each: list[Hazard]) -> Hazard:
    """The mean over imputations. It is taken of the logs, as the coefficients' is, once all have had an event."""
    times = np.unique(np.concatenate([hazard["times"] for hazard in each]))
    values = np.array(
        [np.append(0.0, hazard["hazard"])[hazard["times"].searchsorted(times, "right")] for hazard in each]
    )
    geometric = np.exp(np.log(np.maximum(values, 0.0)).mean(axis=0))
    means = np.where((values > 0).all(axis=0), geometric, values.mean(axis=0))
    end = min(hazard["end"] for hazard in each)
    centre = float(np.mean([hazard["centre"] for hazard in each]))
    return Hazard(times=times, hazard=np.maximum.accumulate(means), end=end, centre=centre)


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

    def pooled(self, each: Sequence[ResponseSummary]) -> "CoxSummary":
        summaries = [summary for summary in each if isinstance(summary, CoxSummary)]
        events = round(float(np.mean([summary.events for summary in summaries])))
        tables = [summary.hazards for summary in summaries if summary.hazards is not None]
        if len(tables) < len(each):
            return replace(self, events=events, hazards=None)
        names = [name for name in tables[0] if all(name in table for table in tables)]
        hazards = {name: _mean_hazard([table[name] for table in tables]) for name in names}
        return replace(self, events=events, hazards=hazards)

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
