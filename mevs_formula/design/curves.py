"""From ``s()`` terms to curves: one for each term, or for each level of a ``by=`` factor."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, least_squares
from ..exceptions import MEVSError, require_choice
from ..formula.arithmetic import number
from ..formula.frames import Values
from ..formula.levels import State
from ..formula.markers import SmoothTerm
from ..formula.syntax import names_in, text_of
from ..smoothing import spline
from ..smoothing.kernel import KernelGrid, automatic_bandwidth, learn_grid
from ..smoothing.spline import DEFAULT_SIZE, Spline, learn_spline
from .layout import refuse_oversize
from .learnt import LearntCurve
from .spec import ModelSpec, require_finite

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


@dataclass(frozen=True)
class Curve:
    """One fitted curve: an ``s()`` term, or its part for one level of ``by=``."""

    label: str
    term: SmoothTerm
    #: How ``by=`` is coded, and which of its columns multiplies this curve.
    by_coding: State | None
    by_column: int
    basis: Spline | KernelGrid
    #: The mean of z.
    centre: float
    #: Positions among the coefficients. A curve has its own constant if no other term supplies it. A
    #: kernel curve has a line if z is in a product x:z, whose fit would otherwise depend on x's origin.
    constant: Array
    line: Array
    shape: Array

    @property
    def indices(self) -> Array:
        return np.concatenate([self.constant, self.line, self.shape])

    @property
    def level(self) -> str | None:
        return self.by_coding["levels"][self.by_column] if self.by_coding and "levels" in self.by_coding else None

    @property
    def is_cyclic(self) -> bool:
        return isinstance(self.basis, Spline) and self.basis.cyclic

    @property
    def is_kernel(self) -> bool:
        return isinstance(self.basis, KernelGrid)

    def global_columns(self, z: Array) -> Array:
        """The columns of the constant and the line."""
        line = np.clip(z, *self.basis.limits)[:, None].repeat(len(self.line), axis=1) - self.centre
        return np.column_stack([np.ones((len(z), len(self.constant))), line])

    def columns(self, z: Array) -> Array:
        """(n, coefficients), in the order of ``indices``."""
        shape = self.basis(z).toarray() if isinstance(self.basis, KernelGrid) else self.basis(z)
        return np.column_stack([self.global_columns(z), shape])

    def at(self, z: Array, coefs: Array) -> Array:
        return self.basis(z) @ coefs[self.shape] + self.global_columns(z) @ coefs[np.append(self.constant, self.line)]

    def inputs(self, spec: ModelSpec, values: Values, nobs: int) -> tuple[Array, Array]:
        """z, and what the curve multiplies."""
        return _inputs(spec, self.term, self.by_coding, self.by_column, values, nobs)


def _inputs(
    spec: ModelSpec, term: SmoothTerm, coding: State | None, column: int, values: Values, nobs: int
) -> tuple[Array, Array]:
    z = spec.vector(term.variable, values, nobs, term.label)
    if term.by is None or coding is None:
        return z, np.ones(nobs)
    multiplier = spec.factor(term.by, coding, values, nobs)[column]
    require_finite(multiplier, text_of(term.by))
    return z, multiplier


def curves_of(spec: ModelSpec) -> list[Curve]:
    """Coefficients run: the parametric ones, constants, lines and splines, then the kernel curves' values."""
    learnt = spec.learnt.curves or []
    taken = len(spec.columns)

    def positions(count: int) -> Array:
        nonlocal taken
        taken += count
        return np.arange(taken - count, taken)

    solved_together = []
    for curve in learnt:
        spline_size = len(curve.basis.penalty) if isinstance(curve.basis, Spline) else 0
        solved_together.append((positions(curve.constant), positions(curve.line), positions(spline_size)))
    curves = []
    for curve, (constant, line, shape) in zip(learnt, solved_together):
        if isinstance(curve.basis, KernelGrid):
            shape = positions(len(curve.basis.nodes))
        term = spec.formula.smooths[curve.term]
        curves.append(
            Curve(curve.label, term, curve.by, curve.column, curve.basis, curve.centre, constant, line, shape)
        )
    return curves


def _options(spec: ModelSpec, term: SmoothTerm) -> dict[str, Any]:
    options = {name: spec.evaluate(node, {}) for name, node in term.options.items()}
    require_choice("bs", options.setdefault("bs", "spline"), [*SPACES, "kernel"])
    kernel = options["bs"] == "kernel"
    if misplaced := options.keys() & ({"k", "fx", "knots"} if kernel else {"bw", "degree"}):
        raise MEVSError(
            f'In {term.label}, k=, fx= and knots= are for splines, and bw= and degree= for bs="kernel". '
            f"Drop {min(misplaced)}=."
        )
    if isinstance(options.get("k"), int | float) and options["k"] == -1:
        del options["k"]
    if "knots" in options and (options["bs"] != "cc" or np.shape(options["knots"]) != (2,)):
        raise MEVSError(f'In {term.label}, knots= is a cycle\'s two ends, for bs="cc". Else use ns().')
    least = 4 if options["bs"] in ("cc", "ps") else 3
    for name, holds, rule in (
        ("k", lambda k: k >= least and k == int(k), f"a whole number, {least} or more"),
        ("fx", lambda fx: fx in (0, 1), "TRUE or FALSE"),
        ("bw", lambda bw: bw > 0, "a number above 0"),
        ("degree", lambda degree: degree in (0, 1), "0 (local constant) or 1 (local linear)"),
    ):
        value = options.get(name)
        if name in options and not (isinstance(value, int | float | np.number) and np.isfinite(value) and holds(value)):
            raise MEVSError(f"In {term.label}, {name}= must be {rule}.")
    return options


def _spline(observed: Array, z: Array, weights: Array, size: int, options: dict[str, Any], label: str) -> Spline:
    kind, fixed = options["bs"], options.get("fx", False)
    ends = np.sort(number(options["knots"])) if "knots" in options else np.array([observed.min(), observed.max()])
    if not ends[0] <= z.min() <= z.max() <= ends[1]:
        raise MEVSError(f"In {label}, knots= must enclose the data, which run from {z.min():g} to {z.max():g}.")
    basis = learn_spline(
        z, weights, size, SPACES[kind] if fixed or size < 4 or kind == "cc" else spline.b_splines, ends
    )
    if fixed:
        return replace(basis, penalty=0 * basis.penalty)
    return replace(basis, penalty=np.maximum(basis.penalty, spline.SHRINKAGE)) if kind in ("cs", "ts") else basis


def _shared_grid(terms: list[tuple[SmoothTerm, dict[str, Any]]], z: Array) -> KernelGrid:
    if len({text_of(term.variable) for term, _ in terms}) > 1:
        raise MEVSError(
            f"{' and '.join(term.label for term, _ in terms)} are kernel terms on different variables; the "
            f'kernel estimator handles one. Make the others splines by dropping bs="kernel".'
        )
    shared = {}
    for name, default in (("bw", automatic_bandwidth(z)), ("degree", 1)):
        stated = {options[name] for _, options in terms if name in options}
        if len(stated) > 1:
            raise MEVSError(f"Kernel terms are fitted together, so they share one {name}=. Give it once.")
        shared[name] = stated.pop() if stated else default
    return learn_grid(z, float(shared["bw"]), int(shared["degree"]))


def _spans(columns: list[Array], target: Array) -> bool:
    if not columns:
        return False
    design = np.column_stack(columns)
    return bool(np.abs(design @ least_squares(design, target) - target).max() <= 1e-7 * np.abs(target).max())


def learn_curves(spec: ModelSpec, values: Values, like_true: Values, exact: Array, weights: Array) -> None:
    """``exact`` holds the parametric columns, (columns, n); ``weights`` has one value a row.

    A curve of a true value is centred on, and has its knots among, the values ``like_true``.
    """
    nobs, terms = len(weights), [(term, _options(spec, term)) for term in spec.formula.smooths]
    learnt: list[LearntCurve] = []
    spec.learnt.curves = learnt
    constants: list[Array] = []
    in_terms = set(names_in(*spec.formula.factors.values()))
    width = len(spec.columns)
    has_constant = spec.formula.intercept or _spans(list(exact), np.ones(nobs))
    for position, (term, options) in enumerate(terms):
        coding = spec.learn_factor(term.by, values, nobs) if term.by else None
        levels = coding.get("levels") if coding else None
        if coding and not levels and coding["suffixes"] != [""]:
            raise MEVSError(f"In {term.label}, by= must be one numeric column or a factor.")
        width += int(options.get("k", DEFAULT_SIZE)) * len(levels or [None])
        refuse_oversize(nobs, width, term.label)
        # As in mgcv, an ordered factor's curves are differences from its first level.
        first = int(bool(coding and coding.get("ordered")))
        for column, level in list(enumerate(levels or [None]))[first:]:
            label = term.label if level is None else f"{term.label}[{level}]"
            z, multiplier = _inputs(spec, term, coding, column, values, nobs)
            rows = multiplier != 0
            distinct = len(np.unique(z[rows]))
            size = int(options.get("k", max(min(DEFAULT_SIZE, distinct), 4)))
            if distinct < size:
                raise MEVSError(
                    f"{label} needs {size} distinct values of {text_of(term.variable)} and has {distinct}. "
                    f"{'Lower k=' if distinct >= 3 else 'Use it as a number or a factor'}."
                )
            true = spec.formula.error_prone(term.variable)
            if options["bs"] == "kernel" and (true or (term.by and spec.formula.error_prone(term.by))):
                raise MEVSError(
                    f'{term.label} involves an error-prone variable, which only a spline can. Drop bs="kernel".'
                )
            if options["bs"] == "kernel":
                basis: Spline | KernelGrid = _shared_grid([t for t in terms if t[1]["bs"] == "kernel"], z)
            else:
                basis = _spline(
                    z[rows],
                    spec.vector(term.variable, like_true, nobs, label)[rows] if true else z[rows],
                    weights[rows],
                    size,
                    options,
                    label,
                )
            varying = coding is not None and not levels
            constant = (varying or not has_constant) and not _spans(constants, multiplier)
            if constant:
                constants.append(multiplier)
            elif levels and column == first and not _spans(list(exact), multiplier):
                spec.cautions.append(
                    f"The curves of {term.label} are centred, as in mgcv, so the levels are given the same "
                    f"mean. Add {text_of(term.by or term.variable)} to the formula to let them differ."
                )
            line = options["bs"] == "kernel" and bool(in_terms.intersection(names_in(term.variable)))
            centre = float(np.average(z[rows], weights=weights[rows]))
            learnt.append(LearntCurve(label, position, coding, column, basis, centre, constant, line))
    spec.learnt.has_constant = not spec.formula.left.absorbs_constant and (
        has_constant or _spans(constants, np.ones(nobs))
    )
