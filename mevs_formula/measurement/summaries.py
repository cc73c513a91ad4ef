"""What results show of the errors, as plain data."""

from dataclasses import dataclass

from .._arrays import Array


@dataclass(frozen=True)
class ErrorSize:
    """The size of one continuous error. Whatever does not apply to it is NaN."""

    label: str
    #: Of one reading.
    var: float
    sd: float
    #: Of the value used, which may be a mean of readings.
    reliability: float
    var_se: float
    dist: str
    source: str
    #: How the error was learnt and why.
    design: str = ""
    of_response: bool = False


@dataclass(frozen=True)
class Rates:
    """One variable's misclassification. Rates that differ between rows are averaged."""

    label: str
    levels: list[str]
    source: str
    design: str
    #: P(observed i, given true j) and its SE, which is NaN if it was stated. Both are (levels, levels).
    matrix: Array
    se: Array
    by_row: bool
    #: The prevalence of each level.
    observed: Array
    true: Array


@dataclass(frozen=True)
class ErrorPair:
    """The estimated covariance of two errors."""

    labels: tuple[str, str]
    covariance: float
    se: float
    correlation: float
