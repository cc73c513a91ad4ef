"""Evaluating an expression on columns, with R's arithmetic and frozen summaries of the data."""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError
from .categorical import State
from .frames import Values, is_text
from .functions import CONSTANTS, FUNCTIONS, number
from .syntax import names_in, text_of
from .text import not_numeric

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


@contextmanager
def blaming(node: ast.expr, values: Values) -> Iterator[None]:
    """Turn whatever goes wrong into an error that names the term, or the text column behind it."""
    try:
        yield
    except MEVSError as error:
        raise MEVSError(f"In {text_of(node)}, {error}") from None
    except Exception as error:
        if isinstance(error, TypeError | ValueError):
            for name in names_in(node):
                if is_text(values.get(name)) and ("factor" in str(error) or "str" in str(error)):
                    raise not_numeric(name, values[name]) from None
        raise MEVSError(f"{text_of(node)} cannot be evaluated: {error}. Check its arguments.") from error


class Evaluator:
    """The first evaluation of each call learns its state (knots, means, levels); later ones reuse it."""

    def __init__(self, constants: Mapping[str, Any], functions: Mapping[str, Any], state: State) -> None:
        self.constants, self.functions, self.state = constants, functions, state
        self._keys: dict[ast.expr, str] = {}

    def __call__(self, node: ast.expr, values: Values) -> Any:
        with blaming(node, values), np.errstate(all="ignore"):
            return _plain(self._value(node, values))

    def numbers(self, node: ast.expr, values: Values, role: str) -> Array:
        """A value that must be numeric; ``role`` says where it is used."""
        result = self(node, values)
        if is_text(result) and result.ndim:
            raise MEVSError(f"{role} needs numbers. {not_numeric(text_of(node), result)}")
        try:
            return np.asarray(number(result))
        except (TypeError, ValueError):
            raise MEVSError(f"{role} needs numbers, but {text_of(node)} is not numeric.") from None

    def is_foreign(self, node: ast.expr) -> bool:
        """Whether ``node`` calls code that is not ours, which might look across rows."""
        calls = (part for part in ast.walk(node) if isinstance(part, ast.Call))
        return any(not self._is_builtin(call) for call in calls)

    def _is_builtin(self, call: ast.Call) -> bool:
        return isinstance(call.func, ast.Name) and call.func.id not in self.functions

    def _value(self, node: ast.expr, values: Values) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                if name in values:
                    return values[name]
                return self.constants[name] if name in self.constants else CONSTANTS[name]
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item, values) for item in items]
            case ast.UnaryOp(ast.USub(), ast.Constant(int() as whole)):
                return -whole
            case ast.UnaryOp(op, operand):
                return ARITHMETIC[type(op)](number(self._value(operand, values)))
            case ast.BinOp(left, op, right):
                operands = [number(_plain(self._value(side, values))) for side in (left, right)]
                _refuse_recycling(*operands)
                return _whole(ARITHMETIC[type(op)](*operands))
            case ast.Compare(left, [comparison], [right]):
                return _compare(comparison, *(_plain(self._value(side, values)) for side in (left, right)))
            case ast.Attribute(owner, name):
                return getattr(_for_pandas(self._value(owner, values)), name)
            case ast.Subscript(owner, key):
                return self._value(owner, values)[self._value(key, values)]
            case ast.Call():
                return self._call(node, values)
        raise TypeError(f"{text_of(node)} is not an expression")

    def _call(self, node: ast.Call, values: Values) -> Any:
        if node not in self._keys:
            self._keys[node] = text_of(node)
        key = self._keys[node]
        learning = key not in self.state
        state = self.state.setdefault(key, {})
        if "summary" in state:
            return state["summary"]
        args = [self._value(arg, values) for arg in node.args]
        options = {str(option.arg): self._value(option.value, values) for option in node.keywords}
        if self._is_builtin(node):
            function = FUNCTIONS[text_of(node.func)]
            args = [_plain(arg) for arg in args]
            options = {name.replace(".", "_").lower(): value for name, value in options.items()}
            stateful = "_state" in _keyword_only(function)
        else:
            named = isinstance(node.func, ast.Name)
            function = self.functions[text_of(node.func)] if named else self._value(node.func, values)
            args = [_for_pandas(arg) for arg in args]
            stateful = getattr(function, "__is_stateful_transform__", False)
            if isinstance(function, np.ufunc) and len(args) > function.nin:
                raise MEVSError("NumPy would overwrite the extra argument. For a base write log(x, base).")
        if stateful:
            options["_state"] = state
        result = function(*args, **options)
        if learning and _is_summary(result, [values[name] for name in names_in(node) if name in values]):
            state["summary"] = _plain(result)
        return result


def _keyword_only(function: Any) -> tuple[str, ...]:
    code = getattr(function, "__code__", None)
    return code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount] if code else ()


def _is_summary(result: Any, inputs: list[Any]) -> bool:
    """Whether columns, and no parameter, went in and something shorter came out, as with ``mean(x)``."""
    lengths = [len(column) for column in inputs] if all(map(np.ndim, inputs)) else []
    numeric = isinstance(result, float | int | np.number | np.ndarray | pd.Series)
    return bool(lengths) and numeric and np.shape(result)[:1] != (lengths[0],)


def _whole(result: Any) -> Any:
    """Keep ``df=2+1`` an integer."""
    return int(result) if np.ndim(result) == 0 and abs(result) < 1e9 and result == int(result) else result


def _refuse_recycling(left: Any, right: Any) -> None:
    if np.ndim(left) and np.ndim(right) and np.ndim(left) != np.ndim(right):
        raise MEVSError("a column cannot be combined with a matrix. Write an interaction with ':'.")


def _compare(comparison: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(left, pd.Categorical) and left.ordered and type(comparison) in COMPARISONS:
        return COMPARISONS[type(comparison)](left, right)
    left, right = (np.asarray(side) for side in (left, right))
    if is_text(left) != is_text(right) and isinstance(comparison, ast.Eq | ast.NotEq | ast.In):
        # R compares a number with text as text.
        left, right = (FUNCTIONS["as.character"](np.atleast_1d(side)) for side in (left, right))
    if isinstance(comparison, ast.In):
        return np.isin(left, right)
    outcome = COMPARISONS[type(comparison)](left, right)
    if any(side.dtype.kind == "f" and np.isnan(side).any() for side in (left, right)):
        raise MEVSError("a value that is not a number is being compared. Remove the rows where it arises.")
    return outcome


def _for_pandas(value: Any) -> Any:
    """Other people's functions and methods expect a Series, and must not alter our column."""
    is_column = isinstance(value, np.ndarray | pd.Categorical) and value.ndim == 1
    return pd.Series(value, copy=True) if is_column else value


def _plain(value: Any) -> Any:
    value = getattr(value, "__wrapped__", value) if hasattr(value, "__formulaic_metadata__") else value
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return value.array
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.infer_objects().to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.astype(object)
    return value
