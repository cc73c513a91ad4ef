"""A model's curves: one for each ``s()`` term, or for each level of a ``by=`` factor."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..formula.frames import Values
from ..formula.markers import SmoothTerm
from ..formula.syntax import text_of
from ..formula.values import State
from ..smoothing.kernel import KernelGrid
from ..smoothing.spline import Spline
from .spec import ModelSpec, require_finite

#: A cubic has so many coefficients, and so a cubic spline needs at least as many distinct values.
CUBIC = 4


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
    #: Positions among the coefficients. A curve has a constant if no other term supplies it. A
    #: kernel curve has a line if z is in a product x:z, whose fit would otherwise depend on x's origin.
    constant: Array
    line: Array
    shape: Array

    @property
    def indices(self) -> Array:
        """The positions of all its coefficients."""
        return np.concatenate([self.constant, self.line, self.shape])

    @property
    def level(self) -> str | None:
        """Its level of ``by=``, if that is a factor."""
        if self.by_coding and "levels" in self.by_coding:
            return self.by_coding["levels"][self.by_column]
        return None

    @property
    def is_cyclic(self) -> bool:
        return isinstance(self.basis, Spline) and self.basis.cyclic

    @property
    def is_kernel(self) -> bool:
        return isinstance(self.basis, KernelGrid)

    def global_columns(self, z: Array) -> Array:
        """The columns of the constant and the line, (n, 0 to 2), at z (n,)."""
        constant = np.ones((len(z), len(self.constant)))
        clipped = np.clip(z, *self.basis.limits)
        line = clipped[:, None].repeat(len(self.line), axis=1) - self.centre
        return np.column_stack([constant, line])

    def columns(self, z: Array) -> Array:
        """All its columns at z (n,), as (n, coefficients) in the order of ``indices``."""
        if isinstance(self.basis, KernelGrid):
            shape = self.basis(z).toarray()
        else:
            shape = self.basis(z)
        return np.column_stack([self.global_columns(z), shape])

    def at(self, z: Array, coefs: Array) -> Array:
        """The curve at z (n,), given all the model's coefficients."""
        global_coefs = coefs[np.append(self.constant, self.line)]
        return self.basis(z) @ coefs[self.shape] + self.global_columns(z) @ global_coefs

    def inputs(self, spec: ModelSpec, values: Values, nobs: int) -> tuple[Array, Array]:
        """z, and what the curve multiplies. Both are (n,)."""
        return curve_inputs(spec, self.term, self.by_coding, self.by_column, values, nobs)


def curve_inputs(
    spec: ModelSpec, term: SmoothTerm, coding: State | None, column: int, values: Values, nobs: int
) -> tuple[Array, Array]:
    """A smooth's variable z, and that ``column`` of its ``by=`` or else ones. Both are (n,)."""
    z = spec.vector(term.variable, values, nobs, term.label)
    if term.by is None or coding is None:
        return z, np.ones(nobs)
    multiplier = spec.factor(term.by, coding, values, nobs)[column]
    require_finite(multiplier, text_of(term.by))
    return z, multiplier


def curves_of(spec: ModelSpec) -> list[Curve]:
    """The curves that the spec has learnt, with their coefficients' positions.

    Coefficients run: the parametric ones; constants, lines and splines; then the kernel curves' values.
    """
    learnt = spec.learnt.curves or []
    taken = len(spec.columns)

    def positions(count: int) -> Array:
        nonlocal taken
        taken += count
        return np.arange(taken - count, taken)

    solved_together = []
    for curve in learnt:
        constant = positions(1 if curve.constant else 0)
        line = positions(1 if curve.line else 0)
        shape = positions(0)
        if isinstance(curve.basis, Spline):
            shape = positions(len(curve.basis.penalty))
        solved_together.append((constant, line, shape))

    curves = []
    for curve, (constant, line, shape) in zip(learnt, solved_together):
        if isinstance(curve.basis, KernelGrid):
            shape = positions(len(curve.basis.nodes))
        term = spec.formula.smooths[curve.term]
        curves.append(
            Curve(curve.label, term, curve.by, curve.column, curve.basis, curve.centre, constant, line, shape)
        )
    return curves
