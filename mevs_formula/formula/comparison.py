"""Comparisons as R makes them: ordered factors by level, text as in a dictionary, dates by time."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import MEVSError
from .frames import collation_key, is_date, is_text
from .levels import OTHER_SPELLING, State, codes_for, declared_levels, level_name

COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: np.isin,
}


def as_text(values: Any) -> Any:
    return np.array([level_name(value) for value in np.atleast_1d(values)], dtype=object)


def _ranks(sides: list[Any], state: State) -> list[Any]:
    """The order of levels is frozen, so that new data need not declare it again."""
    factors = [side for side in sides if isinstance(side, pd.Categorical)]
    if "levels" not in state and factors:
        if not all(side.ordered for side in factors):
            raise MEVSError("a factor has no order unless it is given one. Write ordered(g, levels=), or use %in%.")
        state["levels"] = declared_levels(factors[0])
    texts = [as_text(side) for side in sides]
    levels = state.get("levels") or sorted(set(np.concatenate(texts)), key=collation_key)
    return [codes_for(text, levels) for text in texts]


def compare(comparison: ast.cmpop, left: Any, right: Any, state: State, by_code_point: bool) -> Any:
    """``by_code_point`` orders text as release 0.1.0 did, for the results that it saved."""
    operation, sides = COMPARISONS[type(comparison)], [left, right]
    arrays = [np.asarray(side) for side in sides]
    if any(map(is_date, arrays)):
        return operation(*(side.astype("datetime64[us]") if is_text(side) else side for side in arrays))
    if not isinstance(comparison, ast.Eq | ast.NotEq | ast.In):
        has_factor = "levels" in state or any(isinstance(side, pd.Categorical) for side in sides)
        if (has_factor or all(map(is_text, arrays))) and not by_code_point:
            return operation(*_ranks(sides, state))
        if is_text(arrays[0]) != is_text(arrays[1]) and not has_factor:
            raise MEVSError("text cannot be ordered against a number. Convert it with as.numeric().")
    elif is_text(arrays[0]) != is_text(arrays[1]):
        # R compares a number with text as text.
        arrays = [as_text(side) for side in arrays]
        arrays = [np.array([OTHER_SPELLING[v] if v in ("TRUE", "FALSE") else v for v in side]) for side in arrays]
    if not isinstance(comparison, ast.In) and any(side.dtype.kind == "f" and np.isnan(side).any() for side in arrays):
        raise MEVSError("a value that is not a number is being compared. Remove the rows where it arises.")
    return operation(*arrays)
