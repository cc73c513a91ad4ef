"""Comparisons as R makes them: ordered factors by level, text as in a dictionary, dates by time."""

import ast
import operator
from collections.abc import Callable

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from .dialect import Dialect
from .frames import collation_key, is_date, is_text
from .levels import OTHER_SPELLING, as_text, codes_for, declared_levels
from .values import State, Value

COMPARISONS: dict[type, Callable[[Array, Array], Array]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: np.isin,
}


def compare(comparison: ast.cmpop, left: Value, right: Value, state: State, dialect: Dialect) -> Array:
    """The logical value of ``left`` against ``right``. ``state`` keeps the order of a factor's levels."""
    operation = COMPARISONS[type(comparison)]
    first, second = np.asarray(left), np.asarray(right)
    if is_date(first) or is_date(second):
        return operation(_text_as_dates(first), _text_as_dates(second))

    only_one_is_text = is_text(first) != is_text(second)
    if isinstance(comparison, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
        factors = [side for side in (left, right) if isinstance(side, pd.Categorical)]
        has_factor = bool(factors) or "levels" in state
        has_levels = has_factor or (is_text(first) and is_text(second))
        if has_levels and (dialect.collates_text or _is_ordered_factor(left)):
            return operation(*_ranks(left, right, factors, state))
        if only_one_is_text and not has_factor:
            raise MEVSError("text cannot be ordered against a number. Convert it with as.numeric().")
    elif only_one_is_text:
        # R compares a number with text as text.
        first, second = _comparable_text(first), _comparable_text(second)

    if not isinstance(comparison, ast.In) and (_has_nan(first) or _has_nan(second)):
        raise MEVSError("a value that is not a number is being compared. Remove the rows where it arises.")
    return operation(first, second)


def _ranks(left: Value, right: Value, factors: list[pd.Categorical], state: State) -> tuple[Array, Array]:
    """Each side's positions among the first factor's levels or, with no factor, among the sorted texts."""
    # The order of levels is frozen, so that new data need not declare it again.
    if factors and "levels" not in state:
        if not all(factor.ordered for factor in factors):
            raise MEVSError("a factor has no order unless it is given one. Write ordered(g, levels=), or use %in%.")
        state["levels"] = declared_levels(factors[0])
    left_text, right_text = as_text(left), as_text(right)
    levels = state.get("levels")
    if not levels:
        distinct = set(np.concatenate([left_text, right_text]))
        levels = sorted(distinct, key=collation_key)
    return codes_for(left_text, levels), codes_for(right_text, levels)


def _is_ordered_factor(value: Value) -> bool:
    return isinstance(value, pd.Categorical) and value.ordered


def _text_as_dates(values: Array) -> Array:
    if is_text(values):
        return values.astype("datetime64[us]")
    return values


def _comparable_text(values: Array) -> Array:
    """The values as text, with logicals in Python's spelling so that "TRUE" equals TRUE."""
    words = []
    for word in as_text(values):
        if word in ("TRUE", "FALSE"):
            word = OTHER_SPELLING[word]
        words.append(word)
    return np.array(words)


def _has_nan(values: Array) -> bool:
    return values.dtype.kind == "f" and bool(np.isnan(values).any())
