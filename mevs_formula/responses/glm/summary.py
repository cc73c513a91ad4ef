"""A GLM's part of the results."""

from dataclasses import dataclass

from ...report.numbers import number
from ...report.response_summary import ResponseSummary


@dataclass(frozen=True)
class GLMSummary(ResponseSummary):
    """What results keep of a GLM's response."""

    #: The outcome whose probability is modelled, if the response is categorical.
    modelled: str | None

    @property
    def _has_alpha(self) -> bool:
        return self.family == "negativebinomial"

    def model_row(self, dispersion: float | None) -> str:
        clauses = [f"{self.family}, {self.link} link"]
        if self.modelled:
            clauses.append(f"models P({self.name} = {self.modelled})")
        if dispersion is not None and self.family not in ("binomial", "poisson"):
            parameter = "alpha" if self._has_alpha else "dispersion"
            clauses.append(f"{parameter} {number(dispersion)}")
        return "; ".join(clauses)

    def scale(self, dispersion: float) -> float:
        """Alpha does not multiply the variance."""
        return 1.0 if self._has_alpha else dispersion

    @property
    def predictor_label(self) -> str:
        if self.link == "identity":
            return self.name
        return f"{self.name} ({self.link} scale)"
