"""What a formula learnt from its data (levels, knots, means), so that new data are treated alike."""

import ast
from collections.abc import Set
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from ..formula.contrasts import FactorColumns, FactorWithContrasts, is_categorical, learn_coding
from ..formula.evaluate import Evaluator, errors_naming
from ..formula.frames import Values, is_date, is_text, take
from ..formula.levels import State
from ..formula.parsed import ParsedFormula
from ..formula.syntax import called, names_in, text_of
from ..formula.text import date_not_numeric, level_cautions, not_numeric, refuse_numbers_as_text
from .layout import Column, Part, lay_out
from .learnt import Learnt, LearntFactor


class ModelSpec:
    """A formula with what it learnt from its data, which is all that treating new data alike needs."""

    def __init__(self, formula: ParsedFormula, learnt: Learnt) -> None:
        self.formula = formula
        self.learnt = learnt
        self.evaluate = Evaluator(formula.scope.constants, formula.scope.functions, learnt.calls, learnt.dialect)
        self.cautions: list[str] = []

    @classmethod
    def blank(cls, formula: ParsedFormula) -> "ModelSpec":
        """One that has everything still to learn."""
        return cls(formula, Learnt())

    def narrowed(self, terms: Set[str], learnt: Learnt | None) -> "ModelSpec":
        """For only those terms, coded as they are here. Without ``learnt``, its curves are yet to be learnt."""
        formula = self.formula.narrowed(terms)
        if learnt is not None:
            return ModelSpec(formula, learnt)
        left_out = self.codings.keys() - formula.factors.keys()
        learnt = Learnt(
            dialect=self.learnt.dialect,
            calls=dict(self.learnt.calls),
            codings={label: self.codings[label] for label in formula.factors},
            columns=[column for column in self.columns if column.term in terms],
            across_rows=[text for text in self.learnt.across_rows if text not in left_out],
            offsets=self.learnt.offsets,
            response=dict(self.learnt.response),
        )
        return ModelSpec(formula, learnt)

    @property
    def codings(self) -> dict[str, State]:
        return self.learnt.codings

    @property
    def columns(self) -> list[Column]:
        return self.learnt.columns

    @property
    def factors(self) -> dict[str, LearntFactor]:
        """The misclassified variables, by label."""
        return self.learnt.factors

    def learn(self, values: Values, nobs: int) -> None:
        for label, node in self.formula.factors.items():
            plain = _plain_column(node, values) is not None
            self.codings[label] = {"suffixes": [""]} if plain else self.learn_factor(node, values, nobs)
        formula = self.formula
        readings = [node for declared in formula.declarations.values() for node in declared.readings]
        for node in [*(smooth.variable for smooth in formula.smooths), *formula.offsets, *readings]:
            if not isinstance(node, ast.Name) and formula.scope.columns_in(node):
                self._check_row_by_row(node, values, nobs)
        self.learnt.columns = lay_out(self.formula, self.codings, nobs)

    def learn_factor(self, node: ast.expr, values: Values, nobs: int) -> State:
        label, result = text_of(node), self._evaluated(node, values, nobs)
        self._check_row_by_row(node, values, nobs)
        if not is_categorical(result):
            width = 1 if result.ndim == 1 else result.shape[1]
            coding: State = {"suffixes": [f"[{i + 1}]" for i in range(width)] if width > 1 else [""]}
            if called(node) in ("cr", "cc", "bs", "ns") and width > 1 and np.allclose(result.sum(axis=1), 1, 0, 1e-9):
                coding["spans_constant"] = True
            return coding
        if true := [name for name in self.formula.error_prone(node) if name not in self.factors]:
            raise MEVSError(
                f"{label} turns {true[0]} into categories, and a jump in the true value cannot be "
                f"corrected. Use a continuous function, such as ns({true[0]}, df=3) or pmax({true[0]} - c, 0)."
            )
        if is_text(result) and any(is_text(values.get(name)) for name in names_in(node)):
            refuse_numbers_as_text(label, [str(value) for value in pd.unique(result)])
        with errors_naming(node, values):
            coding = learn_coding(result)
        self.cautions += level_cautions(label, coding["levels"])
        return coding | {"ordered": isinstance(result, pd.Categorical) and bool(result.ordered)}

    def _evaluated(self, node: ast.expr, values: Values, nobs: int) -> Any:
        result = self.evaluate(node, values)
        if isinstance(result, dict):
            result = np.column_stack(list(result.values()))
        if not isinstance(result, FactorWithContrasts | pd.Categorical):
            result = np.asarray(result)
        if is_date(result):
            raise date_not_numeric(text_of(node))
        shape = np.shape(result.values if isinstance(result, FactorWithContrasts) else result)
        if shape[:1] != (nobs,) or len(shape) > 2 or not any(name in values for name in names_in(node)):
            raise MEVSError(
                f"{text_of(node)} does not give one value for each row of the data. A term must be computed "
                f"from columns; add outside vectors to the frame."
            )
        return result

    def _check_row_by_row(self, node: ast.expr, values: Values, nobs: int) -> None:
        """A function such as a rank gives other answers on other rows, so it cannot be frozen."""
        if not self.evaluate.is_foreign(node):
            return
        whole, rows = self._evaluated(node, values, nobs), probe_rows(nobs)
        try:
            alone = self._evaluated(node, take(values, rows), len(rows))
            a, b = (np.asarray(r.values if isinstance(r, FactorWithContrasts) else r) for r in (alone, whole))
            same = (a == b[rows]).all() if is_text(a) else np.allclose(a, b[rows], 1e-9, 0, equal_nan=True)
        except ValueError:
            same = False
        if not same and (true := self.formula.error_prone(node)):
            raise MEVSError(
                f"{text_of(node)} depends on other rows, so it is not a function of one row's {true[0]}. "
                f"Use scale(), center() or fixed numbers."
            )
        if not same:
            self.learnt.across_rows.append(text_of(node))

    def factor(self, node: ast.expr, coding: State, values: Values, nobs: int) -> Any:
        """A factor's columns, to be indexed by column number."""
        if "levels" not in coding and (column := _plain_column(node, values)) is not None:
            return [column]
        held = "levels" in coding and held_level(text_of(node)) in values
        result = values[held_level(text_of(node))] if held else self._evaluated(node, values, nobs)
        if "levels" in coding:
            with errors_naming(node, values):
                return FactorColumns(result, coding)
        if is_text(result):
            raise not_numeric(text_of(node), map(str, result.ravel()))
        if isinstance(result, pd.Categorical):
            raise MEVSError(f"{text_of(node)} was numeric when the model was built, and is now a factor.")
        columns = np.asarray(result, dtype=float).reshape(nobs, -1).T
        return np.broadcast_to(columns, (len(coding["suffixes"]), nobs))

    def products(self, wanted: list[tuple[Part, ...]], values: Values, nobs: int) -> Array:
        """One row of the result for each product of factor columns."""
        labels = dict.fromkeys(label for parts in wanted for label, _ in parts)
        factors = {f: self.factor(self.formula.factors[f], self.codings[f], values, nobs) for f in labels}
        result = np.ones((len(wanted), nobs))
        with np.errstate(all="ignore"):
            for row, parts in zip(result, wanted):
                for label, column in parts:
                    row *= factors[label][column]
        return result

    def vector(self, node: ast.expr, values: Values, nobs: int, role: str) -> Array:
        """An expression that must give one finite number a row."""
        result = self.evaluate.numbers(node, values, role)
        if result.shape not in ((), (nobs,), (nobs, 1)):
            raise MEVSError(f"{role} needs one number for each row, which {text_of(node)} does not give.")
        result = np.broadcast_to(result.ravel(), nobs)
        require_finite(result, text_of(node))
        return result

    def offset(self, values: Values, nobs: int) -> Array:
        return sum((self.vector(node, values, nobs, "offset()") for node in self.formula.offsets), np.zeros(nobs))


def _plain_column(node: ast.expr, values: Values) -> Array | None:
    """A bare column of numbers, which needs no evaluating. There may be thousands."""
    column = values.get(node.id) if isinstance(node, ast.Name) else None
    return column if isinstance(column, np.ndarray) and column.dtype == float and column.ndim == 1 else None


def held_level(label: str) -> str:
    """The key under which values may set a factor's level outright, whatever its inputs are."""
    return f"level of\0{label}"


def probe_rows(nobs: int) -> Array:
    """A few rows, out of order, on which a function of one row must give what it gave on them all."""
    return np.unique(np.linspace(0, nobs - 1, 7).astype(int)[1:])[::-1]


def require_finite(column: Array, name: str) -> None:
    if not np.isfinite(column).all():
        count = int(np.count_nonzero(~np.isfinite(column)))
        what = "infinite" if np.isinf(column).any() else "undefined (not a number)"
        raise MEVSError(
            f"{name} is {what} in {count} row{'s' * (count > 1)}. Look for a log or root of a value that is "
            f"too small, or a division by zero, and correct or remove those rows."
        )
