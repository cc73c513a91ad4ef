"""What each name in a formula refers to: a column, something of the caller's, or a built-in."""

import ast
import builtins
from collections.abc import Mapping, Sized
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._copies import own_copy
from ..exceptions import MEVSError, suggestion
from . import arguments
from .evaluate import Evaluator, blaming
from .frames import aligned, from_other_library, missing_column
from .functions import CONSTANTS, FUNCTIONS, UNSUPPORTED
from .repetition import rep
from .syntax import called, name_node, names_in, rewrite, text_of

MARKERS = ("me", "s", "offset")
#: Importing ``log`` or ``scale`` from one of these does not replace the formula's own.
LIBRARIES = ("builtins", "formulaic", "math", "numpy", "pandas", "patsy", "scipy", "sklearn", "statistics")


class Scope:
    """The names that a formula can use, with copies of what it took from its caller.

    Values and functions are looked up apart, so a column may be called ``s``, ``C`` or ``log``.
    """

    def __init__(self, columns: list[str], namespace: Mapping[str, Any], index: pd.Index | None) -> None:
        self.columns = dict.fromkeys(columns)
        self.parameters: list[str] = []
        self.namespace, self.index = namespace, index
        self.constants: dict[str, Any] = {}
        self.functions: dict[str, Any] = {}
        #: The caller's vectors with a value for each row; they are treated as columns.
        self.vectors: dict[str, Any] = {}

    def is_name(self, name: str) -> bool:
        places = (self.columns, self.vectors, self.parameters, self.namespace, FUNCTIONS, CONSTANTS)
        return name in UNSUPPORTED or any(name in place for place in places)

    def is_column(self, name: str) -> bool:
        return (name in self.columns or name in self.vectors) and name not in self.parameters

    def close(self) -> None:
        """Let go of the caller's variables and data, once the sample is drawn."""
        self.namespace, self.index, self.vectors = {}, None, dict.fromkeys(self.vectors)

    def columns_in(self, *nodes: ast.AST) -> list[str]:
        return list(filter(self.is_column, names_in(*nodes)))

    def bind(self, node: ast.expr, known: Mapping[str, Any] | tuple[()] = ()) -> ast.expr:
        """Check every name in ``node`` but the ``known`` ones, capturing those that are the caller's."""

        def rule(part: ast.expr) -> ast.expr | None:
            if isinstance(part, ast.Name) and part.id not in known:
                self._bind_value(part.id)
            elif isinstance(part, ast.Call) and called(part) == "rep" and not self._is_callers_function("rep"):
                return self._repeated(part)
            elif isinstance(part, ast.Call) and isinstance(part.func, ast.Name):
                self._bind_function(part.func.id)
                match part:
                    case ast.Call(ast.Name("C"), [factor, ast.Name(short), *rest]) if f"contr.{short}" in CONSTANTS:
                        return self.bind(
                            ast.Call(part.func, [factor, name_node(f"contr.{short}"), *rest], part.keywords), known
                        )
            elif isinstance(part, ast.Attribute | ast.Subscript):
                return self._look_inside(part)
            return None

        return rewrite(node, rule)

    def _bind_value(self, name: str) -> None:
        if name in self.parameters or self.is_column(name):
            return
        if name in self.namespace and not (name in CONSTANTS and _from_library(self.namespace[name])):
            self._capture(name, self.namespace[name])
        elif name not in CONSTANTS:
            raise MEVSError(missing_column(name, list(self.columns)))

    def _capture(self, name: str, value: Any) -> None:
        value = from_other_library(value) if type(value).__name__ in ("Series", "ChunkedArray") else value
        is_vector = isinstance(value, np.ndarray | pd.Series | pd.Categorical | list) and _is_flat(value)
        if is_vector and self.index is not None and len(value) == len(self.index):
            self.vectors[name] = aligned(value, self.index, name)
        else:
            self.constants[name] = own_copy(value)

    def _look_inside(self, node: ast.Attribute | ast.Subscript) -> ast.expr | None:
        """Capture ``other["se"]`` or ``settings.sd`` itself, so that it follows the rows that are kept."""
        text = text_of(node)
        if not self.is_column(text) and text not in self.namespace:
            names = names_in(node)
            ours = (self.is_column(n) or isinstance(self.namespace.get(n, np), ModuleType) for n in names)
            if any(ours) or any(called(part) for part in ast.walk(node)):
                return None
            try:
                self._capture(text, eval(text, {}, dict(self.namespace)))
            except (AttributeError, LookupError, SyntaxError, TypeError):
                raise MEVSError(missing_column(text, list(self.columns))) from None
        else:
            self._bind_value(text)
        return name_node(text)

    def _is_callers_function(self, name: str) -> bool:
        return callable(self.namespace.get(name))

    def _repeated(self, call: ast.Call) -> ast.expr:
        """Capture the value of ``rep()``, so that one with a value for each row follows the rows that are kept."""
        text = text_of(call)
        if self.is_column(text) or text in self.namespace:
            self._bind_value(text)
            return name_node(text)
        inner = Scope(list(self.columns), self.namespace, None)

        def value_of(node: ast.expr) -> Any:
            bound = inner.bind(rewrite(node, self._counted))
            if columns := inner.columns_in(bound):
                raise MEVSError(f"{text} repeats the column {columns[0]}. Compute it as a column before fitting.")
            return Evaluator(inner.constants, inner.functions, {}, False)(bound, {})

        values = [value_of(node) for node in call.args]
        options = {str(option.arg): value_of(option.value) for option in call.keywords}
        with blaming(call, {}):
            self._capture(text, arguments.call("rep", rep, values, options, {}))
        return name_node(text)

    def _counted(self, node: ast.expr) -> ast.expr | None:
        """The value of ``length()`` or ``nrow()``, for a column or something of the caller's."""
        match node:
            case ast.Call(ast.Name("length" | "nrow"), [ast.Name(name)], []):
                counted = self.index if self.is_column(name) else self.namespace.get(name)
                if isinstance(counted, Sized):
                    return ast.Constant(len(counted))
        return None

    def _bind_function(self, name: str) -> None:
        if name in MARKERS:
            raise MEVSError(
                f"{name}() cannot be used inside another function or on the left of ~. "
                f"Add it to the right side as a term of its own."
            )
        own = self.namespace.get(name)
        if callable(own) and not (name in FUNCTIONS and _from_library(own)):
            self.functions[name] = own
        elif name in UNSUPPORTED:
            where = " here" if name in ("Surv", "strata", "cluster") else ""
            raise MEVSError(f"{name}() is not supported{where}. {UNSUPPORTED[name]}")
        elif name not in FUNCTIONS:
            if not callable(getattr(builtins, name, None)):
                raise MEVSError(
                    f"There is no function {name!r}. Define or import it before the model is built."
                    f"{suggestion(name, [*FUNCTIONS, *MARKERS])}"
                )
            self.functions[name] = getattr(builtins, name)


def _is_flat(values: Any) -> bool:
    return not any(map(np.ndim, values)) if isinstance(values, list) else values.ndim == 1


def _from_library(value: Any) -> bool:
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return isinstance(value, np.ufunc) or str(module).split(".")[0] in LIBRARIES
