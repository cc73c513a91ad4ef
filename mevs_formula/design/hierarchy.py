"""Which terms are parents of which, and the centred design on which the penalty is defined."""

import ast
from collections import Counter
from functools import cached_property
from itertools import product

import numpy as np

from .._arrays import Array, least_squares
from ..formula.frames import Values
from ..formula.syntax import called, names_in, text_of
from ..selection.terms import Terms
from .layout import INTERCEPT
from .spec import ModelSpec

AFFINE_CALLS = ("I", "scale", "center", "standardize")


class Hierarchy:
    """The terms as monomials, and so as each other's parents: ``I(scale(age)**2):smoke`` is age^2 smoke."""

    def __init__(self, spec: ModelSpec, values: Values, nobs: int) -> None:
        self.spec, self.values, self.nobs = spec, values, nobs
        formula = spec.formula
        self.atoms: dict[str, ast.expr] = {}
        self.powers = {label: self._powers_of_factor(label, node) for label, node in formula.factors.items()}
        self.terms = list(dict.fromkeys(column.term for column in spec.columns))
        factors_of = {":".join(term): term for term in formula.terms}
        self.monomials: list[Counter[str]] = [
            sum((self.powers[label] for label in factors_of.get(term, ())), Counter()) for term in self.terms
        ]
        self.columns = Terms([], [column.term for column in spec.columns]).columns
        #: Variables whose straight-line effect a smooth already holds.
        self.smoothed = {atom for smooth in formula.smooths if not smooth.by for atom in self._powers(smooth.variable)}
        self._atom_values: dict[str, Array] = {}

    def parents_of(self, term: int) -> list[int]:
        if (own := self.monomials[term]).total() < 2:
            return []
        return [k for k, other in enumerate(self.monomials) if other and other.keys() <= own.keys() and other < own]

    @cached_property
    def parents(self) -> Array:
        parents = np.zeros((len(self.terms),) * 2, dtype=bool)
        for child, row in enumerate(parents):
            row[self.parents_of(child)] = True
        return parents

    def _powers_of_factor(self, label: str, node: ast.expr) -> Counter[str]:
        if self._is_single_number(label):
            return self._powers(node)
        return Counter([label])

    def _is_single_number(self, label: str) -> bool:
        return self.spec.codings[label]["suffixes"] == [""]

    def _powers(self, node: ast.expr) -> Counter[str]:
        def fixed(part: ast.expr) -> bool:
            frozen = "summary" in self.spec.evaluate.state.get(text_of(part), ())
            return frozen or not any(name in self.values for name in names_in(part))

        match node:
            case ast.Call(_, [inner, *_]) if called(node) in AFFINE_CALLS:
                return self._powers(inner)
            case ast.Call(_, [inner]) if called(node) == "np.square":
                return self._powers(inner) + self._powers(inner)
            case ast.BinOp(base, ast.Pow(), ast.Constant(int() | float() as power)) | ast.Call(
                ast.Attribute(ast.Name("np"), "power"), [base, ast.Constant(int() | float() as power)]
            ) if power in range(1, 10):
                return Counter({atom: k * int(power) for atom, k in self._powers(base).items()})
            case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right) if fixed(right):
                return self._powers(left)
            case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult(), right) if fixed(left):
                return self._powers(right)
            case ast.BinOp(left, ast.Mult(), right):
                return self._powers(left) + self._powers(right)
        self.atoms[text_of(node)] = node
        return Counter([text_of(node)])

    def centring(self, exog: Array) -> Array:
        """M such that ``exog @ M`` is the centred design, up to what the intercept and smooths absorb."""
        matrix = np.eye(exog.shape[1])
        for term in np.flatnonzero(self.parents.any(axis=1)).tolist():
            if not self._has_all_parents(term):
                continue
            own = self.columns[term]
            lower = np.concatenate([self.columns[p] for p in np.flatnonzero(self.parents[term])])
            span = np.column_stack([exog[:, own], exog[:, lower], *self._absorbed(term)])
            centred = np.column_stack([self._centred_column(index, False) for index in own])
            if (mix := _mix(span, centred)) is not None:
                matrix[np.ix_(lower, own)] = mix[: len(lower)]
        return matrix

    def _absorbed(self, term: int) -> list[Array]:
        """What the smooths and the intercept take up of a term's centring; the constant comes last."""
        absorbed = [self._centred_atom(atom, False) for atom in self.monomials[term] if atom in self.smoothed]
        return absorbed + [np.ones(self.nobs)] * (
            INTERCEPT in self.terms or bool(self.spec.formula.smooths or self.spec.formula.left.absorbs_constant)
        )

    def at_means(self, exog: Array, kept: Array) -> Array:
        """T such that ``T @ params`` means what it does in a model of the ``kept`` columns alone.

        Beside a product or power that is not kept, a lower-order coefficient is a slope where the other
        variables are 0. T moves it to where they are at their means.
        """
        matrix = np.eye(exog.shape[1])
        intercept = self.columns[self.terms.index(INTERCEPT)] if INTERCEPT in self.terms else np.zeros(0, dtype=int)
        for term, own in enumerate(self.columns):
            if kept[own].any() or self.monomials[term].total() < 2:
                continue
            lower = np.concatenate([*(self.columns[p] for p in np.flatnonzero(self.parents[term])), intercept])
            others = np.column_stack([exog[:, lower], *self._absorbed(term)[: -1 if len(intercept) else None]])
            span = np.column_stack([exog[:, own], others])
            centred = np.column_stack([self._centred_column(index, True) for index in own])
            if (mix := _mix(span, centred)) is None:
                # With a parent missing there is no centred form, and a projection is the nearest thing.
                mix = -least_squares(others, exog[:, own])
            matrix[np.ix_(lower, own)] = mix[: len(lower)]
        return np.linalg.inv(matrix)

    def _has_all_parents(self, term: int) -> bool:
        present = [*self.monomials, Counter(), *(Counter([atom]) for atom in self.smoothed)]
        monomial = self.monomials[term]
        divisors = product(*(range(power + 1) for power in monomial.values()))
        return all(+Counter(dict(zip(monomial, powers))) in present for powers in divisors)

    def _centred_column(self, index: int, indicators: bool) -> Array:
        """Unless ``indicators`` are to be centred too, they keep their baseline, however it is coded."""
        column = np.ones(self.nobs)
        for label, number in self.spec.columns[index].parts or ():
            if self._is_single_number(label):
                for atom, power in self.powers[label].items():
                    column *= self._centred_atom(atom, indicators) ** power
            else:
                part = self.spec.products([((label, number),)], self.values, self.nobs)[0]
                column *= part if "levels" in self.spec.codings[label] and not indicators else part - part.mean()
        return column

    def _centred_atom(self, atom: str, indicators: bool) -> Array:
        if atom not in self._atom_values:
            self._atom_values[atom] = self.spec.vector(self.atoms[atom], self.values, self.nobs, "A term")
        x = self._atom_values[atom]
        low, high = x.min(), x.max()
        if not indicators and ((x == low) | (x == high)).all():
            return x - (high if high == 0 else low)
        return x - x.mean()


def _mix(span: Array, centred: Array) -> Array | None:
    """What to add of ``span``'s later columns to its first, a term's own, to make that term ``centred``."""
    width, weights = centred.shape[1], least_squares(span, centred)
    spanned = np.linalg.norm(span @ weights - centred) <= 1e-6 * np.linalg.norm(centred)
    if not spanned or np.linalg.matrix_rank(weights[:width]) < width:
        return None
    return weights[width:] @ np.linalg.inv(weights[:width])
