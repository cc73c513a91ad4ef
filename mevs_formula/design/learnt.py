"""What a formula learns from its data, which is all that treating other data alike needs. It is saved."""

from dataclasses import dataclass, field

from ..formula.dialect import Dialect
from ..formula.values import State
from ..measurement.learning.study import Finding
from ..smoothing.kernel import KernelGrid
from ..smoothing.spline import Spline
from .layout import Column


@dataclass(frozen=True)
class LearntFactor:
    """A misclassified variable's levels."""

    levels: list[str]
    #: "bool" or "float" if it is a logical or a 0/1 column, and None if it is a factor.
    dtype: str | None
    ordered: bool


@dataclass(frozen=True)
class LearntCurve:
    """One curve of an ``s()`` term; see ``Curve``."""

    label: str
    #: The term's position among the formula's smooths.
    term: int
    #: How ``by=`` is coded, and which of its columns multiplies this curve.
    by: State | None
    column: int
    basis: Spline | KernelGrid
    centre: float
    #: Whether it has a constant, and a line, of its own.
    constant: bool
    line: bool


@dataclass
class Learnt:
    """Levels, knots, means and decisions. They are filled in as the first data are read, and then stay."""

    dialect: Dialect = field(default_factory=Dialect)
    #: By the text of a call, what it froze; and by a factor's label, how it is coded.
    calls: dict[str, State] = field(default_factory=dict)
    codings: dict[str, State] = field(default_factory=dict)
    columns: list[Column] = field(default_factory=list)
    #: The expressions that depend on other rows, and so have no value on new data.
    across_rows: list[str] = field(default_factory=list)
    #: For "offset" and "exposure", if they were given: a column's name, a number, or None for a vector.
    offsets: dict[str, str | float | None] = field(default_factory=dict)
    #: What the response decided about its own coding.
    response: dict[str, float] = field(default_factory=dict)
    #: The misclassified variables, by label.
    factors: dict[str, LearntFactor] = field(default_factory=dict)
    #: What the checks of the study's design found.
    findings: dict[str, Finding] = field(default_factory=dict)
    #: They are learnt last, and are None until then.
    curves: list[LearntCurve] | None = None
    #: By a smooth's label, where any cubic that stands in for it is centred, if not at the mean.
    centres: dict[str, float] = field(default_factory=dict)
    #: Whether the terms and curves span a constant; None if that is not known.
    has_constant: bool | None = None
    #: Why the terms cannot all be fitted at once, if so; and whether that was found by trying.
    too_many: str = ""
    tried_in_full: bool = False

    @property
    def is_complete(self) -> bool:
        return self.curves is not None
