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

#: The functions that only shift and rescale their argument.
AFFINE_CALLS = ("I", "scale", "center", "standardize")
#: A higher power is taken as a variable in itself, which bounds the search for a term's parents.
HIGHEST_POWER = 9
#: A regression that misses by less than this share of the norm is exact, but for rounding.
SPANNED = 1e-6


class Hierarchy:
    """The terms as monomials, and so as each other's parents: ``I(scale(age)**2):smoke`` is age^2 smoke."""

    def __init__(self, spec: ModelSpec, values: Values, nobs: int) -> None:
        self.spec = spec
        self.values = values
        self.nobs = nobs
        formula = spec.formula
        #: The expressions of which the terms are monomials, by their text.
        self.atoms: dict[str, ast.expr] = {}
        self.powers = {label: self._powers_of_factor(label, node) for label, node in formula.factors.items()}
        self.terms = list(dict.fromkeys(column.term for column in spec.columns))
        factors_of = {":".join(term): term for term in formula.terms}
        #: For each term, the power of each atom in it.
        self.monomials = [self._monomial(factors_of.get(term, ())) for term in self.terms]
        #: For each term, the positions of its columns.
        self.columns = Terms([], [column.term for column in spec.columns]).columns
        #: Variables whose straight-line effect a smooth already holds.
        self.smoothed = {atom for smooth in formula.smooths if not smooth.by for atom in self._powers(smooth.variable)}
        self._atom_values: dict[str, Array] = {}

    def _monomial(self, labels: tuple[str, ...]) -> Counter[str]:
        monomial: Counter[str] = Counter()
        for label in labels:
            monomial += self.powers[label]
        return monomial

    def parents_of(self, term: int) -> list[int]:
        """The positions of the terms that divide this one, other than the intercept."""
        child = self.monomials[term]
        if child.total() < 2:
            return []
        atoms = child.keys()
        # Comparing the keys first is only for speed.
        return [k for k, other in enumerate(self.monomials) if other and other.keys() <= atoms and other < child]

    @cached_property
    def parents(self) -> Array:
        """A mask (terms, terms) with each term's parents in its row."""
        count = len(self.terms)
        parents = np.zeros((count, count), dtype=bool)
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
        """The expression as a monomial, but for shifts and scales. Any new atom is recorded."""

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
            ) if power in range(1, HIGHEST_POWER + 1):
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
        """M such that ``exog @ M`` is the centred design, up to what the intercept and smooths absorb.

        ``exog`` is (n, columns), and M is (columns, columns).
        """
        matrix = np.eye(exog.shape[1])
        for term in np.flatnonzero(self.parents.any(axis=1)).tolist():
            if not self._has_all_parents(term):
                continue
            columns = self.columns[term]
            lower = np.concatenate(self._parent_columns(term))
            absorbed = self._absorbed_by_smooths(term) + self._absorbed_constant()
            span = np.column_stack([exog[:, columns], exog[:, lower], *absorbed])
            mix = _mix(span, self._centred_term(term, indicators=False))
            if mix is not None:
                matrix[np.ix_(lower, columns)] = mix[: len(lower)]
        return matrix

    def _parent_columns(self, term: int) -> list[Array]:
        return [self.columns[parent] for parent in np.flatnonzero(self.parents[term])]

    def _absorbed_by_smooths(self, term: int) -> list[Array]:
        """The straight lines, each (n,), that the smooths take up of a term's centring."""
        return [self._centred_atom(atom, indicators=False) for atom in self.monomials[term] if atom in self.smoothed]

    def _absorbed_constant(self) -> list[Array]:
        """A column of ones, if anything in the model takes up a constant."""
        formula = self.spec.formula
        if INTERCEPT in self.terms or formula.smooths or formula.left.absorbs_constant:
            return [np.ones(self.nobs)]
        return []

    def at_means(self, exog: Array, kept: Array) -> Array:
        """T such that ``T @ params`` means what it does in a model of the ``kept`` columns alone.

        Beside a product or power that is not kept, a lower-order coefficient is a slope where the other variables
        are 0. T moves it to where they are at their means. ``exog`` is (n, columns), and ``kept`` a mask of those.
        """
        matrix = np.eye(exog.shape[1])
        if INTERCEPT in self.terms:
            intercept = self.columns[self.terms.index(INTERCEPT)]
            constant = []
        else:
            intercept = np.zeros(0, dtype=int)
            constant = self._absorbed_constant()
        for term, columns in enumerate(self.columns):
            if kept[columns].any() or self.monomials[term].total() < 2:
                continue
            lower = np.concatenate([*self._parent_columns(term), intercept])
            others = np.column_stack([exog[:, lower], *self._absorbed_by_smooths(term), *constant])
            span = np.column_stack([exog[:, columns], others])
            mix = _mix(span, self._centred_term(term, indicators=True))
            if mix is None:
                # With a parent missing there is no centred form, and a projection is the nearest thing.
                mix = -least_squares(others, exog[:, columns])
            matrix[np.ix_(lower, columns)] = mix[: len(lower)]
        return np.linalg.inv(matrix)

    def _has_all_parents(self, term: int) -> bool:
        """Whether every monomial that divides the term is in the model, or held by a smooth."""
        lines = [Counter([atom]) for atom in self.smoothed]
        present = [*self.monomials, Counter(), *lines]
        monomial = self.monomials[term]
        choices = [range(power + 1) for power in monomial.values()]
        for powers in product(*choices):
            divisor = Counter({atom: power for atom, power in zip(monomial, powers) if power})
            if divisor not in present:
                return False
        return True

    def _centred_term(self, term: int, indicators: bool) -> Array:
        return np.column_stack([self._centred_column(index, indicators) for index in self.columns[term]])

    def _centred_column(self, index: int, indicators: bool) -> Array:
        """A column (n,) made from centred variables. Unless ``indicators`` is set, those keep their baseline."""
        column = np.ones(self.nobs)
        for label, number in self.spec.columns[index].parts or ():
            if self._is_single_number(label):
                for atom, power in self.powers[label].items():
                    column *= self._centred_atom(atom, indicators) ** power
            else:
                part = self.spec.products([((label, number),)], self.values, self.nobs)[0]
                if indicators or "levels" not in self.spec.codings[label]:
                    part = part - part.mean()
                column *= part
        return column

    def _centred_atom(self, atom: str, indicators: bool) -> Array:
        if atom not in self._atom_values:
            self._atom_values[atom] = self.spec.vector(self.atoms[atom], self.values, self.nobs, "A term")
        x = self._atom_values[atom]
        low, high = x.min(), x.max()
        if indicators or not ((x == low) | (x == high)).all():
            return x - x.mean()
        # A variable with two values is an indicator, however it is coded.
        baseline = high if high == 0 else low
        return x - baseline


def _mix(span: Array, centred: Array) -> Array | None:
    """What to add of ``span``'s later columns to its first, which are a term's, to make that term ``centred``."""
    width = centred.shape[1]
    weights = least_squares(span, centred)
    spanned = np.linalg.norm(span @ weights - centred) <= SPANNED * np.linalg.norm(centred)
    if not spanned or np.linalg.matrix_rank(weights[:width]) < width:
        return None
    return weights[width:] @ np.linalg.inv(weights[:width])
