"""The unit in which a formula counts its dates."""

import ast
from collections.abc import Iterable, Iterator

import numpy as np

from ..exceptions import MEVSError
from ..formula.frames import Values, in_days, is_date
from ..formula.functions import SECONDS_A_DAY, has_time_of_day
from ..formula.syntax import called, name_node, rewrite, text_of
from .spec import ModelSpec

CONVERSIONS = ("as.numeric", "as.double", "as.integer")


def _conversions(nodes: Iterable[ast.expr]) -> Iterator[ast.Call]:
    for part in (part for node in nodes for part in ast.walk(node)):
        if isinstance(part, ast.Call) and called(part) in CONVERSIONS and len(part.args) + len(part.keywords) == 1:
            yield part


def _operands(node: ast.expr) -> list[ast.expr]:
    """The parts that it adds, subtracts or compares, which must therefore have one unit; or else itself."""
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            parts = [left, right]
        case ast.Compare(left, _, others):
            parts = [left, *others]
        case ast.Call(_, args) if called(node) in ("I", "pmin", "pmax"):
            parts = args
        case _:
            return [node]
    return [operand for part in parts for operand in _operands(part)]


def _alike_in_unit(spec: ModelSpec) -> Iterator[set[str]]:
    """Sets of expressions that must have one unit."""
    ends = [node for part, node in spec.formula.survival.items() if part != "event"]
    yield {text_of(operand) for node in ends for operand in _operands(node)}
    for part in (part for node in spec.formula.expressions() for part in ast.walk(node)):
        if isinstance(part, ast.BinOp | ast.Compare | ast.Call):
            yield {text_of(operand) for operand in _operands(part)}


def learn_date_unit(spec: ModelSpec, values: Values) -> None:
    """If any converted date has a time of day, all are counted in seconds, and so is a period that meets one."""
    if not any(map(is_date, values.values())):
        return
    dates, periods = {}, set()
    for call in _conversions(spec.formula.expressions()):
        if not spec.formula.error_prone(call):
            given = spec.evaluate(call.args[0] if call.args else call.keywords[0].value, values)
            if _is_period(given):
                periods.add(text_of(call))
            elif is_date(given):
                dates[text_of(call)] = given
    if not any(map(has_time_of_day, dates.values())):
        return
    in_seconds = set(dates)
    for texts in _alike_in_unit(spec):
        if texts & dates.keys():
            in_seconds |= texts & periods
    for text in sorted(in_seconds):
        spec.learnt["calls"].setdefault(text, {}).setdefault("per_day", SECONDS_A_DAY)


def _is_period(given: object) -> bool:
    return isinstance(given, np.ndarray) and given.dtype.kind == "m"


def with_periods_in_days(spec: ModelSpec, node: ast.expr, values: Values) -> tuple[ast.expr, Values]:
    """The expression with a name in place of each period in it, and the days that those names stand for."""
    days: Values = {}

    def named(part: ast.expr) -> ast.expr | None:
        try:
            given = spec.evaluate(part, values)
        except MEVSError:
            return None
        if not _is_period(given):
            return part
        days[text_of(part)] = in_days(given)
        return name_node(text_of(part))

    return rewrite(node, named), days


def units_a_day(spec: ModelSpec, time: ast.expr) -> float | None:
    """How many of that time's units make a day; None if the formula rescales it. A column is taken as days."""
    match time:
        case ast.Name():
            return 1.0
        case ast.BinOp(ast.Constant(), ast.Add(), right):
            return units_a_day(spec, right)
        case ast.BinOp(left, ast.Add() | ast.Sub(), _):
            return units_a_day(spec, left)
        case ast.Call(_, [first, *_]) if called(time) in ("I", "pmin", "pmax"):
            return units_a_day(spec, first)
        case ast.Call() if called(time) in CONVERSIONS:
            return float(spec.learnt["calls"].get(text_of(time), {}).get("per_day", 1))
    return None
