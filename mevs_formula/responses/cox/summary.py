"""A Cox model's part of the results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...design.sample import RowArgument
from ...exceptions import MEVSError, UnavailableError
from ...report.response_summary import Ratio, ResponseSummary
from ..survival.curves import Curves, SurvivalSummary
from .curves import CoxCurves
from .hazards import Hazard, mean_hazard

if TYPE_CHECKING:
    from ...members.core import ResultsCore


@dataclass(frozen=True)
class CoxSummary(SurvivalSummary):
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
        hazards = {name: mean_hazard([table[name] for table in tables]) for name in names}
        return replace(self, events=events, hazards=hazards)

    def counts(self) -> list[str]:
        if self.strata == 1:
            return [f"{self.events} events"]
        return [f"{self.events} events in {self.strata} strata"]

    @property
    def assumption(self) -> str:
        return "proportional hazards"

    @property
    def predictor_label(self) -> str:
        return "Log relative hazard"

    def require_mean(self, needed_by: str) -> None:
        raise MEVSError(f"A Cox model has no mean for {needed_by} to differentiate. Compare survival() curves.")

    @property
    def baselines(self) -> dict[str, Hazard]:
        """The ``hazards``, or a refusal."""
        if self.hazards is None:
            raise UnavailableError(
                "This method's baseline hazard can be corrected only for normal, classical error in a model that is "
                'linear in the true values. Use predict() for relative hazards, or method="auto".'
            )
        return self.hazards

    def curves(self, results: "ResultsCore", frame: pd.DataFrame, offset: RowArgument | None) -> Curves:
        return CoxCurves(results, frame, offset, self.baselines)
