"""What each name in a formula refers to: a column, something of the caller's, or a built-in."""

import ast
import builtins
from collections.abc import Container, Mapping, Sized
from types import ModuleType

import numpy as np
import pandas as pd

from .._copies import private_copy
from ..exceptions import MEVSError, suggestion
from . import arguments
from .dialect import Dialect
from .evaluate import Evaluator, errors_naming
from .frames import aligned, from_other_library, missing_column
from .functions import CONSTANTS, FUNCTIONS, ONLY_IN_PLACE, UNSUPPORTED, Function
from .syntax import called, name_node, names_in, rewrite, text_of
from .vectors import rep

#: Calls that declare something about a term, and have no value.
MARKERS = ("me", "s", "offset")
#: Importing ``log`` or ``scale`` from one of these does not replace the formula's own.
LIBRARIES = ("builtins", "formulaic", "math", "numpy", "pandas", "patsy", "scipy", "sklearn", "statistics")


class Scope:
    """The names that a formula can use, with copies of what it took from its caller.

    Values and functions are looked up apart, so a column may be called ``s``, ``C`` or ``log``.
    """

    def __init__(self, columns: list[str], namespace: Mapping[str, object], index: pd.Index | None) -> None:
        self.columns = dict.fromkeys(columns)
        self.parameters: list[str] = []
        self.namespace = namespace
        self.index = index
        self.constants: dict[str, object] = {}
        self.functions: dict[str, Function] = {}
        #: The caller's vectors with a value for each row; they are treated as columns.
        self.vectors: dict[str, pd.Series | None] = {}

    def is_name(self, name: str) -> bool:
        """Whether the name means anything at all, as a value or as a function."""
        places = (self.columns, self.vectors, self.parameters, self.namespace, FUNCTIONS, CONSTANTS)
        return name in UNSUPPORTED or any(name in place for place in places)

    def is_column(self, name: str) -> bool:
        """Whether the name has a value for each row. A parameter hides a column of the same name."""
        if name in self.parameters:
            return False
        return name in self.columns or name in self.vectors

    def close(self) -> None:
        """Let go of the caller's variables and data, once the sample is drawn."""
        self.namespace = {}
        self.index = None
        self.vectors = dict.fromkeys(self.vectors)

    def columns_in(self, *nodes: ast.AST) -> list[str]:
        """The columns that the expressions use, each once."""
        return [name for name in names_in(*nodes) if self.is_column(name)]

    def bind(self, node: ast.expr, known: Container[str] = ()) -> ast.expr:
        """The expression with every name checked but the ``known`` ones, and those of the caller's captured."""

        def rule(part: ast.expr) -> ast.expr | None:
            match part:
                case ast.Name(name) if name not in known:
                    self._bind_value(name)
                case ast.Call(ast.Name("rep")) if not callable(self.namespace.get("rep")):
                    return self._bind_rep(part)
                case ast.Call(ast.Name(name)):
                    self._bind_function(name)
                    if in_full := _with_contrasts_in_full(part):
                        return self.bind(in_full, known)
                case ast.Attribute() | ast.Subscript():
                    return self._look_inside(part)
            return None

        return rewrite(node, rule)

    def _bind_value(self, name: str) -> None:
        if name in self.parameters or self.is_column(name):
            return
        if name in self.namespace:
            value = self.namespace[name]
            yields_to_ours = name in CONSTANTS and _from_library(value)
            if not yields_to_ours:
                self._capture(name, value)
        elif name not in CONSTANTS:
            raise MEVSError(missing_column(name, list(self.columns)))

    def _bind_function(self, name: str) -> None:
        if name in MARKERS:
            raise MEVSError(
                f"{name}() cannot be used inside another function or on the left of ~. "
                f"Add it to the right side as a term of its own."
            )
        function = self.namespace.get(name)
        if callable(function):
            yields_to_ours = name in FUNCTIONS and _from_library(function)
            if not yields_to_ours:
                self.functions[name] = function
        elif name in UNSUPPORTED:
            where = " here" if name in ONLY_IN_PLACE else ""
            raise MEVSError(f"{name}() is not supported{where}. {UNSUPPORTED[name]}")
        elif name not in FUNCTIONS:
            self.functions[name] = _python_builtin(name)

    def _capture(self, name: str, value: object) -> None:
        """Keep a value of the caller's: as a column if it has one element a row, and otherwise as a constant."""
        if type(value).__name__ in ("Series", "ChunkedArray"):
            value = from_other_library(value)
        if self.index is not None and _is_vector_of(len(self.index), value):
            self.vectors[name] = aligned(value, self.index, name)
        else:
            self.constants[name] = private_copy(value)

    def _is_whole_name(self, text: str) -> bool:
        """Whether an expression's text is itself a name, as it is once its value has been captured."""
        return self.is_column(text) or text in self.namespace

    def _look_inside(self, node: ast.Attribute | ast.Subscript) -> ast.expr | None:
        """Capture ``other["se"]`` or ``settings.sd`` itself, so that it follows the rows that are kept."""
        text = text_of(node)
        if self._is_whole_name(text):
            self._bind_value(text)
            return name_node(text)
        has_call = any(called(part) for part in ast.walk(node))
        if has_call or not all(map(self._is_callers_object, names_in(node))):
            return None
        try:
            self._capture(text, eval(text, {}, dict(self.namespace)))
        except (AttributeError, LookupError, SyntaxError, TypeError):
            raise MEVSError(missing_column(text, list(self.columns))) from None
        return name_node(text)

    def _is_callers_object(self, name: str) -> bool:
        """Whether it is a variable of the caller's that is not a module and that no column hides."""
        if self.is_column(name) or name not in self.namespace:
            return False
        return not isinstance(self.namespace[name], ModuleType)

    def _bind_rep(self, call: ast.Call) -> ast.expr:
        """Capture the value of ``rep()``, so that one with a value for each row follows the rows that are kept."""
        text = text_of(call)
        if self._is_whole_name(text):
            self._bind_value(text)
            return name_node(text)
        # With no index, it takes none of the caller's vectors for a column.
        inner = Scope(list(self.columns), self.namespace, None)

        def value_of(node: ast.expr) -> object:
            bound = inner.bind(rewrite(node, self._known_length))
            if columns := inner.columns_in(bound):
                raise MEVSError(f"{text} repeats the column {columns[0]}. Compute it as a column before fitting.")
            evaluate = Evaluator(inner.constants, inner.functions, {}, Dialect())
            return evaluate(bound, {})

        args = [value_of(node) for node in call.args]
        options = {str(option.arg): value_of(option.value) for option in call.keywords}
        with errors_naming(call, {}):
            self._capture(text, arguments.call("rep", rep, args, options, {}))
        return name_node(text)

    def _known_length(self, node: ast.expr) -> ast.expr | None:
        """The value of ``length()`` or ``nrow()``, for a column or something of the caller's."""
        match node:
            case ast.Call(ast.Name("length" | "nrow"), [ast.Name(name)], []):
                counted = self.index if self.is_column(name) else self.namespace.get(name)
                if isinstance(counted, Sized):
                    return ast.Constant(len(counted))
        return None


def _with_contrasts_in_full(call: ast.Call) -> ast.Call | None:
    """``C(g, contr.sum)`` for R's shorthand ``C(g, sum)``. None for any other call."""
    match call:
        case ast.Call(ast.Name("C"), [factor, ast.Name(short), *rest]) if f"contr.{short}" in CONSTANTS:
            return ast.Call(call.func, [factor, name_node(f"contr.{short}"), *rest], call.keywords)
    return None


def _python_builtin(name: str) -> Function:
    function = getattr(builtins, name, None)
    if not callable(function):
        raise MEVSError(
            f"There is no function {name!r}. Define or import it before the model is built."
            f"{suggestion(name, [*FUNCTIONS, *MARKERS])}"
        )
    return function


def _is_vector_of(length: int, value: object) -> bool:
    if isinstance(value, list):
        is_flat = all(np.ndim(item) == 0 for item in value)
        return is_flat and len(value) == length
    if isinstance(value, np.ndarray | pd.Series | pd.Categorical):
        return value.shape == (length,)
    return False


def _from_library(value: object) -> bool:
    """Whether it is one of ``LIBRARIES``, or comes from one."""
    if isinstance(value, np.ufunc):
        return True
    module = getattr(value, "__module__", None)
    if isinstance(value, ModuleType):
        module = value.__name__
    return str(module).split(".")[0] in LIBRARIES
