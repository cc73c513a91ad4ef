"""An ordinal model's part of the results."""

from dataclasses import dataclass
from itertools import pairwise

from ...exceptions import MEVSError, abridged
from ...report.response_summary import ResponseSummary

#: The list of the levels is cut to this many characters.
MOST_OF_LEVELS = 200


def threshold_names(levels: list[str]) -> list[str]:
    """As R's ``polr`` names them."""
    return [f"{lower}|{upper}" for lower, upper in pairwise(levels)]


@dataclass(frozen=True)
class OrdinalSummary(ResponseSummary):
    """What results keep of an ordinal response."""

    OWN_HEADING = "Thresholds"

    levels: list[str]

    @property
    def own_names(self) -> list[str]:
        return threshold_names(self.levels)

    def model_row(self, dispersion: float | None) -> str:
        order = abridged(" < ".join(self.levels), MOST_OF_LEVELS)
        return f"ordinal, {order}; a coefficient is the log odds ratio for a higher level"

    @property
    def assumption(self) -> str:
        return "proportional odds"

    @property
    def predictor_label(self) -> str:
        return f"Log odds ratio for a higher {self.name}"

    def require_mean(self, needed_by: str) -> None:
        raise MEVSError(
            f"An ordinal response has no mean for {needed_by} to differentiate. Compare the levels' chances, from "
            f"get_prediction(new, average=True)."
        )
