"""Learning the curves of ``s()`` terms from the data: their options, bases, centres and constants."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, least_squares
from ..exceptions import MEVSError, require_choice
from ..formula.arithmetic import number
from ..formula.frames import Values
from ..formula.markers import SmoothTerm
from ..formula.syntax import names_in, text_of
from ..formula.values import State, Value
from ..smoothing import spline
from ..smoothing.kernel import KernelGrid, automatic_bandwidth, learn_grid
from ..smoothing.spline import DEFAULT_SIZE, Spline, learn_spline
from .curves import CUBIC, curve_inputs
from .layout import refuse_oversize
from .learnt import LearntCurve
from .spec import ModelSpec

#: mgcv's bases. Under a penalty those that are not cyclic differ little, and all are B-splines here.
SPACES = {
    "spline": spline.thin_plate,
    "tp": spline.thin_plate,
    "ts": spline.thin_plate,
    "cr": spline.natural,
    "cs": spline.natural,
    "ps": spline.evenly_spaced,
    "cc": spline.periodic,
}
#: With fewer coefficients than this a curve is a straight line.
SMALLEST_SIZE = 3
#: A regression that misses a column by less than this share of its largest value spans it, but for rounding.
SPANNED = 1e-7


@dataclass(frozen=True)
class _Smooth:
    """An ``s()`` term with its options evaluated and checked. Those that were not given are None."""

    term: SmoothTerm
    bs: str
    k: int | None
    fx: bool
    knots: Value | None
    bw: float | None
    degree: int | None

    @property
    def is_kernel(self) -> bool:
        return self.bs == "kernel"


def _with_options(spec: ModelSpec, term: SmoothTerm) -> _Smooth:
    options = {name: spec.evaluate(node, {}) for name, node in term.options.items()}
    bs = options.get("bs", "spline")
    require_choice("bs", bs, [*SPACES, "kernel"])
    inapplicable = {"k", "fx", "knots"} if bs == "kernel" else {"bw", "degree"}
    if misplaced := options.keys() & inapplicable:
        raise MEVSError(
            f'In {term.label}, k=, fx= and knots= are for splines, and bw= and degree= for bs="kernel". '
            f"Drop {min(misplaced)}=."
        )
    # mgcv's way to ask for the default.
    if isinstance(options.get("k"), int | float) and options["k"] == -1:
        del options["k"]
    if "knots" in options and (bs != "cc" or np.shape(options["knots"]) != (2,)):
        raise MEVSError(f'In {term.label}, knots= is a cycle\'s two ends, for bs="cc". Else use ns().')

    def checked(name: str, holds: Callable[[float], bool], rule: str) -> float | None:
        if name not in options:
            return None
        is_number = isinstance(options[name], int | float | np.number) and np.isfinite(options[name])
        if not (is_number and holds(options[name])):
            raise MEVSError(f"In {term.label}, {name}= must be {rule}.")
        return options[name]

    least = CUBIC if bs in ("cc", "ps") else SMALLEST_SIZE
    k = checked("k", lambda k: k >= least and k == int(k), f"a whole number, {least} or more")
    fx = checked("fx", lambda fx: fx in (0, 1), "TRUE or FALSE")
    bw = checked("bw", lambda bw: bw > 0, "a number above 0")
    degree = checked("degree", lambda degree: degree in (0, 1), "0 (local constant) or 1 (local linear)")
    return _Smooth(term, bs, _whole(k), bool(fx), options.get("knots"), bw, _whole(degree))


def _whole(value: float | None) -> int | None:
    return None if value is None else int(value)


def _basis_size(smooth: _Smooth, z: Array, label: str) -> int:
    """The k= that was given, or as much of the default as the curve's values of z allow."""
    distinct = len(np.unique(z))
    size = smooth.k or max(min(DEFAULT_SIZE, distinct), CUBIC)
    if distinct >= size:
        return size
    advice = "Lower k=" if distinct >= SMALLEST_SIZE else "Use it as a number or a factor"
    variable = text_of(smooth.term.variable)
    raise MEVSError(f"{label} needs {size} distinct values of {variable} and has {distinct}. {advice}.")


def _spline(smooth: _Smooth, observed: Array, z: Array, weights: Array, size: int, label: str) -> Spline:
    """A spline with its knots among z, which reaches to the ends of the ``observed`` values."""
    if smooth.knots is None:
        ends = np.array([observed.min(), observed.max()])
    else:
        ends = np.sort(number(smooth.knots))
    if not ends[0] <= z.min() <= z.max() <= ends[1]:
        raise MEVSError(f"In {label}, knots= must enclose the data, which run from {z.min():g} to {z.max():g}.")
    if smooth.fx or size < CUBIC or smooth.bs == "cc":
        basis = learn_spline(z, weights, size, SPACES[smooth.bs], ends)
    else:
        basis = learn_spline(z, weights, size, spline.b_splines, ends)
    if smooth.fx:
        return replace(basis, penalty=0 * basis.penalty)
    if smooth.bs in ("cs", "ts"):
        return replace(basis, penalty=np.maximum(basis.penalty, spline.SHRINKAGE))
    return basis


def _shared_grid(kernels: list[_Smooth], z: Array) -> KernelGrid:
    """The one grid on which all the kernel terms are fitted."""
    if len({text_of(smooth.term.variable) for smooth in kernels}) > 1:
        raise MEVSError(
            f"{' and '.join(smooth.term.label for smooth in kernels)} are kernel terms on different variables; the "
            f'kernel estimator handles one. Make the others splines by dropping bs="kernel".'
        )
    bandwidth = _shared_option("bw", [smooth.bw for smooth in kernels], automatic_bandwidth(z))
    degree = _shared_option("degree", [smooth.degree for smooth in kernels], 1)
    return learn_grid(z, float(bandwidth), int(degree))


def _shared_option(name: str, given: list[float | None], default: float) -> float:
    stated = {value for value in given if value is not None}
    if not stated:
        return default
    if len(stated) > 1:
        raise MEVSError(f"Kernel terms are fitted together, so they share one {name}=. Give it once.")
    return stated.pop()


def _spans(columns: list[Array], target: Array) -> bool:
    """Whether the target is a combination of the columns. All are (n,)."""
    if not columns:
        return False
    design = np.column_stack(columns)
    miss = np.abs(design @ least_squares(design, target) - target).max()
    return bool(miss <= SPANNED * np.abs(target).max())


def learn_curves(spec: ModelSpec, values: Values, like_true: Values, exact: Array, weights: Array) -> None:
    """Record in ``spec`` its curves, and whether they and the terms span a constant.

    ``exact`` holds the parametric columns, (columns, n), and ``weights`` is (n,). A curve of a true value is centred
    on, and has its knots among, the values ``like_true``.
    """
    learner = _CurveLearner(spec, values, like_true, exact, weights)
    spec.learnt.curves = learner.curves
    for position in range(len(spec.formula.smooths)):
        learner.add_term(position)
    spec.learnt.has_constant = learner.spans_constant()


class _CurveLearner:
    """A learner of curves, one after another: whether one needs a constant depends on those before it."""

    def __init__(self, spec: ModelSpec, values: Values, like_true: Values, exact: Array, weights: Array) -> None:
        self.spec = spec
        self.values = values
        self.like_true = like_true
        self.exact = exact
        self.weights = weights
        self.nobs = len(weights)
        self.smooths = [_with_options(spec, term) for term in spec.formula.smooths]
        self.names_in_terms = set(names_in(*spec.formula.factors.values()))
        self.terms_have_constant = spec.formula.intercept or _spans(list(exact), np.ones(self.nobs))
        self.curves: list[LearntCurve] = []
        #: The multipliers of the curves that have been given a constant.
        self.constants: list[Array] = []
        #: The number of columns so far.
        self.width = len(spec.columns)

    def spans_constant(self) -> bool:
        if self.spec.formula.left.absorbs_constant:
            return False
        return self.terms_have_constant or _spans(self.constants, np.ones(self.nobs))

    def add_term(self, position: int) -> None:
        """Learn the curves of the smooth at that position in the formula."""
        smooth = self.smooths[position]
        term = smooth.term
        coding = None
        labels = [term.label]
        if term.by:
            coding = self.spec.learn_factor(term.by, self.values, self.nobs)
            if coding.get("levels"):
                labels = [f"{term.label}[{level}]" for level in coding["levels"]]
            elif coding["suffixes"] != [""]:
                raise MEVSError(f"In {term.label}, by= must be one numeric column or a factor.")
        self.width += (smooth.k or DEFAULT_SIZE) * len(labels)
        refuse_oversize(self.nobs, self.width, term.label)
        for column in range(_first_column(coding), len(labels)):
            self.curves.append(self._curve(position, coding, column, labels[column]))

    def _curve(self, position: int, coding: State | None, column: int, label: str) -> LearntCurve:
        smooth = self.smooths[position]
        term = smooth.term
        z, multiplier = curve_inputs(self.spec, term, coding, column, self.values, self.nobs)
        rows = multiplier != 0
        basis = self._basis(smooth, z, rows, label)

        by_factor = coding is not None and bool(coding.get("levels"))
        by_number = coding is not None and not by_factor
        needs_constant = by_number or not self.terms_have_constant
        has_constant = needs_constant and not _spans(self.constants, multiplier)
        if has_constant:
            self.constants.append(multiplier)
        elif by_factor and column == _first_column(coding) and not _spans(list(self.exact), multiplier):
            self.spec.cautions.append(
                f"The curves of {term.label} are centred, as in mgcv, so the levels are given the same "
                f"mean. Add {text_of(term.by or term.variable)} to the formula to let them differ."
            )

        has_line = smooth.is_kernel and not self.names_in_terms.isdisjoint(names_in(term.variable))
        centre = float(np.average(z[rows], weights=self.weights[rows]))
        return LearntCurve(label, position, coding, column, basis, centre, has_constant, has_line)

    def _basis(self, smooth: _Smooth, z: Array, rows: Array, label: str) -> Spline | KernelGrid:
        """The basis of one curve, which applies in the ``rows`` of that mask."""
        term = smooth.term
        error_prone = self.spec.formula.error_prone
        observed = z[rows]
        size = _basis_size(smooth, observed, label)
        if smooth.is_kernel:
            if error_prone(term.variable) or (term.by and error_prone(term.by)):
                raise MEVSError(
                    f'{term.label} involves an error-prone variable, which only a spline can. Drop bs="kernel".'
                )
            return _shared_grid([other for other in self.smooths if other.is_kernel], z)
        like_true = observed
        if error_prone(term.variable):
            like_true = self.spec.vector(term.variable, self.like_true, self.nobs, label)[rows]
        return _spline(smooth, observed, like_true, self.weights[rows], size, label)


def _first_column(coding: State | None) -> int:
    """The first column of ``by=`` with a curve. As in mgcv, an ordered factor's are differences from its first."""
    if coding and coding.get("ordered"):
        return 1
    return 0
