"""Matching a call's arguments to a function's parameters as R does, so that none is lost or misread."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from inspect import Parameter
from typing import TypeVar

import numpy as np

from ..exceptions import MEVSError, suggestion
from .values import State

Result = TypeVar("Result")

#: Other spellings of a parameter: Python's reserved words, and those of patsy and formulaic.
ALIASES = {
    "from": ["start"],
    "object": ["x"],
    "x": ["q", "p"],
    "contr": ["contrasts"],
    "intercept": ["include_intercept"],
}
#: A count or a length must be below this, so that a slip cannot ask for an enormous array.
COUNT_LIMIT = 1e7


@dataclass(frozen=True)
class _Signature:
    """A function's parameters, as a formula sees them."""

    #: Those that can be given by name, without the underscore that ends ``from_``.
    named: dict[str, Parameter]
    #: Whether it takes any number of values, like R's ``...``.
    takes_dots: bool
    #: Whether those values may have labels, as in ``c(a=1, b=2)``.
    takes_labels: bool
    #: Whether it learns from the data, into its parameter ``_state``.
    takes_state: bool

    def listed(self) -> str:
        """The parameters in R's spelling, for a message."""
        if not self.named:
            return "only unnamed values"
        return ", ".join(name.replace("_", ".") for name in self.named)

    def positional(self) -> list[str]:
        return [name for name, parameter in self.named.items() if parameter.kind != Parameter.KEYWORD_ONLY]

    def matching(self, key: str) -> list[str]:
        """The parameters that ``key`` may mean: by its name, else by an alias, else by its beginning."""
        if key in self.named:
            return [key]
        if aliased := [name for name in self.named if key in ALIASES.get(name, ())]:
            return aliased
        return [name for name in self.positional() if name.startswith(key)]


@cache
def _signature_of(function: Callable[..., object]) -> _Signature:
    parameters = inspect.signature(function).parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    named = {}
    for name, parameter in parameters.items():
        is_dots = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        if name != "_state" and not is_dots:
            named[name.rstrip("_")] = parameter
    return _Signature(
        named,
        takes_dots=Parameter.VAR_POSITIONAL in kinds,
        takes_labels=Parameter.VAR_KEYWORD in kinds,
        takes_state="_state" in parameters,
    )


def call(
    name: str,
    function: Callable[..., Result],
    args: Sequence[object],
    options: Mapping[str, object],
    state: State | None,
) -> Result:
    """The result of ``function``, which the formula calls ``name``, on unnamed ``args`` and named ``options``.

    Named arguments are matched first, whole or by a unique beginning; the others then fill what is left.
    """
    signature = _signature_of(function)
    bound, labelled = _match_by_name(name, signature, options, has_unnamed=bool(args))
    unnamed = [*args, *labelled]
    if signature.takes_dots:
        if not unnamed:
            raise MEVSError(f"{name}() needs at least one value.")
        dots = unnamed
    else:
        bound |= _match_by_position(name, signature, unnamed, bound)
        dots = []
    for shown, parameter in signature.named.items():
        if parameter.default is Parameter.empty and parameter.name not in bound:
            raise MEVSError(f"{name}() needs its argument {shown}.")
    if signature.takes_state:
        bound["_state"] = state
    return function(*dots, **bound)


def _match_by_name(
    name: str, signature: _Signature, options: Mapping[str, object], has_unnamed: bool
) -> tuple[dict[str, object], list[object]]:
    """The options by the Python name of their parameter, and the values whose names are only labels."""
    bound: dict[str, object] = {}
    labelled = []
    for typed, value in options.items():
        key = typed.replace(".", "_").lower()
        matches = signature.matching(key)
        if not matches and signature.takes_labels:
            if has_unnamed:
                raise MEVSError(f"{name}() has named and unnamed values. Drop the names, such as {typed}=.")
            labelled.append(value)
            continue
        if len(matches) != 1:
            nearest = suggestion(key, signature.named)
            raise MEVSError(f"{name}() has no argument {typed}=.{nearest} It takes {signature.listed()}.")
        python_name = signature.named[matches[0]].name
        if python_name in bound and bound[python_name] is not value:
            raise MEVSError(f"{name}() is given {matches[0].replace('_', '.')}= twice. Keep one.")
        bound[python_name] = value
    return bound, labelled


def _match_by_position(
    name: str, signature: _Signature, unnamed: list[object], bound: Mapping[str, object]
) -> dict[str, object]:
    """The unnamed values, given in order to the parameters that are not yet ``bound``."""
    python_names = [signature.named[key].name for key in signature.positional()]
    free = [python_name for python_name in python_names if python_name not in bound]
    if len(unnamed) > len(free):
        raise MEVSError(f"{name}() is given too many arguments. It takes {signature.listed()}.")
    return dict(zip(free, unnamed))


def unsupported(advice: str = "Leave it out", **given: object) -> None:
    """Refuse those of R's arguments that have no counterpart here, unless they are None."""
    for name, value in given.items():
        if value is not None:
            raise MEVSError(f"{name.replace('_', '.')}= is not supported. {advice}.")


def flag(name: str, value: object) -> bool:
    """An argument that must be TRUE or FALSE, for which 1 and 0 will do."""
    if isinstance(value, bool | np.bool_ | int | float) and value in (0, 1):
        return bool(value)
    raise MEVSError(f"{name}= must be TRUE or FALSE.")


def whole(name: str, value: object, least: int) -> int:
    """An argument that must be one whole number, ``least`` or more."""
    if isinstance(value, int | float | np.number) and least <= value < COUNT_LIMIT and value == int(value):
        return int(value)
    raise MEVSError(f"{name}= must be one whole number, {least} or more.")
