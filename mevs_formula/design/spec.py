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
from ..formula.values import Column as DataColumn
from .layout import Column, Part, lay_out
from .learnt import Learnt, LearntFactor

#: Two evaluations that differ by less than this share are the same, but for rounding.
SAME_VALUE = 1e-9
#: The spline bases whose columns may add up to 1.
SPLINE_CALLS = ("cr", "cc", "bs", "ns")
#: So many rows are evaluated by themselves, to see whether a function depends on the others.
PROBED_ROWS = 6


class ModelSpec:
    """A formula with what it learnt from its data, which is all that treating new data alike needs."""

    def __init__(self, formula: ParsedFormula, learnt: Learnt) -> None:
        self.formula = formula
        self.learnt = learnt
        self.evaluate = Evaluator(formula.scope.constants, formula.scope.functions, learnt.calls, learnt.dialect)
        self.cautions: list[str] = []

    @classmethod
    def blank(cls, formula: ParsedFormula) -> "ModelSpec":
        """A spec that has everything still to learn."""
        return cls(formula, Learnt())

    def narrowed(self, terms: Set[str], learnt: Learnt | None) -> "ModelSpec":
        """The spec of only those terms, coded as they are here. Without ``learnt``, its curves are yet to be learnt."""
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
        """Learn how each factor is coded, and lay out the columns."""
        formula = self.formula
        for label, node in formula.factors.items():
            if _plain_column(node, values) is None:
                self.codings[label] = self.learn_factor(node, values, nobs)
            else:
                self.codings[label] = {"suffixes": [""]}
        others = [smooth.variable for smooth in formula.smooths] + formula.offsets
        for declared in formula.declarations.values():
            others += declared.replicates(formula.scope)
        for node in others:
            if not isinstance(node, ast.Name) and formula.scope.columns_in(node):
                self._check_row_by_row(node, values, nobs)
        self.learnt.columns = lay_out(formula, self.codings, nobs)

    def learn_factor(self, node: ast.expr, values: Values, nobs: int) -> State:
        """The coding of one factor of a term: its columns' suffixes, and any levels and contrasts."""
        label = text_of(node)
        result = self._evaluated(node, values, nobs)
        self._check_row_by_row(node, values, nobs)
        if not is_categorical(result):
            return _numeric_coding(node, np.asarray(result))
        continuous = [name for name in self.formula.error_prone(node) if name not in self.factors]
        if continuous:
            true = continuous[0]
            raise MEVSError(
                f"{label} turns {true} into categories, and a jump in the true value cannot be "
                f"corrected. Use a continuous function, such as ns({true}, df=3) or pmax({true} - c, 0)."
            )
        if is_text(result) and any(is_text(values.get(name)) for name in names_in(node)):
            refuse_numbers_as_text(label, [str(value) for value in pd.unique(result)])
        with errors_naming(node, values):
            coding = learn_coding(result)
        self.cautions += level_cautions(label, coding["levels"])
        is_ordered = isinstance(result, pd.Categorical) and bool(result.ordered)
        return coding | {"ordered": is_ordered}

    def _evaluated(self, node: ast.expr, values: Values, nobs: int) -> DataColumn | FactorWithContrasts:
        """The expression's value, which must be (n,) or (n, columns)."""
        result = self.evaluate(node, values)
        if isinstance(result, dict):
            result = np.column_stack(list(result.values()))
        if not isinstance(result, FactorWithContrasts | pd.Categorical):
            result = np.asarray(result)
        if is_date(result):
            raise date_not_numeric(text_of(node))
        shape = np.shape(_without_contrasts(result))
        reads_columns = any(name in values for name in names_in(node))
        if shape[:1] != (nobs,) or len(shape) > 2 or not reads_columns:
            raise MEVSError(
                f"{text_of(node)} does not give one value for each row of the data. A term must be computed "
                f"from columns; add outside vectors to the frame."
            )
        return result

    def _check_row_by_row(self, node: ast.expr, values: Values, nobs: int) -> None:
        """Note a function, such as a rank, that gives other answers on other rows and so cannot be frozen."""
        if not self.evaluate.is_foreign(node) or self._is_row_by_row(node, values, nobs):
            return
        if true := self.formula.error_prone(node):
            raise MEVSError(
                f"{text_of(node)} depends on other rows, so it is not a function of one row's {true[0]}. "
                f"Use scale(), center() or fixed numbers."
            )
        self.learnt.across_rows.append(text_of(node))

    def _is_row_by_row(self, node: ast.expr, values: Values, nobs: int) -> bool:
        whole = _without_contrasts(self._evaluated(node, values, nobs))
        rows = probe_rows(nobs)
        try:
            probed = self._evaluated(node, take(values, rows), len(rows))
            alone = np.asarray(_without_contrasts(probed))
            among_all = np.asarray(whole)[rows]
            if is_text(alone):
                return bool((alone == among_all).all())
            return np.allclose(alone, among_all, rtol=SAME_VALUE, atol=0, equal_nan=True)
        except ValueError:
            return False

    def factor(self, node: ast.expr, coding: State, values: Values, nobs: int) -> Any:
        """A factor's columns, each (n,), to be indexed by column number. With levels, they are ``FactorColumns``."""
        if "levels" in coding:
            return self.categorical_columns(node, coding, values, nobs)
        column = _plain_column(node, values)
        if column is not None:
            return [column]
        result = self._evaluated(node, values, nobs)
        if is_text(result):
            raise not_numeric(text_of(node), map(str, np.asarray(result).ravel()))
        if isinstance(result, pd.Categorical):
            raise MEVSError(f"{text_of(node)} was numeric when the model was built, and is now a factor.")
        columns = np.asarray(result, dtype=float).reshape(nobs, -1).T
        return np.broadcast_to(columns, (len(coding["suffixes"]), nobs))

    def categorical_columns(self, node: ast.expr, coding: State, values: Values, nobs: int) -> FactorColumns:
        """The columns of a factor that has levels, at the level that ``values`` hold it to if they do."""
        held = held_level(text_of(node))
        if held in values:
            result = values[held]
        else:
            result = self._evaluated(node, values, nobs)
        with errors_naming(node, values):
            return FactorColumns(result, coding)

    def products(self, wanted: list[tuple[Part, ...]], values: Values, nobs: int) -> Array:
        """The ``wanted`` products of factor columns, (products, n)."""
        labels = dict.fromkeys(label for parts in wanted for label, _ in parts)
        nodes = self.formula.factors
        factors = {label: self.factor(nodes[label], self.codings[label], values, nobs) for label in labels}
        result = np.empty((len(wanted), nobs))
        with np.errstate(all="ignore"):
            for row, parts in zip(result, wanted):
                columns = (factors[label][column] for label, column in parts)
                row[:] = next(columns, 1.0)
                for column in columns:
                    row *= column
        return result

    def vector(self, node: ast.expr, values: Values, nobs: int, role: str) -> Array:
        """An expression that must give one finite number a row, (n,). ``role`` names it in a refusal."""
        result = self.evaluate.numbers(node, values, role)
        if result.shape not in ((), (nobs,), (nobs, 1)):
            raise MEVSError(f"{role} needs one number for each row, which {text_of(node)} does not give.")
        result = np.broadcast_to(result.ravel(), nobs)
        require_finite(result, text_of(node))
        return result

    def offset(self, values: Values, nobs: int) -> Array:
        """The sum of the formula's ``offset()`` terms, (n,)."""
        total = np.zeros(nobs)
        for node in self.formula.offsets:
            total += self.vector(node, values, nobs, "offset()")
        return total


def _numeric_coding(node: ast.expr, result: Array) -> State:
    """The coding of a numeric column (n,), or of a matrix such as a basis (n, columns)."""
    if result.ndim == 1 or result.shape[1] <= 1:
        return {"suffixes": [""]}
    coding: State = {"suffixes": [f"[{i + 1}]" for i in range(result.shape[1])]}
    if called(node) in SPLINE_CALLS and np.allclose(result.sum(axis=1), 1, rtol=0, atol=SAME_VALUE):
        coding["spans_constant"] = True
    return coding


def _without_contrasts(result: DataColumn | FactorWithContrasts) -> DataColumn:
    if isinstance(result, FactorWithContrasts):
        return result.values
    return result


def _plain_column(node: ast.expr, values: Values) -> Array | None:
    """A bare column of numbers, which needs no evaluating. There may be thousands."""
    if not isinstance(node, ast.Name):
        return None
    column = values.get(node.id)
    if isinstance(column, np.ndarray) and column.dtype == float and column.ndim == 1:
        return column
    return None


def held_level(label: str) -> str:
    """The key under which values may set a factor's level outright, whatever its inputs are."""
    return f"level of\0{label}"


def probe_rows(nobs: int) -> Array:
    """A few rows, out of order, on which a function of one row must give what it gave on them all."""
    evenly_spaced = np.linspace(0, nobs - 1, PROBED_ROWS + 1).astype(int)
    return np.unique(evenly_spaced[1:])[::-1]


def require_finite(column: Array, name: str) -> None:
    """Refuse a column that is infinite or undefined anywhere."""
    if np.isfinite(column).all():
        return
    count = int(np.count_nonzero(~np.isfinite(column)))
    what = "infinite" if np.isinf(column).any() else "undefined (not a number)"
    rows = "rows" if count > 1 else "row"
    raise MEVSError(
        f"{name} is {what} in {count} {rows}. Look for a log or root of a value that is "
        f"too small, or a division by zero, and correct or remove those rows."
    )
