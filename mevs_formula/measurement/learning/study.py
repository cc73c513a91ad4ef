"""What the errors are learnt from: every ``me()``'s readings, in the main rows and then in any external ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeVar, cast

import numpy as np

from ..._arrays import Array
from ...conventions import Conventions
from ...sampling.design import SamplingDesign
from ..interface import MeasurementError, Role
from .regression import p_value_of_means

#: The p-value below which the data are said to contradict a simple design.
ALARM = 0.01
#: The same for checks that only warn, which would otherwise trouble too many sound fits.
STRICT_ALARM = ALARM / 10
#: The same for an error's dependence on the covariates, which is a second test for a bias in the same rows.
COVARIATE_ALARM = ALARM / 2
#: The same for a check whose false alarm costs little.
LENIENT_ALARM = 5 * ALARM
#: So few validated rows would often miss a bias that matters at the usual level, and a false alarm costs far less.
FEW_ROWS = 60
ALARM_IF_FEW = 0.2

#: What a check of the design found: whether something holds, whether each of two things does, or a fault in words.
Finding = bool | tuple[bool, bool] | str
Answer = TypeVar("Answer", bound=Finding)


def alarm_for(validated_rows: int) -> float:
    """The level of the test for a bias in the reading."""
    if validated_rows < FEW_ROWS:
        return ALARM_IF_FEW
    return ALARM


@dataclass
class Study:
    """All the rows that inform the errors. The first ``nobs`` are the model's; arrays end in the axis of all.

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
        """Each variable's first reading, then indicators of each factor's later levels, (columns, rows)."""
        columns = [variable.first for variable in self.variables]
        for factor in self.factors:
            codes = factor.values[0]
            for level in range(1, int(np.nanmax(codes)) + 1):
                columns.append(np.where(np.isnan(codes), np.nan, codes == level))
        return np.array(columns)

    @cached_property
    def covariates(self) -> Array:
        """The constant and the exact covariates, (columns, rows)."""
        return self.find_covariates()

    @cached_property
    def outcomes(self) -> Array:
        """The response, (columns, rows)."""
        return self.find_outcomes()

    @cached_property
    def rows_showing_error(self) -> int:
        """The fewest distinct rows from which some variable's error is learnt; all the rows, if none is."""
        counts = [self.nobs]
        for readings in (*self.variables, *self.factors):
            values = readings.values
            if readings.has_truth:
                values = np.vstack([values, readings.truth])
            rows = np.flatnonzero(np.isfinite(values).sum(axis=0) > 1)
            if len(rows):
                marks = np.vstack([values, self.sampling.units])
                distinct = np.unique(np.nan_to_num(marks[:, rows]), axis=1)
                counts.append(distinct.shape[1])
        return min(counts)

    def of(self, readings: Sequence["Readings"], whole: "Study") -> "Study":
        """These rows, for only some of the ``whole`` study's variables."""
        factors = {factor.label for factor in whole.factors}
        # The true values are predicted from all the readings or from none.
        partial = len(readings) < len(whole.variables) + len(factors)
        part = replace(self, variables=[], factors=[], needs_classical=self.needs_classical or partial)
        for variable in readings:
            moved = replace(variable, study=part)
            if variable.label in factors:
                part.factors.append(moved)
            else:
                part.variables.append(moved)
        return part

    @cached_property
    def is_main(self) -> Array:
        """Whether each row is one of the model's."""
        return np.arange(len(self.weights)) < self.nobs

    def finding(self, question: str, check: Callable[[], Answer]) -> Answer | Literal[False]:
        """The answer to a question about the design, which is checked only once. False if designs are not checked."""
        if not self.conventions.follows_the_design:
            return False
        if question not in self.findings:
            self.findings[question] = check()
        return cast(Answer, self.findings[question])

    def p_value(self, products: Array, rows: Array) -> float:
        """For the hypothesis that each of ``products`` has mean 0 in the chosen rows."""
        sampling = self.sampling.among(rows).for_checks()
        return p_value_of_means(np.atleast_2d(products)[:, rows], sampling)

    def ratio(self, totals: Array, exposure: Array, weights: Array | None = None) -> tuple[float, Array]:
        """The root r of mean(totals - r * exposure) = 0, and its influence. Rows with no exposure are ignored."""
        if weights is None:
            weights = self.weights
        totals = np.where(exposure, totals, 0.0)
        total_exposure = weights @ exposure
        root = float(weights @ totals / total_exposure)
        influence = self.nobs * weights * (totals - exposure * root) / total_exposure
        return root, influence

    def centred(self, values: Array, rows: Array) -> Array:
        """The values less their mean in the chosen rows, and 0 outside those."""
        mean = self.ratio(values, rows)[0]
        return np.where(rows, values - mean, 0.0)

    def standard_error(self, influence: Array) -> float:
        """The SE of the estimate that has this influence, (rows,)."""
        # The numbers of main and of external rows are fixed, so each kind is centred by itself.
        parts = np.split(influence, [self.nobs])
        centred = np.concatenate([part - part.mean() for part in parts if len(part)])
        deviations = self.sampling.deviations(centred)
        return float(np.linalg.norm(deviations)) / self.nobs

    def count(self, rows: Array, unit: str = "row") -> str:
        """How many the chosen rows are, in words, as in "120 rows and 300 external rows"."""
        sizes = {
            f"{unit}s": rows[: self.nobs].sum(),
            f"external {unit}s": rows[self.nobs :].sum(),
        }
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
    #: Whether these are the logs of what was declared.
    is_logged: bool = False

    @property
    def unit(self) -> str:
        """The word for what has one true value."""
        return "subject" if "within" in self.arguments else "row"

    @property
    def has_truth(self) -> bool:
        return "truth" in self.arguments

    @property
    def truth(self) -> Array:
        """The true values, (rows,), with blanks."""
        return self.arguments["truth"]

    @property
    def declares_kind(self) -> bool:
        return "kind" in self.arguments

    @property
    def declared_biased(self) -> bool:
        return self.kind is not None and self.kind.ALLOWS_BIAS

    @cached_property
    def by_completeness(self) -> Array:
        """The replicates' positions, from the one that most main rows have."""
        is_read = np.isfinite(self.values[:, : self.study.nobs])
        return np.argsort(-is_read.sum(axis=1), kind="stable")

    @cached_property
    def first(self) -> Array:
        """Each row's reading in the most complete column that it has, (rows,)."""
        ordered = self.values[self.by_completeness]
        position = np.isfinite(ordered).argmax(axis=0)
        return np.take_along_axis(ordered, position[None], 0)[0]

    @property
    def validated(self) -> Array:
        """Whether each row has both a reading and a true value."""
        return np.isfinite(self.truth + self.values[0])
