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
from . import arguments
from .arithmetic import NotNumbers, number
from .comparison import as_text, compare
from .contrasts import CONTRASTS
from .frames import Values, is_date, is_text
from .functions import CONSTANTS, FUNCTIONS, LEGACY_FUNCTIONS, MARKER_FUNCTIONS
from .levels import State
from .syntax import names_in, text_of
from .text import not_a_number_but_a_date, not_numeric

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


@contextmanager
def blaming(node: ast.expr, values: Values) -> Iterator[None]:
    """Turn whatever goes wrong into an error that names the term, or the text column behind it."""
    try:
        yield
    except Exception as error:
        about_text = (
            isinstance(error, TypeError | ValueError) and "str" in str(error) and not isinstance(error, MEVSError)
        )
        if isinstance(error, NotNumbers) or about_text:
            for name in names_in(node):
                if is_text(values.get(name)):
                    raise not_numeric(name, [own for own in values[name] if own is not None]) from None
        if isinstance(error, MEVSError):
            raise MEVSError(f"In {text_of(node)}, {error}") from None
        # The cause stays in the traceback, for whoever wrote the function.
        raise MEVSError(
            f"{text_of(node)} cannot be evaluated. Check the names in it, and its arguments' kinds and lengths."
        ) from error


class Evaluator:
    """An evaluator of expressions, which learns each call's state (knots, means, levels) once and then reuses it."""

    def __init__(self, constants: Mapping[str, Any], functions: Mapping[str, Any], state: State, legacy: bool) -> None:
        """With ``legacy``, an expression means what it meant to release 0.1.0."""
        self.constants, self.functions, self.state, self.legacy = constants, functions, state, legacy
        self._keys: dict[ast.expr, str] = {}

    def __call__(self, node: ast.expr, values: Values) -> Any:
        with blaming(node, values), np.errstate(all="ignore"):
            return _plain(self._value(node, values))

    def labelled(self, node: ast.expr, values: Values) -> Any:
        """The same, but a frame keeps its labels."""
        with blaming(node, values), np.errstate(all="ignore"):
            return self._value(node, values)

    def numbers(self, node: ast.expr, values: Values, role: str) -> Array:
        """A value that must be numeric; ``role`` says where it is used."""
        result = self(node, values)
        if is_text(result) and result.ndim:
            raise MEVSError(
                f"{role} needs numbers. {not_numeric(text_of(node), [str(own) for own in result if own is not None])}"
            )
        if is_date(result):
            raise not_a_number_but_a_date(text_of(node))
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
            case ast.Dict(keys, items):
                return {self._value(key, values): self._value(item, values) for key, item in zip(keys, items) if key}
            case ast.UnaryOp(ast.USub(), ast.Constant(int() as whole)):
                return -whole
            case ast.UnaryOp(op, operand):
                return ARITHMETIC[type(op)](number(self._value(operand, values)))
            case ast.BinOp(left, op, right):
                operands = [_plain(self._value(side, values)) for side in (left, right)]
                if isinstance(op, ast.Sub) and all(map(is_date, operands)):
                    return operands[0] - operands[1]
                operands = [number(operand) for operand in operands]
                _refuse_recycling(*operands)
                return _whole(ARITHMETIC[type(op)](*operands))
            case ast.Compare(left, [comparison], [right]):
                first, second = (_plain(self._value(side, values)) for side in (left, right))
                declared = isinstance(first, pd.Categorical) and first.ordered
                return compare(comparison, first, second, self._state_of(node), self.legacy and not declared)
            case ast.Attribute(owner, name):
                return getattr(_for_pandas(self._value(owner, values)), name)
            case ast.Subscript(owner, key):
                whole, index = self._value(owner, values), self._value(key, values)
                ours = isinstance(owner, ast.Name) or (isinstance(owner, ast.Call) and self._is_builtin(owner))
                counted = isinstance(whole, np.ndarray | pd.Categorical) and np.asarray(index).dtype != bool
                if counted and (ours or not self.is_foreign(owner)) and not self.legacy:
                    raise MEVSError(
                        "the index is ambiguous, because R counts from 1 and Python from 0. Ask for the value "
                        "itself, as in quantile(x, 0.25)."
                    )
                return whole[index]
            case ast.Call():
                return self._call(node, values)
        raise MEVSError(f"{text_of(node)} is not an expression.")

    def _state_of(self, node: ast.expr) -> State:
        if node not in self._keys:
            self._keys[node] = text_of(node)
        return self.state.setdefault(self._keys[node], {})

    def _call(self, node: ast.Call, values: Values) -> Any:
        learning = (self._keys.get(node) or text_of(node)) not in self.state
        state = self._state_of(node)
        if "summary" in state:
            return state["summary"]
        args = [self._value(arg, values) for arg in node.args]
        options = {str(option.arg): self._value(option.value, values) for option in node.keywords}
        name = text_of(node.func)
        if self.legacy and name in CONTRASTS:
            return None  # The matrix itself was saved.
        if self._is_builtin(node):
            function = FUNCTIONS.get(name) or MARKER_FUNCTIONS[name]
            if self.legacy:
                function = LEGACY_FUNCTIONS.get(name, function)
            options = {option: _plain(value) for option, value in options.items()}
            result = arguments.call(name, function, [_plain(arg) for arg in args], options, state)
        elif (
            isinstance(node.func, ast.Attribute)
            and node.func.attr == "astype"
            and _asks_for_text(args)
            and not self.legacy
        ):
            # Whole numbers are floats here, which pandas would write as "1.0".
            result = as_text(_plain(self._value(node.func.value, values)))
        else:
            function = self.functions[name] if isinstance(node.func, ast.Name) else self._value(node.func, values)
            if "out" in options or (isinstance(function, np.ufunc) and len(args) > function.nin):
                raise MEVSError("NumPy would overwrite the extra argument. For a base write log(x, base).")
            options = {option: _for_pandas(value) for option, value in options.items()}
            if getattr(function, "__is_stateful_transform__", False):
                options["_state"] = state
            result = function(*map(_for_pandas, args), **options)
        if learning and _is_summary(result, [values[name] for name in names_in(node) if name in values]):
            state["summary"] = _plain(result)
        return result


def _asks_for_text(args: list[Any]) -> bool:
    return len(args) == 1 and (args[0] is str or (isinstance(args[0], str) and args[0] in ("str", "string")))


def _is_summary(result: Any, inputs: list[Any]) -> bool:
    """Whether columns, and no parameter, went in and something shorter came out, as with ``mean(x)``."""
    lengths = [len(column) for column in inputs] if all(map(np.ndim, inputs)) else []
    numeric = isinstance(result, float | int | np.number | np.ndarray | pd.Series)
    return bool(lengths) and numeric and np.shape(result)[:1] != (lengths[0],)


def _whole(result: Any) -> Any:
    """Keep ``df=2+1`` an integer."""
    return int(result) if np.ndim(result) == 0 and abs(result) < 1e9 and result == int(result) else result


def _refuse_recycling(left: Any, right: Any) -> None:
    if np.ndim(left) and np.ndim(right) and len(left) != len(right) and 1 not in (len(left), len(right)):
        raise MEVSError(f"{len(left)} values are combined with {len(right)}. Give one value, or one for each row.")
    if np.ndim(left) and np.ndim(right) and np.ndim(left) != np.ndim(right):
        raise MEVSError("a column cannot be combined with a matrix. Write an interaction with ':'.")


def _for_pandas(value: Any) -> Any:
    """Other people's functions and methods expect a Series, and must not alter our column."""
    if not isinstance(value, np.ndarray | pd.Categorical):
        return value
    return pd.Series(value, copy=True) if value.ndim == 1 else value.copy()


def _plain(value: Any) -> Any:
    value = getattr(value, "__wrapped__", value) if hasattr(value, "__formulaic_metadata__") else value
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return value.array
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.infer_objects().to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.astype(object)
    return value
