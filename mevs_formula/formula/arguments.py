"""Matching a call's arguments to a function's parameters as R does, so that none is lost or misread."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..exceptions import MEVSError, suggestion

#: Other spellings of a parameter: Python's reserved words, and those of patsy and formulaic.
ALIASES = {
    "from": ["start"],
    "object": ["x"],
    "x": ["q", "p"],
    "contr": ["contrasts"],
    "intercept": ["include_intercept"],
}


@cache
def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return {name.rstrip("_"): p for name, p in inspect.signature(function).parameters.items()}


def takes_state(function: Callable[..., Any]) -> bool:
    return "_state" in _parameters(function)


def call(name: str, function: Callable[..., Any], args: list[Any], options: dict[str, Any], state: Any) -> Any:
    """Named arguments are matched first, whole or by a unique beginning; the others then fill what is left."""
    parameters = _parameters(function)
    kinds = {p.kind for p in parameters.values()}
    named = {n: p for n, p in parameters.items() if n != "_state" and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    listed = ", ".join(n.replace("_", ".") for n in named) or "only unnamed values"
    bound: dict[str, Any] = {}
    labelled = False
    for typed, value in options.items():
        key = typed.replace(".", "_").lower()
        matches = [key] if key in named else [n for n in named if key in ALIASES.get(n, ())]
        matches = matches or [n for n, p in named.items() if n.startswith(key) and p.kind != p.KEYWORD_ONLY]
        if not matches and inspect.Parameter.VAR_KEYWORD in kinds:
            if args and not labelled:
                raise MEVSError(f"{name}() has named and unnamed values. Drop the names, such as {typed}=.")
            args, labelled = [*args, value], True
        elif len(matches) != 1:
            raise MEVSError(f"{name}() has no argument {typed}=.{suggestion(key, named)} It takes {listed}.")
        elif bound.setdefault(named[matches[0]].name, value) is not value:
            raise MEVSError(f"{name}() is given {matches[0].replace('_', '.')}= twice. Keep one.")
    if inspect.Parameter.VAR_POSITIONAL not in kinds:
        free = [p.name for p in named.values() if p.kind != p.KEYWORD_ONLY and p.name not in bound]
        if len(args) > len(free):
            raise MEVSError(f"{name}() is given too many arguments. It takes {listed}.")
        bound, args = bound | dict(zip(free, args)), []
    elif not args:
        raise MEVSError(f"{name}() needs at least one value.")
    for parameter in named.values():
        if parameter.default is parameter.empty and parameter.name not in bound:
            raise MEVSError(f"{name}() needs its argument {parameter.name.rstrip('_')}.")
    return function(*args, **bound, **({"_state": state} if takes_state(function) else {}))


def unsupported(advice: str = "Leave it out", **given: Any) -> None:
    """Refuse those of R's arguments that have no counterpart here, unless they are None."""
    for name, value in given.items():
        if value is not None:
            raise MEVSError(f"{name.replace('_', '.')}= is not supported. {advice}.")


def flag(name: str, value: Any) -> bool:
    if not (isinstance(value, bool | np.bool_ | int | float) and value in (0, 1)):
        raise MEVSError(f"{name}= must be TRUE or FALSE.")
    return bool(value)


def whole(name: str, value: Any, least: int) -> int:
    if not (isinstance(value, int | float | np.number) and least <= value < 1e7 and value == int(value)):
        raise MEVSError(f"{name}= must be one whole number, {least} or more.")
    return int(value)
