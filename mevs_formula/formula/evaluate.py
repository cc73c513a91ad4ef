"""Evaluating an expression on columns, with R's arithmetic and frozen summaries of the data.

A formula may call the user's functions and read the user's objects, so the value of an expression can be anything.
"""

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
from .comparison import compare
from .contrasts import CONTRASTS
from .dialect import Dialect
from .frames import Values, is_date, is_text
from .functions import CONSTANTS, Function, builtin
from .levels import as_text
from .syntax import names_in, text_of
from .text import date_not_numeric, not_numeric
from .values import Numbers, State

ARITHMETIC: dict[type, Callable[..., Numbers]] = {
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
#: A whole result below this becomes an integer. A larger one is no count or degree, and stays a float.
_INTEGER_LIMIT = 1e9


@contextmanager
def errors_naming(node: ast.expr, values: Values) -> Iterator[None]:
    """Turn whatever goes wrong into an error that names the term, or the text column behind it."""
    try:
        yield
    except Exception as error:
        if _is_about_text(error):
            for name in names_in(node):
                if is_text(values.get(name)):
                    filled = [text for text in values[name] if text is not None]
                    raise not_numeric(name, filled) from None
        if isinstance(error, MEVSError):
            raise MEVSError(f"In {text_of(node)}, {error}") from None
        # The cause stays in the traceback, for whoever wrote the function.
        raise MEVSError(
            f"{text_of(node)} cannot be evaluated. Check the names in it, and its arguments' kinds and lengths."
        ) from error


def _is_about_text(error: Exception) -> bool:
    """Whether the error seems to come of text where numbers were needed."""
    if isinstance(error, MEVSError):
        return isinstance(error, NotNumbers)
    return isinstance(error, TypeError | ValueError) and "str" in str(error)


class Evaluator:
    """An evaluator of expressions, which learns each call's state (knots, means, levels) once and then reuses it.

    ``constants`` and ``functions`` are those taken from the caller. ``state`` holds what each call learnt, under the
    call's text, and is filled in place.
    """

    def __init__(
        self, constants: Mapping[str, object], functions: Mapping[str, Function], state: State, dialect: Dialect
    ) -> None:
        self.constants = constants
        self.functions = functions
        self.state = state
        self.dialect = dialect
        self._keys: dict[ast.expr, str] = {}

    def __call__(self, node: ast.expr, values: Values) -> Any:
        """The value of ``node`` on those columns, with a Series or a frame made an array or a factor."""
        with errors_naming(node, values), np.errstate(all="ignore"):
            return _plain(self._value(node, values))

    def labelled(self, node: ast.expr, values: Values) -> Any:
        """The value of ``node``, in which a frame keeps its labels."""
        with errors_naming(node, values), np.errstate(all="ignore"):
            return self._value(node, values)

    def numbers(self, node: ast.expr, values: Values, role: str) -> Array:
        """The value of ``node`` as floats: (), (n,) or (n, k). ``role`` says where it is used, for a refusal."""
        result = self(node, values)
        if is_text(result) and result.ndim:
            filled = [str(text) for text in result if text is not None]
            raise MEVSError(f"{role} needs numbers. {not_numeric(text_of(node), filled)}")
        if is_date(result):
            raise date_not_numeric(text_of(node))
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
                return self._look_up(name, values)
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item, values) for item in items]
            case ast.Dict(keys, items):
                return {self._value(key, values): self._value(item, values) for key, item in zip(keys, items) if key}
            case ast.UnaryOp(ast.USub(), ast.Constant(int() as integer)):
                return -integer
            case ast.UnaryOp(op, operand):
                return ARITHMETIC[type(op)](number(self._value(operand, values)))
            case ast.BinOp():
                return self._arithmetic(node, values)
            case ast.Compare(left, [comparison], [right]):
                first = _plain(self._value(left, values))
                second = _plain(self._value(right, values))
                return compare(comparison, first, second, self._state_of(node), self.dialect)
            case ast.Attribute(owner, name):
                return getattr(_for_pandas(self._value(owner, values)), name)
            case ast.Subscript():
                return self._subscript(node, values)
            case ast.Call():
                return self._call(node, values)
        raise MEVSError(f"{text_of(node)} is not an expression.")

    def _look_up(self, name: str, values: Values) -> object:
        if name in values:
            return values[name]
        if name in self.constants:
            return self.constants[name]
        return CONSTANTS[name]

    def _arithmetic(self, node: ast.BinOp, values: Values) -> Numbers | int:
        left = _plain(self._value(node.left, values))
        right = _plain(self._value(node.right, values))
        if isinstance(node.op, ast.Sub) and is_date(left) and is_date(right):
            return left - right
        left, right = number(left), number(right)
        _refuse_recycling(left, right)
        operation = ARITHMETIC[type(node.op)]
        return _integer_if_whole(operation(left, right))

    def _subscript(self, node: ast.Subscript, values: Values) -> object:
        container = self._value(node.value, values)
        index = self._value(node.slice, values)
        is_vector = isinstance(container, np.ndarray | pd.Categorical)
        by_position = is_vector and np.asarray(index).dtype != bool
        if by_position and self.dialect.refuses_positional_index and self._may_be_r(node.value):
            raise MEVSError(
                "the index is ambiguous, because R counts from 1 and Python from 0. Ask for the value "
                "itself, as in quantile(x, 0.25)."
            )
        return container[index]

    def _may_be_r(self, node: ast.expr) -> bool:
        """Whether its writer may have had R in mind. The result of a Python function plainly counts from 0."""
        if isinstance(node, ast.Call) and self._is_builtin(node):
            return True
        return not self.is_foreign(node)

    def _key_of(self, node: ast.expr) -> str:
        """The node's text, which is kept because writing it out is slow."""
        if node not in self._keys:
            self._keys[node] = text_of(node)
        return self._keys[node]

    def _state_of(self, node: ast.expr) -> State:
        return self.state.setdefault(self._key_of(node), {})

    def _call(self, node: ast.Call, values: Values) -> object:
        """A call's value. A summary such as ``mean(x)`` is frozen the first time, so that new data do not move it."""
        is_first_time = self._key_of(node) not in self.state
        state = self._state_of(node)
        if "summary" in state:
            return state["summary"]
        args = [self._value(arg, values) for arg in node.args]
        options = {str(option.arg): self._value(option.value, values) for option in node.keywords}
        name = text_of(node.func)
        if name in CONTRASTS and not self.dialect.evaluates_contrasts:
            return None

        if self._is_builtin(node):
            result = _call_builtin(name, builtin(name, self.dialect), args, options, state)
        elif isinstance(node.func, ast.Name):
            result = _call_foreign(self.functions[name], args, options, state)
        elif isinstance(node.func, ast.Attribute) and self._gives_level_names(node.func.attr, args):
            # Whole numbers are floats here, which pandas would write as "1.0".
            result = as_text(_plain(self._value(node.func.value, values)))
        else:
            result = _call_foreign(self._value(node.func, values), args, options, state)

        if is_first_time and _is_summary(result, node, values):
            state["summary"] = _plain(result)
        return result

    def _gives_level_names(self, method: str, args: list[object]) -> bool:
        """Whether the call is ``.astype(str)``, and is ours to answer."""
        if method != "astype" or len(args) != 1 or not self.dialect.astype_gives_level_names:
            return False
        dtype = args[0]
        if isinstance(dtype, str):
            return dtype in ("str", "string")
        return dtype is str


def _call_builtin(
    name: str, function: Function, args: list[object], options: Mapping[str, object], state: State
) -> object:
    """Call one of our functions, which take arrays and match their arguments as R does."""
    args = [_plain(arg) for arg in args]
    options = {option: _plain(value) for option, value in options.items()}
    return arguments.call(name, function, args, options, state)


def _call_foreign(function: Function, args: list[object], options: Mapping[str, object], state: State) -> object:
    """Call a function or method that is not ours, on copies of the columns."""
    has_extra_argument = isinstance(function, np.ufunc) and len(args) > function.nin
    if "out" in options or has_extra_argument:
        raise MEVSError("NumPy would overwrite the extra argument. For a base write log(x, base).")
    keywords = {option: _for_pandas(value) for option, value in options.items()}
    if getattr(function, "__is_stateful_transform__", False):
        keywords["_state"] = state
    return function(*map(_for_pandas, args), **keywords)


def _is_summary(result: object, call: ast.Call, values: Values) -> bool:
    """Whether columns, and no parameter, went in and numbers of another length came out, as with ``mean(x)``."""
    inputs = [values[name] for name in names_in(call) if name in values]
    has_parameter = any(np.ndim(value) == 0 for value in inputs)
    if has_parameter or not inputs:
        return False
    if not isinstance(result, float | int | np.number | np.ndarray | pd.Series):
        return False
    shape = np.shape(result)
    return not shape or shape[0] != len(inputs[0])


def _integer_if_whole(result: Numbers) -> Numbers | int:
    """A whole scalar as an integer, so that ``df=2+1`` is one."""
    if np.ndim(result) == 0 and abs(float(result)) < _INTEGER_LIMIT and result == int(result):
        return int(result)
    return result


def _refuse_recycling(left: Array, right: Array) -> None:
    """Refuse shapes that R would recycle and NumPy would broadcast, each in its own way."""
    if left.ndim == 0 or right.ndim == 0:
        return
    if len(left) != len(right) and 1 not in (len(left), len(right)):
        raise MEVSError(f"{len(left)} values are combined with {len(right)}. Give one value, or one for each row.")
    if left.ndim != right.ndim:
        raise MEVSError("a column cannot be combined with a matrix. Write an interaction with ':'.")


def _for_pandas(value: object) -> object:
    """A value for other people's functions and methods, which expect a Series and must not alter our column."""
    if not isinstance(value, np.ndarray | pd.Categorical):
        return value
    if value.ndim == 1:
        return pd.Series(value, copy=True)
    return value.copy()


def _plain(value: Any) -> Any:
    """A value out of formulaic's and pandas' wrappers, with any text held as objects."""
    if hasattr(value, "__formulaic_metadata__"):
        value = getattr(value, "__wrapped__", value)
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return value.array
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.infer_objects().to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.astype(object)
    return value
