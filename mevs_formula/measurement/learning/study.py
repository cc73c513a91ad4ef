"""What the errors are learnt from: every ``me()``'s readings, in the main rows and then in any external ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array
from ...conventions import Conventions
from ...sampling.design import SamplingDesign
from ..interface import MeasurementError, Role
from .regression import p_value_of_means

#: The p-value below which the data are said to contradict a simple design.
ALARM = 0.01
#: So few validated rows would often miss a bias that matters at the usual level, and a false alarm costs far less.
FEW_ROWS, ALARM_IF_FEW = 60, 0.2


#: What a check of the design found: whether something holds, whether each of two things does, or a fault in words.
Finding = bool | tuple[bool, bool] | str


def alarm_for(validated_rows: int) -> float:
    """The level of the test for a bias in the reading."""
    return ALARM if validated_rows >= FEW_ROWS else ALARM_IF_FEW


@dataclass
class Study:
    """All the rows that inform the errors. The first ``nobs`` are the model's own; arrays end in the axis of all.

    An estimate's *influence* has a value for each row, whose sum over ``nobs`` is the estimate's error.
    """

    nobs: int
    #: With mean 1 in the main rows, and in the external ones.
    weights: Array
    #: A cluster may have rows of both kinds.
    sampling: SamplingDesign
    #: The response's columns, in the main rows only.
    response: Array
    #: Gives the exact covariates, with a constant first. They are blank in external rows that lack them.
    find_covariates: Callable[[], Array]
    #: Gives the response in all the rows, blank in external ones that lack it.
    find_outcomes: Callable[[], Array]
    #: What the checks found. It is kept with the model, so that every repetition of a fit takes the same design.
    findings: dict[str, Finding]
    #: Whether the method takes the true value's linear prediction, whatever the error is like.
    wants_linear_prediction: bool = False
    #: Whether something asked for needs W = X + U, so that a reading on another scale must be brought to that form.
    needs_classical: bool = False
    conventions: Conventions = field(default_factory=Conventions)
    #: Whether the response is an event and its time.
    is_follow_up: bool = False
    variables: list["Readings"] = field(default_factory=list)
    #: The misclassified variables, whose readings are level numbers.
    factors: list["Readings"] = field(default_factory=list)

    @cached_property
    def readings(self) -> Array:
        """Each variable's first reading, then indicators of each factor's later levels."""
        codes = [own.values[0] for own in self.factors]
        levels = [np.where(np.isnan(own), np.nan, own == k) for own in codes for k in range(1, int(np.nanmax(own)) + 1)]
        return np.array([*(own.first for own in self.variables), *levels])

    @cached_property
    def covariates(self) -> Array:
        return self.find_covariates()

    @cached_property
    def outcomes(self) -> Array:
        return self.find_outcomes()

    @cached_property
    def rows_showing_error(self) -> int:
        """The fewest distinct rows from which some variable's error is learnt; all the rows, if none is."""
        counts = [self.nobs]
        for own in (*self.variables, *self.factors):
            both = np.vstack([own.values, own.arguments["truth"]]) if "truth" in own.arguments else own.values
            if len(rows := np.flatnonzero(np.isfinite(both).sum(axis=0) > 1)):
                marks = np.vstack([both, self.sampling.units])
                counts.append(np.unique(np.nan_to_num(marks[:, rows]), axis=1).shape[1])
        return min(counts)

    def of(self, readings: Sequence["Readings"], whole: "Study") -> "Study":
        """These rows, for only some of the ``whole`` study's variables."""
        factors = {own.label for own in whole.factors}
        # The true values are predicted from all the readings or from none.
        partial = len(readings) < len(whole.variables) + len(factors)
        part = replace(self, variables=[], factors=[], needs_classical=self.needs_classical or partial)
        for own in readings:
            (part.factors if own.label in factors else part.variables).append(replace(own, study=part))
        return part

    @cached_property
    def is_main(self) -> Array:
        return np.arange(len(self.weights)) < self.nobs

    def finding(self, question: str, check: Callable[[], Any]) -> Any:
        if not self.conventions.follows_the_design:
            return False
        if question not in self.findings:
            self.findings[question] = check()
        return self.findings[question]

    def p_value(self, products: Array, rows: Array) -> float:
        """For the hypothesis that each of ``products`` has mean 0 in the chosen rows."""
        return p_value_of_means(np.atleast_2d(products)[:, rows], self.sampling.among(rows).for_checks())

    def ratio(self, totals: Array, exposure: Array, weights: Array | None = None) -> tuple[float, Array]:
        """The root r of mean(totals - r * exposure) = 0, and its influence. Rows with no exposure are ignored."""
        weights, totals = self.weights if weights is None else weights, np.where(exposure, totals, 0.0)
        root = float(weights @ totals / (weights @ exposure))
        return root, self.nobs * weights * (totals - exposure * root) / (weights @ exposure)

    def centred(self, values: Array, rows: Array) -> Array:
        """0 outside the chosen rows."""
        return np.where(rows, values - self.ratio(values, rows)[0], 0.0)

    def standard_error(self, influence: Array) -> float:
        """The numbers of main and of external rows are fixed, so each kind is centred by itself."""
        parts = [part - part.mean() for part in np.split(influence, [self.nobs]) if len(part)]
        return float(np.linalg.norm(self.sampling.deviations(np.concatenate(parts)))) / self.nobs

    def count(self, rows: Array) -> str:
        """In words, as in "120 rows and 300 external rows"."""
        sizes = {"rows": rows[: self.nobs].sum(), "external rows": rows[self.nobs :].sum()}
        return " and ".join(f"{size} {kind}" for kind, size in sizes.items() if size)


@dataclass(frozen=True, eq=False)
class Readings:
    """The values of one ``me()``: its readings (replicates, rows), with blanks, and its other arguments.

    ``truth`` has a value or a blank for every row of the study; other arguments cover the main rows.
    """

    label: str
    values: Array
    arguments: dict[str, Any]
    study: Study
    role: Role = Role.CONTINUOUS
    #: The kind of error that ``kind=`` names.
    kind: type[MeasurementError] | None = None
    #: Of a variable that is misclassified.
    levels: list[str] = field(default_factory=list)

    @property
    def declared_biased(self) -> bool:
        return self.kind is not None and self.kind.ALLOWS_BIAS

    @cached_property
    def by_completeness(self) -> Array:
        """The columns, from the one that most main rows have."""
        return np.argsort(-np.isfinite(self.values[:, : self.study.nobs]).sum(axis=1), kind="stable")

    @cached_property
    def first(self) -> Array:
        """Each row's reading in the most complete column that it has."""
        ordered = self.values[self.by_completeness]
        return np.take_along_axis(ordered, np.isfinite(ordered).argmax(axis=0)[None], 0)[0]

    @property
    def validated(self) -> Array:
        return np.isfinite(self.arguments["truth"] + self.values[0])
