"""Which terms are parents of which, and the centred design on which the penalty is defined."""

import ast
from collections import Counter
from itertools import product

import numpy as np

from .._arrays import Array, least_squares
from .frames import Values
from .layout import INTERCEPT
from .recipe import Recipe
from .syntax import called, names_in, text_of

AFFINE_CALLS = ("I", "scale", "center", "standardize")


class Hierarchy:
    """Reads each term as a monomial: ``I(scale(age)**2):smoke`` is age^2 smoke."""

    def __init__(self, recipe: Recipe, values: Values, nobs: int) -> None:
        self.recipe, self.values, self.nobs = recipe, values, nobs
        spec = recipe.spec
        self.atoms: dict[str, ast.expr] = {}
        self.powers = {label: self._powers_of_factor(label, node) for label, node in spec.factors.items()}
        self.terms = list(dict.fromkeys(column.term for column in recipe.columns))
        factors_of = {":".join(term): term for term in spec.terms}
        self.monomials: list[Counter[str]] = [
            sum((self.powers[label] for label in factors_of.get(term, ())), Counter()) for term in self.terms
        ]
        self.columns = [
            np.array([i for i, column in enumerate(recipe.columns) if column.term == term]) for term in self.terms
        ]
        #: Variables whose straight-line effect a smooth already holds.
        self.smoothed = {atom for smooth in spec.smooths if not smooth.by for atom in self._powers(smooth.variable)}
        self.parents = np.zeros((len(self.terms),) * 2, dtype=bool)
        for child, monomial in enumerate(self.monomials):
            if monomial.total() > 1:
                self.parents[child] = [bool(other) and other < monomial for other in self.monomials]
        self._centred_atoms: dict[str, Array] = {}

    def _powers_of_factor(self, label: str, node: ast.expr) -> Counter[str]:
        if self._is_single_number(label):
            return self._powers(node)
        return Counter([label])

    def _is_single_number(self, label: str) -> bool:
        return self.recipe.codings[label]["suffixes"] == [""]

    def _powers(self, node: ast.expr) -> Counter[str]:
        def fixed(part: ast.expr) -> bool:
            frozen = "summary" in self.recipe.evaluate.state.get(text_of(part), ())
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
            absorbed = [self._centred_atom(atom) for atom in self.monomials[term] if atom in self.smoothed]
            absorbed += [np.ones(self.nobs)] * (INTERCEPT in self.terms or bool(self.recipe.spec.smooths))
            span = np.column_stack([exog[:, own], exog[:, lower], *absorbed])
            centred = np.column_stack([self._centred_column(index) for index in own])
            weights = least_squares(span, centred)
            spanned = np.linalg.norm(span @ weights - centred) <= 1e-6 * np.linalg.norm(centred)
            if spanned and np.linalg.matrix_rank(weights[: len(own)]) == len(own):
                mix = weights[len(own) : len(own) + len(lower)] @ np.linalg.inv(weights[: len(own)])
                matrix[np.ix_(lower, own)] = mix
        return matrix

    def _has_all_parents(self, term: int) -> bool:
        present = [*self.monomials, Counter(), *(Counter([atom]) for atom in self.smoothed)]
        monomial = self.monomials[term]
        divisors = product(*(range(power + 1) for power in monomial.values()))
        return all(+Counter(dict(zip(monomial, powers))) in present for powers in divisors)

    def _centred_column(self, index: int) -> Array:
        column = np.ones(self.nobs)
        for label, number in self.recipe.columns[index].parts or ():
            if self._is_single_number(label):
                for atom, power in self.powers[label].items():
                    column *= self._centred_atom(atom) ** power
            else:
                part = self.recipe.products([((label, number),)], self.values, self.nobs)[0]
                column *= part if "levels" in self.recipe.codings[label] else part - part.mean()
        return column

    def _centred_atom(self, atom: str) -> Array:
        if atom not in self._centred_atoms:
            x = self.recipe.vector(self.atoms[atom], self.values, self.nobs, "A term")
            low, high = x.min(), x.max()
            if ((x == low) | (x == high)).all():
                # An indicator keeps its baseline, however it is coded.
                self._centred_atoms[atom] = x - (high if high == 0 else low)
            else:
                self._centred_atoms[atom] = x - x.mean()
        return self._centred_atoms[atom]
