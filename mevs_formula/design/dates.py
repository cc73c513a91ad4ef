"""The unit in which a formula counts its dates."""

import ast
from collections.abc import Iterable, Iterator

from ..formula.frames import Values, is_date
from ..formula.functions import SECONDS_A_DAY, has_time_of_day
from ..formula.syntax import called, text_of
from .spec import ModelSpec

CONVERSIONS = ("as.numeric", "as.double", "as.integer")


def _conversions(nodes: Iterable[ast.expr]) -> Iterator[ast.Call]:
    for part in (part for node in nodes for part in ast.walk(node)):
        if isinstance(part, ast.Call) and called(part) in CONVERSIONS and len(part.args) + len(part.keywords) == 1:
            yield part


def learn_date_unit(spec: ModelSpec, values: Values) -> None:
    """If any converted date has a time of day, they are all counted in seconds, so that they can be compared."""
    if not any(map(is_date, values.values())):
        return
    dates = {}
    for call in _conversions(spec.formula.expressions()):
        if not spec.formula.error_prone(call):
            given = spec.evaluate(call.args[0] if call.args else call.keywords[0].value, values)
            if is_date(given) and given.dtype.kind == "M":
                dates[text_of(call)] = given
    if any(map(has_time_of_day, dates.values())):
        for text in dates:
            spec.learnt["calls"].setdefault(text, {}).setdefault("per_day", SECONDS_A_DAY)


def units_a_day(spec: ModelSpec, time: ast.expr) -> float | None:
    """How many of that time's units make a day; None if the formula rescales it. A column is taken as days."""
    match time:
        case ast.Name():
            return 1.0
        case ast.BinOp(left, ast.Add() | ast.Sub(), _):
            return units_a_day(spec, left)
        case ast.Call(_, [first, *_]) if called(time) in ("I", "pmin", "pmax"):
            return units_a_day(spec, first)
        case ast.Call() if called(time) in CONVERSIONS:
            return float(spec.learnt["calls"].get(text_of(time), {}).get("per_day", 1))
    return None
